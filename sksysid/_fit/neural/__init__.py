"""The fit of a `NeuralModel`."""
