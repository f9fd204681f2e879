"""From a problem and a start to a solution, by one route or another."""
