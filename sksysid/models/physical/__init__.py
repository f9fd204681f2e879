"""Models with named parameters: their equations, their starts and their report."""
