"""A finished fit, and the systems by which it simulates, predicts and smooths."""
