"""One fitted model: its estimates, inference, predictions and diagnostics."""
