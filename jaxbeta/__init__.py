"""Model selection for beta regression with varying dispersion, on JAX."""
