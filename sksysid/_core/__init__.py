"""What all else shares: records, units, linear algebra, thresholds and JAX helpers."""
