"""The black box of general networks, which is trained by mini-batches."""
