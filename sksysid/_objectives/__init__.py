"""What a fit optimises: the ELBO, prediction errors, their closed forms, or spectra."""
