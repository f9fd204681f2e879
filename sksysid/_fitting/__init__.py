"""Routes from validated records, through a solver, to fitted attributes."""
