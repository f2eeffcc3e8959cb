"""Constraints whose nearest points are known in closed form."""

import torch


def total(y, level):
    return y.sum(1) - level


def positive(y, *_):
    return -y


def sphere(y, radius):
    return y.square().sum(1) - radius.square()


def on_simplex(z, level):
    """By sorting, as in Duchi et al., "Efficient projections onto the l1-ball"."""
    sums = z.sort(1, descending=True).values.cumsum(1) - level[:, None]
    return (z - (sums / torch.arange(1, z.shape[1] + 1)).amax(1, keepdim=True)).relu()


def on_sphere(z, radius):
    return z * (radius / z.norm(dim=1))[:, None]


def assert_near(found, expected, tolerance=1e-9):
    expected = torch.as_tensor(expected, dtype=found.dtype).expand_as(found)
    torch.testing.assert_close(found, expected, atol=tolerance, rtol=0)
