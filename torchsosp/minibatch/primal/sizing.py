"""Each tensor's step size, from its curvature and its radius."""

from __future__ import annotations

import math
from collections.abc import Sequence
from operator import mul
from typing import NamedTuple

from torchsosp._state import Stateful, declare
from torchsosp.autodiff.evaluation import Evaluation
from torchsosp.autodiff.parameters import FlatParameters
from torchsosp.minibatch.directions.averages import Directions
from torchsosp.minibatch.primal.scales import Scale, scales
from torchsosp.minibatch.primal.sharpness import Sharpness
from torchsosp.minibatch.primal.step import Batch
from torchsosp.minibatch.primal.step_length import StepLength, Subproblem
from torchsosp.minibatch.tuning import Tuning


class Sizes(NamedTuple):
    """One for each tensor."""

    rates: list[float]  # the step size, comparable with Adam's lr
    reaches: list[float]  # the most that an entry could safely move if there were no noise


class Sizing(Stateful):
    """A step size solves `subproblem`.

    Attributes:
        fresh: whether each tensor started from a random initialization, and not pretrained; None or
            empty before `survey`.
        work: the operations of the first batch's forward and backward pass.
        rescale: the size of the true gradients over those that the steps see.
    """

    _saved = declare("sharpness length fresh work rescale")

    def __init__(
        self,
        parameters: FlatParameters,
        directions: Directions,
        subproblem: Subproblem,
        tuning: Tuning,
    ) -> None:
        self._parameters, self._directions = parameters, directions
        self._subproblem, self._tuning = subproblem, tuning
        self.sharpness = Sharpness(parameters.shapes, tuning)
        self.length = StepLength(len(parameters.shapes), parameters.zeros(0), tuning)
        self.fresh: list[bool | None] = []
        self.work, self.rescale = 0.0, 1.0

    def inherit(self, earlier: Sizing, sources: Sequence[int | None]) -> None:
        self.fresh = [None if at is None else earlier.fresh[at] for at in sources]
        self.work, self.rescale = earlier.work, earlier.rescale
        self.length.inherit(earlier.length, sources)
        self.sharpness.value, self.sharpness.rms = earlier.sharpness.value, earlier.sharpness.rms
        self._after_load()

    def survey(self, evaluation: Evaluation) -> None:
        """Look at the tensors that are new."""
        if self.fresh and None not in self.fresh:
            return
        (self.work, half), uses = evaluation.usage(self._parameters)
        self._directions.learn([use.stacked for use in uses], half > self.work / 2)
        self._after_load()
        found = scales(self._parameters, self._directions.matrix_shapes(), uses, self._tuning)
        for at, known in enumerate(self.fresh):
            if known is not None:
                found[at] = Scale(self.length.bases[at], known)
        self.fresh, self.length.bases = [one.fresh for one in found], [one.radius for one in found]

    def measure(self, batch: Batch, at: Evaluation) -> bool:
        """Renew the curvature. Returns whether training has stalled, as it would at a saddle."""
        parameters, directions = self._parameters, self._directions
        if not at.has_gradients:
            self.sharpness.assume(directions.rms)
            return False
        gradient = at.gradient(multipliers := batch.held)
        found = [norm**2 for norm in parameters.shards.norms(parameters.split(gradient)).tolist()]
        # `.grad` may have had another scale, which the sharpness must not depend on.
        rescaled = batch.looping and directions.rms and sum(found)
        scale = sum(found) / sum(directions.energies) if rescaled else 1.0
        energies = directions.blended([energy / scale for energy in found])
        rms = math.sqrt(sum(energies) / sum(parameters.numels))
        if at.has_products:
            deviations = [math.sqrt(scale) * one for one in directions.deviations(energies)]
            movable = [lr > 0 for lr in batch.settings.rates]
            hessian = at.hessian(multipliers)
            self.sharpness.measure(parameters, gradient, deviations, rms, hessian, movable)
        else:
            self.sharpness.assume(rms)
        self.rescale = math.sqrt(scale)
        # Earlier windows are too short to show that progress has stopped.
        settled = batch.clock.step >= self._tuning.longest_wait / 2 - self._tuning.memory
        return at.has_products and (not rms or (self.length.stalled and settled))

    def sizes(self, batch: Batch) -> Sizes:
        length, factor, lrs = (
            self.length,
            self.length.factor(batch.clock.step),
            batch.settings.rates,
        )
        sizes = map(self._subproblem.step_size, self.curvatures(), length.radii())
        rates = [size * factor * lr for size, lr in zip(sizes, lrs, strict=True)]
        return Sizes(rates, list(map(mul, length.reaches(), lrs)))

    def gains(self, sizes: Sizes) -> list[float]:
        """About how far each tensor moves for a unit of gradient."""
        pairs = zip(sizes.rates, self._directions.deviations(), strict=True)
        return [rate / (deviation * self.rescale) for rate, deviation in pairs]

    def curvatures(self) -> list[float]:
        return self.sharpness.curvatures(self._directions.rms, self.fresh)

    def figures(self, sizes: Sizes) -> dict[str, float]:
        numels, total = self._parameters.numels, sum(self._parameters.numels)
        step_size, radius = (
            sum(map(mul, values, numels)) / total for values in (sizes.rates, self.length.radii())
        )
        slope = math.sqrt(self._directions.rms * total)
        return {"step_size": step_size, **self._subproblem.figures(radius, slope)}

    def _after_load(self) -> None:
        self.sharpness.follow(self._directions.matrix_shapes())
