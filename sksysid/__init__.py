"""State-space system identification by Gaussian variational inference."""
