"""What a Hessian product tells of how long a step may be."""

from __future__ import annotations

import math
from collections.abc import Sequence
from operator import mul

import torch
from torch import Tensor

from torchsosp._state import Stateful, declare
from torchsosp.autodiff.problem import Problem
from torchsosp.linalg import Matvec
from torchsosp.minibatch.preconditioner import Metric
from torchsosp.minibatch.rotation import matrix_count, sides
from torchsosp.minibatch.tuning import Tuning

_TYPICAL = 25.0  # sharpness for each matrix, as measured on MLPs, CNNs and transformers


class Sharpness(Stateful):
    """|H u| / |g| in the preconditioner's norm, for one batch's gradient g and its step u.

    A step that changes the gradient of its own batch by several times its length makes training
    noisy or wrecks pretrained features. That needs neither the loss's value nor its units.

    Attributes:
        value: for a step size of 1 / width in each tensor, as in Yang and Hu's parametrization.
        rms: the size of the gradients then. As they die down, a normalized step must shrink too.
    """

    _saved = declare("value rms")

    def __init__(self, shapes: Sequence[torch.Size], tuning: Tuning) -> None:
        self._widths = [max(min(sides(shape)) / tuning.narrow, 1.0) for shape in shapes]
        self._tuning, self._layers = tuning, max(1, matrix_count(shapes))
        self.value = self.rms = 0.0

    def curvatures(self, rms: float) -> list[float]:
        """For each tensor, 1 over the longest stable step size."""
        level = self._current(rms) / self._tuning.stability
        return [level * width for width in self._widths]

    def outdated(self, rms: float) -> bool:
        return rms > self._tuning.lift * self.rms

    def measure(
        self,
        problem: Problem,
        metric: Metric,
        gradients: list[Tensor],
        hessian: Matvec,
        movable: Sequence[bool],
    ) -> None:
        """`gradients` is emptied, to free their memory."""
        parameters = problem.parameters
        rates = [moves / width for moves, width in zip(movable, self._widths, strict=True)]
        before = sum(map(mul, metric.energies(gradients), rates))
        step = parameters.flatten(metric.times(gradients, rates))
        gradients.clear()
        if before:
            step = hessian(step)
            new = math.sqrt(sum(map(mul, metric.energies(parameters.split(step)), rates)) / before)
            # Batches differ, so the last measurement counts too, unless it is far out of date.
            self.value = math.sqrt(new * min(self._current(metric.rms), 4 * new)) or new
        self.rms = metric.rms

    def assume(self, metric: Metric) -> None:
        """Where it cannot be measured."""
        self.value, self.rms = _TYPICAL * self._layers, metric.rms

    def _current(self, rms: float) -> float:
        return self.value * max(1.0, self.rms / rms) if rms else self.value
