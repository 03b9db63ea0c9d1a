"""`select` and its result."""
