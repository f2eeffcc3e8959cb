"""Constraint modules, and their values laid out as one vector."""
