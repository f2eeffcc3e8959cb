"""The cheap step for deep networks: a direction and one step size for each tensor."""

from __future__ import annotations

import math
from collections.abc import Sequence
from operator import mul

from torch import Tensor

from torchsosp import _private
from torchsosp._state import declare
from torchsosp.autodiff.evaluation import Evaluation
from torchsosp.autodiff.problem import Problem
from torchsosp.method import Settings
from torchsosp.minibatch.directions.choice import Choice, choose, given
from torchsosp.minibatch.directions.direction import Direction
from torchsosp.minibatch.directions.stacks import Directions
from torchsosp.minibatch.schedule import Schedule
from torchsosp.minibatch.steps.scales import Scale, scales
from torchsosp.minibatch.steps.sharpness import Sharpness
from torchsosp.minibatch.steps.step import Batch, Sizes, Step
from torchsosp.minibatch.steps.step_length import StepLength, Subproblem
from torchsosp.minibatch.tuning import Tuning


class Layerwise(Step):
    """x ← x - α d, where α solves `subproblem` for the tensor's curvature and radius.

    Args:
        entrywise: the tensors that must have Adam's direction.
        own: the user's direction, in place of the automatic choice.

    Attributes:
        fresh: whether each tensor started from a random initialization, and not pretrained; None or
            empty before `survey`.
        work: the operations of the first batch's forward and backward pass.
        rescale: the size of the true gradients over those that the steps see.
    """

    _saved = declare("directions sharpness length fresh work rescale")

    def __init__(
        self,
        problem: Problem,
        subproblem: Subproblem,
        entrywise: Sequence[bool],
        tuning: Tuning,
        own: type[Direction] | None = None,
    ) -> None:
        parameters = self._parameters = problem.parameters
        self._subproblem, self._entrywise, self._tuning = subproblem, entrywise, tuning
        self._own = own
        self.directions = Directions(parameters, tuning)
        self.sharpness = Sharpness(parameters.shapes, tuning)
        self.length = StepLength(len(parameters.shapes), parameters.zeros(0), tuning)
        self.fresh: list[bool | None] = []
        self.work, self.rescale = 0.0, 1.0

    def inherit(self, earlier: Step, sources: Sequence[int | None]) -> None:
        assert isinstance(earlier, Layerwise), "the same factory made both"
        if earlier.directions.names:
            self.fresh = [None if at is None else earlier.fresh[at] for at in sources]
            self.work, self.rescale = earlier.work, earlier.rescale
            self.directions.inherit(earlier.directions, sources)
            self.length.inherit(earlier.length, sources)
            self.sharpness.value, self.sharpness.rms = (
                earlier.sharpness.value,
                earlier.sharpness.rms,
            )

    def survey(self, problem: Problem, evaluation: Evaluation) -> None:
        if self.fresh and None not in self.fresh:
            return
        self.work, uses = evaluation.usage(problem.parameters)
        found = scales(problem.parameters, uses, self._tuning)
        for at, known in enumerate(self.fresh):
            if known is not None:
                found[at] = Scale(self.length.bases[at], known)
        self.fresh, self.length.bases = [one.fresh for one in found], [one.radius for one in found]

    def release(self) -> None:
        self.directions.release()

    def measure(self, batch: Batch, multipliers: Tensor, live: bool) -> bool:
        parameters, at, directions = self._parameters, batch.scaled, self.directions
        gradient = at.gradient(multipliers)
        found = [norm**2 for norm in parameters.shards.norms(parameters.split(gradient)).tolist()]
        # `.grad` may have had another scale, which the sharpness must not depend on.
        scale = (
            sum(found) / sum(directions.energies) if live and directions.rms and sum(found) else 1.0
        )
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
        return at.has_products and (not rms or (self.length.stalled and batch.schedule.settled))

    def assume_curvature(self) -> None:
        self.sharpness.assume(self.directions.rms)

    def sizes(self, settings: Settings, schedule: Schedule) -> Sizes:
        length, factor = self.length, self.length.factor(schedule.count)
        sizes = map(self._subproblem.step_size, self._curvatures(), length.radii())
        rates = [size * factor * lr for size, lr in zip(sizes, settings.rates, strict=True)]
        return Sizes(rates, list(map(mul, length.reaches(), settings.rates)))

    def gains(self, sizes: Sizes) -> list[float]:
        pairs = zip(sizes.rates, self.directions.deviations(), strict=True)
        return [rate / (deviation * self.rescale) for rate, deviation in pairs]

    def reserve(self, batch: Batch, parts: int) -> None:
        if not (self.directions.names and all(self.directions.names)):
            self.directions.start(self._choices(parts * self.work))
        self.directions.reserve(batch.settings.betas)
        if not self.length.window_start:
            self.length.begin(self._parameters)

    def moves(
        self,
        batch: Batch,
        gradients: Sequence[Tensor | None],
        energies: Sequence[float],
        sizes: Sizes,
    ) -> list[Tensor]:
        moves = self.directions.advance(gradients, energies)
        if self.directions.count == 1:
            self.sharpness.rms = self.directions.rms  # only now is the scale of `.grad` known
        if self.sharpness.outdated(self.directions.rms):
            batch.schedule.measure_soon(curvature=True)
        _private.multiply_each(moves, [-rate for rate in sizes.rates])
        return moves

    def end(self, batch: Batch, lengths: Tensor | None, sizes: Sizes, window: int) -> None:
        if lengths is not None:
            self.length.add(lengths, sizes.rates)
        if window:
            lr_ratio = batch.schedule.lr_ratio
            self.length.judge(
                self._parameters, window, batch.settings, lr_ratio, self._curvatures()
            )

    def figures(self, sizes: Sizes) -> dict[str, float]:
        numels, total = self._parameters.numels, sum(self._parameters.numels)
        step_size, radius = (
            sum(map(mul, values, numels)) / total for values in (sizes.rates, self.length.radii())
        )
        slope = math.sqrt(self.directions.rms * total)
        return {"step_size": step_size, **self._subproblem.figures(radius, slope)}

    def _choices(self, work: float) -> list[Choice]:
        if self._own is not None:
            return given(self._own, self._parameters.shapes, [not one for one in self._entrywise])
        shapes, pairs = self._parameters.shapes, list(zip(self.fresh, self._entrywise, strict=True))
        chosen = {
            kind: choose(
                shapes, [pair == (kind, False) for pair in pairs], share * work, self._tuning
            )
            for kind, share in ((True, 1.0), (False, self._tuning.trained_share))
        }
        return [chosen[bool(fresh)][at] for at, fresh in enumerate(self.fresh)]

    def _curvatures(self) -> list[float]:
        return self.sharpness.curvatures(self.directions.rms, self.fresh)
