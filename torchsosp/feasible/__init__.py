"""A batched, differentiable interior-point method: one small program for each sample."""
