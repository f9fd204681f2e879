"""Where the solvers begin."""
