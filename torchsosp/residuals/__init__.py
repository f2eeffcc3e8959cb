"""Gauss-Newton steps, for losses that are declared with `mean_square`."""
