"""`Fit` and its summary."""
