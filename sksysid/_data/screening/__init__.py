"""Find what a sensor or a logger did to a record, before any model is fitted."""
