"""What is optimised: the ELBO of each family, and prediction errors."""
