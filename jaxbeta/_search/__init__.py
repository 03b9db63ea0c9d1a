"""Searches decide which masks to fit, and keep the best. They never decide how a fit is done."""
