"""Simulation, filtering and smoothing with a model whose parameters are known."""
