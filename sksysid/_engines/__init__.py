"""From a problem and a start to a solution."""
