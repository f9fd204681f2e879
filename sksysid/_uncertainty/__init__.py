"""From an objective's curvature to covariances, weak parameters and profiles."""
