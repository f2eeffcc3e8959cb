"""Norms in which a step is measured. Each applies a factor M of its inverse metric M M'."""
