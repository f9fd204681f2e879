"""The black box with a nonlinearity of low rank: its model, starts and report."""
