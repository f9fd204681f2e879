"""The fit of a `NonlinearModel`."""
