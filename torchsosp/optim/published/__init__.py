"""The algorithms as their papers state them."""
