"""The prediction-error method for any model."""
