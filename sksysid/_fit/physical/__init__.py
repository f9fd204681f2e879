"""The fit of a model whose equations the user wrote."""
