"""The algorithms as published, one file for each paper."""
