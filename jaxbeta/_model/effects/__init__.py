"""Marginal effects of the raw variables."""
