"""From data to the order of a linear black box, and to a start near its optimum."""
