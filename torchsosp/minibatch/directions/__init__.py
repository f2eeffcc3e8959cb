"""Gradients in, directions out: one for each tensor, with entries of about unit size."""
