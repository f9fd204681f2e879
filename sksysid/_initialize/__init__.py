"""The structure of a black box and a start near its optimum, from the data alone."""
