"""Checks of a fit: residuals, rows left out, and separation."""
