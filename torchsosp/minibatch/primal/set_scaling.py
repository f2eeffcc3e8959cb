"""Sets on minibatches, as a change of variables in which the rest of the step is unconstrained."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor

from torchsosp._state import Stateful, declare
from torchsosp.autodiff.evaluation import Evaluation, Product
from torchsosp.autodiff.problem import Problem
from torchsosp.minibatch.tuning import Tuning
from torchsosp.sets.piece import Piece
from torchsosp.sets.region import Region

_LEAST_MARGIN = 1e-12  # keeps 1 / margin finite
_LEAST_SHARE, _ROUNDINGS = 1e-3, 30  # keep a gap clear of the parameter's rounding error


class Scales(NamedTuple):
    """Of one constrained tensor."""

    margin: float  # the distance from the boundary at which steps begin to shrink
    weight: float  # of its barrier
    floor: float  # the gap that it is kept above


class ScaledEvaluation(Evaluation):
    """Derivatives in u, where x = point + S u and S Sᵀ = (I + margin² ∇²barrier)⁻¹.

    S is the identity far from the boundary. Within `margin` of it, S is the barrier's local norm,
    so a step in u changes a gap by a factor. S keeps the linear equalities. The gradient in u
    vanishes only at a stationary point, so any preconditioner may act on it.
    """

    def __init__(
        self, inner: Evaluation, region: Region, scales: list[Scales], fraction: float
    ) -> None:
        self._fraction = fraction
        self.point, self.loss, self.closure_loss = inner.point, inner.loss, inner.closure_loss
        self.values, self.strict, self.weight = inner.values, inner.strict, inner.weight
        self._inner, self._counts, self._region = inner, inner._counts, region
        rows = self.point.new_ones(3, len(self.point))
        for piece, (margin, weight, floor) in zip(region.pieces, scales, strict=True):
            rows[:, piece.span] = rows.new_tensor([[1 / margin], [weight], [floor**-2]])
        self._stretch, self._weights, self._floors = rows.unbind()
        self._geometry = region.geometry(self.point)
        self._norm = self._geometry.norm(self._stretch.square())

    @cached_property
    def _force(self) -> Tensor:
        """The barrier's gradient, faded beyond `margin` so that unused weights do not drift."""
        force = self._region.gradient(self.point)
        return force - self.push(self.pull(force))

    def push(self, scaled: Tensor) -> Tensor:
        """S u."""
        return self._norm.push(scaled * self._stretch)

    def pull(self, gradient: Tensor) -> Tensor:
        """Sᵀ g."""
        return self._norm.pull(gradient) * self._stretch

    def with_barrier(self, plain: Tensor) -> Tensor:
        """The gradient in u, from the Lagrangian's in x."""
        return self.pull(plain.addcmul(self._weights, self._force))

    def advanced(self, scaled: Tensor, movable: Tensor | None) -> Tensor:
        """Where the step `scaled` ends: strictly inside, and on the linear equalities."""
        region, x = self._region, self.point
        # The preconditioner's cross terms can shrink a gap by many factors, and it would take as
        # many steps to recover. This Newton step on the barrier doubles any gap below the floor.
        floored = self._geometry.norm(self._floors)
        move = self.push(scaled) - floored.push(floored.pull(self._force))
        move = self._norm.mended(x, region.shortened(x, region.bent(x, move), self._fraction))
        return region.landed(x, move if movable is None else move * movable)

    def _jacobian(self) -> Tensor:
        return self.pull(self._inner.jacobian())

    def _dense_hessian(self, multipliers: Tensor, loss_weight: float) -> Tensor:
        product = self._hessian(multipliers, loss_weight, None)
        return torch.stack([product(unit) for unit in torch.ones_like(self.point).diag()])

    def _gradient(self, multipliers: Tensor, loss_weight: float) -> Tensor:
        return self.pull(self._inner._gradient(multipliers, loss_weight))

    def _jvp(self, direction: Tensor) -> Tensor:
        return self._inner._jvp(self.push(direction))

    def _hessian(
        self, multipliers: Tensor, loss_weight: float, stiffness: Product | None
    ) -> Product:
        hessian = self._inner._hessian(multipliers, loss_weight, stiffness)

        def product(direction: Tensor) -> Tensor:
            move = self.push(direction)
            return self.pull(hessian(move).addcmul(self._weights, self._geometry.times(move)))

        return product


