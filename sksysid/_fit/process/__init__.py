"""The fit of a `ProcessModel` or a `PolynomialModel`, one output at a time."""
