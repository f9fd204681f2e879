"""Kalman filters and smoothers: steady, time-varying and extended."""
