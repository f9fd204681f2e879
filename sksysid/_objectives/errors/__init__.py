"""The errors of a constant-gain predictor, or of a simulation."""
