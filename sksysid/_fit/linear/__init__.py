"""The fit of a `LinearModel`: to records, to a stream, or to spectra."""
