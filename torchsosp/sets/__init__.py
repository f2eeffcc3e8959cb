"""Convex sets that the parameters never leave, with their self-concordant barriers."""
