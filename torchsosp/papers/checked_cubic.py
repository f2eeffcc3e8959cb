"""The checks that tell whether a step solves a cubic subproblem as well as a paper assumes.

A step s is the global minimizer exactly if the model's gradient vanishes at s, and no eigenvalue
of H is below −cubic_weight |s| / 2.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchsosp.linalg import Matvec
from torchsosp.linalg.basis import norm
from torchsosp.linalg.cubic import KrylovCubic
from torchsosp.linalg.lanczos import Lanczos

FAILURE_PROBABILITY = 1e-3  # of each claim about the lowest eigenvalue


def model_residual(product: Matvec, gradient: Tensor, cubic_weight: float, step: Tensor) -> float:
    """The length of the model's gradient at `step`, plus the rounding error of that sum."""
    residual = torch.add(gradient + product(step), step, alpha=cubic_weight * norm(step) / 2)
    return norm(residual) + torch.finfo(gradient.dtype).eps * norm(gradient)


def spectrum_is_above(lanczos: Lanczos, floor: float, max_size: int) -> bool:
    """Whether a Lanczos process from a random start shows this within `max_size` products."""
    while FAILURE_PROBABILITY < (risk := lanczos.miss_probability(floor)) <= 1:
        if lanczos.size >= max_size or not lanczos.extend():
            break
    return risk <= FAILURE_PROBABILITY


class CheckedCubic(KrylovCubic):
    """Reuses the solver's own search for negative curvature to bound the lowest eigenvalue."""

    def spectrum_is_above(self, floor: float) -> bool:
        return self._probe is not None and spectrum_is_above(self._probe, floor, self._max_size)
