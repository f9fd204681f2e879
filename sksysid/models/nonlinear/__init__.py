"""Nonlinear black boxes: their models, their starts and their reports."""
