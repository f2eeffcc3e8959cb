"""One step on a minibatch, stage by stage."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsosp._state import declare
from torchsosp.autodiff.evaluation import Evaluation, require_finite_derivative
from torchsosp.autodiff.problem import Problem
from torchsosp.method import Iteration, Method, Settings
from torchsosp.minibatch.mover import Mover
from torchsosp.minibatch.multipliers import Dual
from torchsosp.minibatch.preconditioner import Pieces, Preconditioner
from torchsosp.minibatch.projection import Correction
from torchsosp.minibatch.rotation import Rotation, matrix_count
from torchsosp.minibatch.saddles import SaddleSearch
from torchsosp.minibatch.schedule import Schedule, cost
from torchsosp.minibatch.set_scaling import Interior, ScaledEvaluation
from torchsosp.minibatch.sharded_rotation import ShardedRotation
from torchsosp.minibatch.sharpness import Sharpness
from torchsosp.minibatch.step_length import StepLength, Subproblem
from torchsosp.minibatch.tuning import Tuning


class Step(NamedTuple):
    """What the stages of one step work on."""

    problem: Problem
    settings: Settings
    evaluation: Evaluation
    view: ScaledEvaluation | None  # the same in the sets' coordinates, if there are sets

    @property
    def scaled(self) -> Evaluation:
        return self.view or self.evaluation


class Engine(Method):
    """An ordinary step makes one closure call and one backward pass.

    `iterate` and `_finish` list its stages in order. They do all that can fail, and only replace
    state, so they can be rolled back. `commit` then changes the averages and parameters in place.
    """

    algorithm = "MinibatchMethod"
    _saved = declare(
        "norm schedule dual preconditioner sharpness saddle step_length interior mover"
    )

    def __init__(self, problem: Problem, norm: str, subproblem: Subproblem, tuning: Tuning) -> None:
        super().__init__(problem)
        parameters = problem.parameters
        shapes, shards, like = parameters.shapes, parameters.shards, parameters.zeros(0)
        tuning = tuning.for_depth(matrix_count(shapes))
        self._subproblem, self._tuning = subproblem, tuning
        self.norm = norm
        self.schedule = Schedule(tuning)
        self.dual = Dual(like, tuning)
        self.interior = Interior(problem, tuning)
        # A rotation would mix the directions that a curved boundary has just told apart.
        chosen = [norm == "kronecker" and not curved for curved in self.interior.structured]
        build = partial(ShardedRotation, shards=shards) if parameters.sharded else Rotation
        rotation = build(shapes, chosen, like, tuning)
        self.preconditioner = Preconditioner(rotation, parameters, self.interior.boxed, tuning)
        self.sharpness, self.saddle = Sharpness(shapes, tuning), SaddleSearch(tuning)
        self.step_length = StepLength(len(shapes), like, tuning)
        self.mover = Mover()
        problem.keep_edits()

    @property
    def takes_prices(self) -> bool:
        return True

    @property
    def needs_products(self) -> bool:
        return self.schedule.due or self.schedule.alert or self.saddle.pending

    def load_state_dict(self, state: dict[str, Any], convert: Callable[[Tensor], Tensor]) -> None:
        if state.get("norm", self.norm) != self.norm:
            raise ValueError(
                f"The checkpoint has norm={state['norm']!r}, and this optimizer {self.norm!r}. "
                "Build the optimizer as the one that saved it was built."
            )
        super().load_state_dict(state, convert)

    def iterate(self, problem: Problem, settings: Settings) -> Iteration:
        evaluation = problem.evaluate()
        step = self._begin(problem, settings, evaluation)
        if step is None:
            return self._rest(problem, evaluation)
        escape = self._measure(step) if self.needs_products else None
        applied, self.multipliers = self._update_multipliers(problem, settings, evaluation)
        correction = self._correction(step)
        raw = evaluation.by_parameter(problem.parameters, applied, last=True)
        return self._finish(step, raw, correction, escape)

    def _finish(
        self, step: Step, raw: Pieces, correction: Correction | None, escape: Tensor | None
    ) -> Iteration:
        rates = self._rates(step.settings)
        gradients = self.interior.gradients(step.problem, step.view, raw) if step.view else raw
        energies = self._checked(step, gradients, correction)
        self.preconditioner.reserve(self.multipliers)

        def commit() -> Callable[[], Mapping[str, float]]:
            directions = self.preconditioner.direction(gradients, energies, raw)
            lengths = self._move(step, directions, rates, correction, escape)
            self._end(step)
            return partial(self._figures, step.problem, rates, lengths)

        return Iteration(step.evaluation.point, step.evaluation, {}, commit=commit)

    def _begin(self, problem: Problem, settings: Settings, evaluation: Evaluation) -> Step | None:
        """None if `lr` is 0."""
        self._follow(problem, evaluation)
        if settings.lr == 0:
            return None
        self.schedule.follow(settings.lr)
        view = None
        if problem.region:
            view = self.interior.view(problem, evaluation, self._rates(settings))
        return Step(problem, settings, evaluation, view)

    def _follow(self, problem: Problem, evaluation: Evaluation) -> None:
        self.multipliers = problem.layout.pad_multipliers(self.multipliers)
        if self.dual.follow(problem.layout, evaluation, self.multipliers) and self.schedule.count:
            self.schedule.hasten()

    def _rest(self, problem: Problem, evaluation: Evaluation) -> Iteration:
        evaluation.require_finite(problem.layout)
        return Iteration(evaluation.point, evaluation, {"step_size": 0.0})

    def _update_multipliers(
        self, problem: Problem, settings: Settings, evaluation: Evaluation
    ) -> tuple[Tensor, Tensor]:
        """Those for this batch, and the next λ."""
        gains = self._gains(self._rates(settings)) if self.dual.has_exact else []
        return self.dual.update(problem.layout, evaluation, self.multipliers, gains, self.schedule)

    def _correction(self, step: Step) -> Correction | None:
        if not self.dual.has_exact:
            return None
        rates = step.settings.rates
        bounds = [
            self._tuning.longest_correction * radius * lr / self.schedule.lr_ratio
            for radius, lr in zip(self.step_length.projection_radii(), rates, strict=True)
        ]
        return self.dual.correction(step.problem, step.scaled, rates, bounds)

    def _rates(self, settings: Settings) -> list[float]:
        """Each tensor's step size."""
        curvatures = self.sharpness.curvatures(self.preconditioner.rms)
        sizes = map(self._subproblem.step_size, curvatures, self.step_length.radii())
        factor = self.step_length.factor(self.schedule.count)
        return [size * factor * lr for size, lr in zip(sizes, settings.rates, strict=True)]

    def _gains(self, rates: Sequence[float]) -> list[float]:
        """Each tensor's move for a unit of gradient."""
        deviations = self.preconditioner.deviations()
        return [rate / deviation for rate, deviation in zip(rates, deviations, strict=True)]

    def _measure(self, step: Step, live: bool = False) -> Tensor | None:
        """Renew what is due. Returns a confirmed direction of negative curvature, if any.

        If `live`, the steps see `.grad`, which may be scaled or clipped.
        """
        problem, at, schedule = step.problem, step.scaled, self.schedule
        before, due, escape = cost(problem.counts), schedule.due, None
        self.preconditioner.release()
        self._measure_constraints(problem, at)
        held = self.dual.held(problem.layout, at, self.multipliers)
        # During the warm-up the first curvature will do.
        warming = self.sharpness.value and schedule.count < self._tuning.memory
        stalled = False
        if due and (self.dual.has_exact or not warming):
            stalled = self._measure_curvature(step, held, live)
        if due:
            schedule.measured()
        if self.saddle.pending or stalled:
            # With the penalty in it, curvature is negative only along the constraints.
            hessian = at.hessian(held, stiffness=self.dual.stiffness(problem.layout, held))
            escape = self.saddle.advance(problem, hessian, step.settings.movable(problem))
        schedule.spent += cost(problem.counts) - before
        return escape

    def _measure_constraints(self, problem: Problem, at: Evaluation) -> None:
        schedule = self.schedule
        if schedule.stood_still:
            self.dual.test(problem.layout, at)
        if schedule.due or (schedule.alert and self.dual.awaited(problem.layout, at)):
            self.dual.measure(problem, at, self.multipliers)
        if self.dual.all_seen(at):
            schedule.alert_until = 0

    def _measure_curvature(self, step: Step, held: Tensor, live: bool) -> bool:
        """Returns whether training has stalled, as it would at a saddle."""
        problem, at = step.problem, step.scaled
        gradients = problem.parameters.split(at.gradient(held))
        metric = self.preconditioner.preview(gradients, held, rescaled=live)
        if at.has_products:
            movable = [lr > 0 for lr in step.settings.rates]
            self.sharpness.measure(problem, metric, gradients, at.hessian(held), movable)
        else:
            self.sharpness.assume(metric)
        rates = self._rates(step.settings)
        self.dual.measure_responses(problem, at, metric, rates, self._gains(rates))
        confined = self.step_length.confined and self.schedule.settled
        return at.has_products and (confined or not metric.rms)

    def _checked(self, step: Step, gradients: Pieces, correction: Correction | None) -> list[float]:
        """Each tensor's |g|². This is the step's one wait for the device."""
        problem, evaluation = step.problem, step.evaluation
        present = [gradient for gradient in gradients if gradient is not None]
        values = evaluation.values.sum() + evaluation.strict.sum()
        extra = correction.moves if correction else []
        norms = problem.parameters.shards.norms([*present, *extra])
        alarm = self.dual.alarm(problem.layout, evaluation)
        loss, total, alarmed, *lengths = torch.cat(
            [torch.stack([evaluation.loss, values, alarm]), norms]
        ).tolist()
        if not math.isfinite(loss + total):
            evaluation.require_finite(problem.layout)
        require_finite_derivative(sum(lengths), "gradient")
        if alarmed:
            self.schedule.raise_alert()
        self.multipliers = self.dual.watch(problem, self.multipliers, self.schedule)
        found = iter(lengths)
        return [0.0 if gradient is None else next(found) ** 2 for gradient in gradients]

    def _move(
        self,
        step: Step,
        moves: list[Tensor],
        rates: list[float],
        correction: Correction | None,
        escape: Tensor | None,
    ) -> Tensor:
        """Turn the directions into moves, and make them. Returns each one's length."""
        schedule, parameters = self.schedule, step.problem.parameters
        if not self.step_length.marks:
            self.step_length.begin(parameters)
        if self.preconditioner.count == 1:
            self.sharpness.rms = self.preconditioner.rms  # only now is the scale of `.grad` known
        if self.sharpness.outdated(self.preconditioner.rms):
            schedule.measure_soon()
        if schedule.stand_still(self.dual.undecided and escape is None):
            return parameters.zeros(len(moves))
        torch._foreach_mul_(moves, [-rate for rate in rates])
        if correction:
            torch._foreach_add_([moves[at] for at in correction.positions], correction.moves)
        if escape is not None:
            self.saddle.add_escape(parameters, moves, escape, rates)
        lengths = self.mover.move(step.problem, step.view, moves, step.settings)
        self.step_length.add(lengths, rates)
        return lengths

    def _end(self, step: Step) -> None:
        """Count the step, and adapt the radii if it completes a window."""
        if steps := self.schedule.end_step():
            curvatures = self.sharpness.curvatures(self.preconditioner.rms)
            self.step_length.judge(
                step.problem.parameters, steps, step.settings.lr, self.schedule.lr_ratio, curvatures
            )

    def _figures(self, problem: Problem, rates: list[float], lengths: Tensor) -> dict[str, float]:
        sizes, total = problem.parameters.numels, sum(problem.parameters.numels)
        step_size, radius = (
            sum(value * size for value, size in zip(values, sizes, strict=True)) / total
            for values in (rates, self.step_length.radii())
        )
        return {
            "step_norm": float(lengths.norm()),
            "step_size": step_size,
            "penalty": self.dual.penalty,
            **self._subproblem.figures(radius, math.sqrt(self.preconditioner.rms * total)),
            "min_curvature": self.saddle.lowest,
            **self.interior.figures(),
        }
