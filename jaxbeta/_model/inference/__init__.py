"""Covariances, tests and bias adjustment."""
