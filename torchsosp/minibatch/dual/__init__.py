"""Constraint values in, multipliers out. Nothing here knows how the weights move."""
