"""Monte Carlo studies and the bootstrap: many selections, counted."""
