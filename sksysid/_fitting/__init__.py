"""The path of every fit: bind, pick the engine, solve, judge, describe."""
