"""What is optimised: the problem, its ELBO and its prediction errors."""
