"""What all of the backend shares: contracts, densities, quadrature, compilation."""
