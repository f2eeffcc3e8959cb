"""Confidence bounds. `risk` is always the chance that one side of an interval is wrong."""
