"""Evaluations over chunks and ranks, and sharded parameters."""
