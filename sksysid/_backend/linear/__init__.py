"""Linear Gaussian models, whose posteriors have closed forms."""
