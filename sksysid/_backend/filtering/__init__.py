"""Approximate filtering and smoothing with any model."""
