"""Maximisation of the ELBO of any model, by second-order methods."""
