"""What a Hessian product tells of how long a step may be."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchsosp._state import Stateful, declare
from torchsosp.autodiff.parameters import FlatParameters
from torchsosp.linalg import Matvec
from torchsosp.minibatch.directions.direction import is_matrix, sides
from torchsosp.minibatch.tuning import Tuning

_MOST_FALL = 4  # an earlier measurement counts as at most so many times a new one
_TYPICAL = 25.0  # sharpness for each matrix, as measured on MLPs, CNNs and transformers


class Sharpness(Stateful):
    """|H u| / |g| in Adam's norm, for one batch's gradient g and Adam's step u on it.

    A step that changes the gradient of its own batch by several times its length wrecks features
    that were trained. That needs neither the loss's value nor its units.

    Attributes:
        value: for a step size of 1 / width in each tensor, as in Yang and Hu's parametrization.
        rms: the size of the gradients then. As they die down, a normalized step must shrink too.
    """

    _saved = declare("value rms")

    def __init__(self, shapes: Sequence[torch.Size], tuning: Tuning) -> None:
        self._tuning, self.value, self.rms = tuning, 0.0, 0.0
        self.follow(shapes)

    def follow(self, shapes: Sequence[torch.Size]) -> None:
        self._widths = [max(min(sides(shape)) / self._tuning.narrow, 1.0) for shape in shapes]
        # A trained bias or gain shifts all the features that the wide layers after it rely on.
        self._least_width = math.sqrt(max(self._widths))
        self._layers = max(2, sum(map(is_matrix, shapes)))

    def curvatures(self, rms: float, fresh: Sequence[bool | None]) -> list[float]:
        """For each tensor, 1 over the longest stable step size.

        Untrained weights have no features to damage, and long steps lead them to flatter regions.
        So their steps shrink only at a sharpness far above what the depth explains.
        """
        tuning, value, depth = self._tuning, self._current(rms), self._layers / 2
        trained = value * depth**tuning.depth_power / tuning.stability
        untrained = value / depth / tuning.fresh_stability
        pairs, least = zip(self._widths, fresh, strict=True), self._least_width
        return [width * untrained if new else max(width, least) * trained for width, new in pairs]

    def outdated(self, rms: float) -> bool:
        return rms > self._tuning.max_growth * self.rms

    def measure(
        self,
        parameters: FlatParameters,
        gradient: Tensor,
        deviations: Sequence[float],
        rms: float,
        hessian: Matvec,
        movable: Sequence[bool],
    ) -> None:
        """`gradient` is overwritten. `deviations` are the usual sizes of each tensor's entries."""
        pieces, total = parameters.split(gradient), parameters.shards.total
        weights = [moves / width for moves, width in zip(movable, self._widths, strict=True)]
        before = gradient.new_zeros(())
        for own, deviation, weight in zip(pieces, deviations, weights, strict=True):
            scale = (own / deviation).square_().add_(0.5).rsqrt_().mul_(weight / deviation)
            before += (scale * own).mul_(own).sum()
            own.mul_(scale)
            del scale
        if before_total := float(total(before)):
            changes, after = parameters.split(hessian(gradient)), gradient.new_zeros(())
            for own, change, deviation, weight in zip(
                pieces, changes, deviations, weights, strict=True
            ):
                # Recover the scale from the step, which saves its memory during the product.
                scale = own.square_().neg_().add_(weight**2).relu_().mul_(2).sqrt_().div_(deviation)
                after += scale.mul_(change).mul_(change).sum()
            new = math.sqrt(float(total(after)) / before_total)
            # Batches differ, so the last measurement counts too, unless it is far out of date.
            self.value = math.sqrt(new * min(self._current(rms), _MOST_FALL * new)) or new
        self.rms = rms

    def assume(self, rms: float) -> None:
        """Where it cannot be measured. An earlier measurement is better than a typical value."""
        typical = _TYPICAL * self._layers
        self.value, self.rms = typical if self.value in (0, typical) else self._current(rms), rms

    def _current(self, rms: float) -> float:
        return self.value * max(1.0, self.rms / rms) if rms else self.value