class Interior(Stateful):
    """Chooses each constrained tensor's margin and barrier weight from the step and its gradients.

    Attributes:
        plain: the averaged size of a gradient entry in each tensor.
        scaled: the same in u. It falls as the barrier problem is solved, and the weight follows.
        weights: the barrier weights of the last step, in the loss's units.
        touched: for each tensor with bounds on single entries and no other set, the entries that
            have ever had a gradient. The barrier leaves the others alone.
    """

    _saved = declare("plain scaled weights touched")

    def __init__(self, problem: Problem, tuning: Tuning) -> None:
        pieces, sizes = problem.region.pieces, problem.parameters.sizes
        starts = list(accumulate(sizes, initial=0))
        owners = {start: at for at, start in enumerate(starts[:-1]) if sizes[at]}
        self._tuning, self._positions = tuning, [owners[piece.span.start] for piece in pieces]
        kinds = {
            at: piece.sets.box is None or bool(piece.sets.dims)
            for at, piece in zip(self._positions, pieces, strict=True)
        }
        self._structured = [kinds.get(at) for at in range(len(sizes))]
        self.plain = [0.0] * len(pieces)
        self.scaled, self.weights = list(self.plain), list(self.plain)
        self.touched = [
            torch.zeros_like(param, dtype=torch.bool) if boxed else None
            for param, boxed in zip(problem.parameters.params, self.boxed, strict=True)
        ]

    @property
    def structured(self) -> list[bool]:
        """For each tensor, whether its sets tie entries together."""
        return [kind is True for kind in self._structured]

    @property
    def boxed(self) -> list[bool]:
        """For each tensor, whether it has bounds on single entries and no other set."""
        return [kind is False for kind in self._structured]

    def view(
        self, problem: Problem, evaluation: Evaluation, rates: Sequence[float], barrier: bool = True
    ) -> ScaledEvaluation | None:
        """None without sets. A step that only wants the coordinates uses no `barrier`."""
        region, tuning = problem.region, self._tuning
        if not region:
            return None
        scales, sizes = [], _entry_sizes(region, evaluation.point)
        for piece, at, size, plain, scaled in zip(
            region.pieces, self._positions, sizes, self.plain, self.scaled, strict=True
        ):
            epsilon, width = torch.finfo(piece.dtype).eps, _width(piece)
            least_gap = min(_ROUNDINGS * epsilon, _LEAST_SHARE) * size * width
            margin = max(rates[at] * width, least_gap / tuning.gap, _LEAST_MARGIN)
            # Against a curved boundary, steps stall if the weight falls before they are centred.
            residual = scaled * (2 * width / tuning.gap if piece.sets.bodies else 1)
            share = min(1.0, max(residual / plain, _LEAST_SHARE)) if plain else 1.0
            gap = max(tuning.gap * margin * share, least_gap)
            floor = (1 - tuning.to_boundary) * gap  # as far as one step goes from a typical gap
            scales.append(Scales(margin, width * gap * plain, floor))
        self.weights = [scale.weight for scale in scales] if barrier else self.weights
        return ScaledEvaluation(evaluation, region, scales, tuning.to_boundary)

    def gradients(
        self, problem: Problem, view: ScaledEvaluation, raw: Sequence[Tensor | None]
    ) -> list[Tensor]:
        """The gradients for this step, which also inform the next step's weights."""
        plain, gain = problem.parameters.flatten(raw), 2 * self._tuning.slow_gain
        scaled = view.with_barrier(plain)
        self.plain = _blended(self.plain, _entry_sizes(problem.region, plain), gain)
        self.scaled = _blended(self.scaled, _entry_sizes(problem.region, scaled), gain)
        self.touched = [
            mask if mask is None or piece is None else mask.logical_or(piece)
            for mask, piece in zip(self.touched, raw, strict=True)
        ]
        pairs = zip(problem.parameters.split(scaled), self.touched, strict=True)
        return [piece if mask is None else piece.mul_(mask) for piece, mask in pairs]

    def figures(self) -> dict[str, float]:
        return {"barrier_weight": max(self.weights)} if self.weights else {}


def _width(piece: Piece) -> float:
    """How far a step of 1 in each entry goes towards a curved boundary.

    That is 1 for a random step and √entries for an aligned one. Their geometric mean is also the
    spectral norm of a random matrix.
    """
    entries = math.prod(piece.shape[dim] for dim in piece.sets.dims)
    return float(entries**0.25) if piece.sets.bodies else 1.0


def _entry_sizes(region: Region, flat: Tensor) -> list[float]:
    lengths = torch.stack([flat[piece.span].norm() for piece in region.pieces]).tolist()
    return [n / math.sqrt(math.prod(p.shape)) for n, p in zip(lengths, region.pieces, strict=True)]


def _blended(old: list[float], new: list[float], gain: float) -> list[float]:
    return [a + gain * (b - a) if a else b for a, b in zip(old, new, strict=True)]
