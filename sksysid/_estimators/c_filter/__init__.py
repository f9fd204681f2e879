"""The running filter as C99."""
