"""Occasional measurements of the constraints: their units, and which have no noise."""
