"""Numerical core: JAX, NumPy and SciPy only."""
