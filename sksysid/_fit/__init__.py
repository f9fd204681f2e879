"""The plan and the path of a fit, and a fitter for each kind of model."""
