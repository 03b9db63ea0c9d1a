"""Newton's method for batches of masked models, with its starts, restarts and rescue."""
