"""The mini-batch solver, for the convolution smoother and for prediction errors."""
