"""Damped Newton steps on the Krylov space of a capped-CG run, kept for many steps."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from torchsosp._state import declare
from torchsosp.autodiff.problem import Problem
from torchsosp.linalg import Matvec, to_array
from torchsosp.linalg.basis import norm as length
from torchsosp.linalg.capped_cg import capped_cg
from torchsosp.norms.diagonal import DiagonalNorm
from torchsosp.optim.minibatch.direction import Direction
from torchsosp.optim.minibatch.ritz import RitzModel
from torchsosp.optim.minibatch.step_size import BASE_STEP

_PRODUCTS, _RESIDUAL = 4, 0.1
_INDEPENDENT = 1e-2


class LazyNewtonCG(RitzModel):
    """Solves (B + 2 damping I) z = -g, with 2 damping = sqrt(|g| / reference) / step.

    A refresh runs capped CG from the averaged gradient, on what the eigenvalue oracle's vectors
    leave of the batch's Hessian. Its products join B, so that later steps solve on the same Krylov
    space for free. Negative curvature from either source is followed once it is confirmed.
    """

    _saved = declare("damping")

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.damping = 0.5 / BASE_STEP

    def find(self, gradient: Tensor, step_size: float, reference: float) -> Direction:
        (slopes, size), curvatures = self._slopes(gradient), self._curvatures(step_size)
        shift = math.sqrt(size / reference) / step_size or 1 / step_size
        self.damping = shift / 2
        steps = [-slope / (abs(c) + shift) for slope, c in zip(slopes, curvatures, strict=True)]
        if curvatures[0] < -self.damping or (curvatures[0] < 0 and not slopes[0]):
            # As in the paper: downhill, by a length in proportion to the curvature.
            escape = -curvatures[0] * step_size**2 * reference
            steps[0] = -math.copysign(max(escape, abs(steps[0])), slopes[0])
        damped = shift * math.hypot(*steps) > 0.25 * size
        figures = {"damping": self.damping, "min_curvature": self.lowest}
        return Direction(self._combined(gradient, slopes, steps), size, damped, figures)

    def _explore(self, norm: DiagonalNorm, hessian: Matvec, heading: Tensor) -> float:
        if self._large:
            # Only CG's first test fits in memory, and its Krylov space could not be kept.
            curvature = super()._explore(norm, hessian, heading)
            if curvature < min(-self.damping, self.lowest):
                self.lowest = curvature
                self._propose(norm, heading)
            return curvature
        pairs: list[tuple[Tensor, Tensor]] = []

        def deflated(vector: Tensor) -> Tensor:
            product = self._split(hessian(vector))[1]
            if size := length(vector):
                pairs.append((vector / size, product / size))
            return product

        found = capped_cg(
            deflated, heading, self.damping, relative_residual=_RESIDUAL, max_products=_PRODUCTS
        )
        if found.kind == "negative_curvature" and found.curvature < self.lowest:
            self.lowest = found.curvature
            self._propose(norm, found.vector)
        self._remember(pairs)
        return float(pairs[0][0] @ pairs[0][1])

    def _remember(self, pairs: list[tuple[Tensor, Tensor]]) -> None:
        """Add the Ritz pairs of CG's residuals, which are orthogonal until rounding takes over."""
        rows, images = self.vectors, []
        for vector, image in pairs:
            if length(rows @ vector) > _INDEPENDENT:
                break
            vector = vector.addmv(rows.T, rows @ vector, alpha=-1)
            rows = torch.cat([rows, vector[None] / length(vector)])
            images.append(image)
        if images:
            basis = rows[len(self.values) :]
            values, coordinates = np.linalg.eigh(to_array(basis @ torch.stack(images).T))
            self.vectors = torch.cat([self.vectors, basis.new_tensor(coordinates.T) @ basis])
            self.values = self.values + np.abs(values).tolist()
