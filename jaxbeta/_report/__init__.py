"""The HTML report of a fit or a selection."""
