"""The same objectives for a linear Gaussian black box, in closed form and in NumPy."""
