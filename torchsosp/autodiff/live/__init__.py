"""Derivatives through a graph that the user's own loop has built."""
