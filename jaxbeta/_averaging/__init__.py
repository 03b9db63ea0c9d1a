"""Bayesian model averaging: over the models, the scales of the prior, and the coefficients."""
