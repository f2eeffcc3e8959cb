"""One step on a minibatch, stage by stage."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchsosp._state import declare
from torchsosp.autodiff.evaluation import Evaluation, require_finite_derivative
from torchsosp.autodiff.problem import Problem
from torchsosp.method import Iteration, Method, Settings
from torchsosp.minibatch import projection, weight_decay
from torchsosp.minibatch.directions.stacks import Pieces
from torchsosp.minibatch.dual.multipliers import Dual, Leverage
from torchsosp.minibatch.mover import Mover
from torchsosp.minibatch.projection import Correction
from torchsosp.minibatch.race import Runner
from torchsosp.minibatch.residual_steps import ResidualSteps
from torchsosp.minibatch.saddles import SaddleSearch
from torchsosp.minibatch.schedule import Schedule, cost
from torchsosp.minibatch.sensitivity import Sensitivity
from torchsosp.minibatch.set_scaling import Interior
from torchsosp.minibatch.steps.krylov import Krylov
from torchsosp.minibatch.steps.layerwise import Layerwise
from torchsosp.minibatch.steps.step import Batch, Lagrangian, Sizes, Step
from torchsosp.minibatch.steps.step_length import Subproblem
from torchsosp.minibatch.tuning import Tuning

# The stable penalty goes as 1 / lr, and would amplify noise without bound as a schedule ends.
_LEAST_LR_RATIO = 0.1


class Engine(Method):
    """An ordinary step makes one closure call and one backward pass.

    `_iterate_at` and `_finish` list its stages in order. They do all that can fail, and only
    replace state, so they can be rolled back. `commit` then changes the averages and parameters in
    place. A loss that declares residuals goes to `ResidualSteps` first.

    Attributes:
        arrived: the share of the last projection that its bound let through. Below 1 an exact
            constraint is still far away, and its violation says nothing of the multiplier.
        violated: whether an exact entry was, in the last step. If not, the projection is spared.
    """

    algorithm = "MinibatchMethod"
    _saved = declare(
        "norm schedule sensitivity dual step residual saddle interior mover arrived violated"
    )

    def __init__(
        self, problem: Problem, norm: str, subsolver: str, subproblem: Subproblem, tuning: Tuning
    ) -> None:
        super().__init__(problem)
        like = problem.parameters.zeros(0)
        self._tuning, self.norm, self._subsolver = tuning, norm, subsolver
        self.schedule, self.sensitivity = Schedule(tuning), Sensitivity(like, tuning)
        self.dual, self.interior = Dual(like, tuning), Interior(problem, tuning)
        # Whitening would mix the directions that a curved boundary has just told apart.
        entrywise = [norm == "diagonal" or curved for curved in self.interior.structured]
        self.step: Step = (
            Krylov(problem, subproblem, tuning)
            if subsolver == "krylov"
            else Layerwise(problem, subproblem, entrywise, tuning)
        )
        self.saddle, self.mover, self.arrived = SaddleSearch(tuning), Mover(), like.new_ones(())
        self.residual, self.violated = ResidualSteps(subsolver), True
        problem.keep_edits()

    @property
    def takes_prices(self) -> bool:
        return True

    @property
    def needs_products(self) -> bool:
        return self.step.takes_products or (self._measuring and not self.residual.alone)

    @property
    def needs_trials(self) -> bool:
        return self.residual.expected or self.step.takes_products

    @property
    def _measuring(self) -> bool:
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
        if not self.residual.applies(problem, settings, evaluation):
            return self._iterate_at(problem, settings, evaluation)

        def plain_step(runner: Runner) -> tuple[Iteration, Tensor]:
            problem.parameters.write(runner.evaluation.point)
            self.multipliers = runner.multipliers
            return self._iterate_at(problem, settings, runner.evaluation), self.multipliers

        shown = Runner(evaluation, problem.layout.pad_multipliers(self.multipliers))
        iteration, self.multipliers = self.residual.iterate(
            problem, settings, shown, self.interior, plain_step
        )
        return iteration

    def _iterate_at(
        self, problem: Problem, settings: Settings, evaluation: Evaluation
    ) -> Iteration:
        self.step.survey(problem, evaluation)
        batch = self._begin(problem, settings, evaluation)
        if batch is None:
            return self._rest(problem, evaluation)
        escape = self._measure(batch) if self._measuring and problem.allows_products else None
        sizes = self.step.sizes(settings, self.schedule)
        correction, leverage = self._correction(batch, sizes), self._leverage(settings, sizes)
        applied = self.dual.applied(problem.layout, evaluation.readings, self.multipliers, leverage)
        raw = evaluation.by_parameter(
            problem.parameters, applied, last=not self.step.takes_products
        )
        return self._finish(batch, sizes, raw, correction, escape, applied=applied)

    def _finish(
        self,
        batch: Batch,
        sizes: Sizes,
        raw: Pieces,
        correction: Correction | None,
        escape: Tensor | None,
        parts: int = 1,
        applied: Tensor | None = None,
    ) -> Iteration:
        """`applied` are the multipliers in `raw`, if the batch still has its graph."""
        problem, evaluation = batch.problem, batch.evaluation
        gradients = self.interior.gradients(problem, batch.view, raw) if batch.view else raw
        energies = self._checked(batch, gradients, correction)
        self._update_multipliers(batch, sizes, correction)
        self.step.reserve(batch, parts)
        if applied is not None and self.step.takes_products:
            stiffness = self.dual.stiffness(problem.layout, applied)
            self.step.solve(batch, Lagrangian(applied, stiffness, raw, gradients))

        def commit() -> Callable[[], Mapping[str, float]]:
            moves = self.step.moves(batch, gradients, energies, sizes)
            lengths = self._move(batch, moves, sizes, correction, escape)
            self.step.end(batch, lengths, sizes, self.schedule.end_step())
            return partial(self._figures, sizes, lengths)

        return Iteration(evaluation.point, evaluation, {}, commit=commit)

    def _begin(self, problem: Problem, settings: Settings, evaluation: Evaluation) -> Batch | None:
        """None if `lr` is 0."""
        self._follow(problem, evaluation)
        if settings.lr == 0:
            return None
        self.schedule.follow(settings.lr)
        view = None
        if problem.region:
            rates = self.step.sizes(settings, self.schedule).rates
            view = self.interior.view(problem, evaluation, rates)
        return Batch(problem, settings, self.schedule, evaluation, view)

    def _follow(self, problem: Problem, evaluation: Evaluation) -> None:
        """Make room for new constraints, and fill in the strict values that were not measured."""
        layout = problem.layout
        self.multipliers = layout.pad_multipliers(self.multipliers)
        evaluation.strict = self.dual.strict.filled(layout, evaluation.readings)
        if self.dual.follow(layout, evaluation.readings, self.multipliers):
            self.sensitivity.follow(layout)
            if self.schedule.count:
                self.schedule.hasten()

    def _rest(self, problem: Problem, evaluation: Evaluation) -> Iteration:
        evaluation.require_finite(problem.layout)
        return Iteration(evaluation.point, evaluation, {"step_size": 0.0})

    def _leverage(self, settings: Settings, sizes: Sizes | None = None) -> Leverage:
        sensitivity = self.sensitivity
        if not self.dual.has_exact:
            return Leverage(sensitivity.units, sensitivity.peaks)
        gains = self.step.gains(sizes or self.step.sizes(settings, self.schedule))
        ending = max(1.0, _LEAST_LR_RATIO / self.schedule.lr_ratio)
        responses = sensitivity.current_responses([ending * gain for gain in gains])
        return Leverage(sensitivity.units, sensitivity.peaks, responses, self.arrived)

    def _correction(self, batch: Batch, sizes: Sizes) -> Correction | None:
        if not (self.dual.has_exact and self.violated):
            return None
        return projection.correction(
            batch, self.dual, self.sensitivity.lengths, sizes, self._tuning
        )

    def _update_multipliers(
        self, batch: Batch, sizes: Sizes, correction: Correction | None
    ) -> None:
        problem, schedule = batch.problem, self.schedule
        if self.dual.has_exact:
            self.arrived = torch.ones_like(self.arrived) if correction is None else correction.share
        layout, leverage = problem.layout, self._leverage(batch.settings, sizes)
        new = self.dual.update(
            layout, batch.evaluation.readings, self.multipliers, leverage, schedule
        )
        warn = (lambda _: None) if self.residual.hides_plain_step else problem.warn_once
        self.multipliers = self.dual.watch(layout, new, leverage, schedule, warn)

    def _measure(self, batch: Batch, live: bool = False) -> Tensor | None:
        """Renew what is due. Returns a confirmed direction of negative curvature, if any."""
        problem, at, schedule = batch.problem, batch.scaled, self.schedule
        before, due, escape, stalled = cost(problem.counts), schedule.due, None, False
        self.step.release()
        self._measure_constraints(problem, at)
        held = self.dual.held(problem.layout, at.weight, self.multipliers)
        if due and schedule.count >= schedule.next_curvature:
            stalled = self.step.measure(batch, held, live)
        if due and 0 < schedule.count < self._tuning.memory and batch.settings.coupled_decay:
            weight_decay.warn_if_drowning(batch)  # not at step 0, where a branch may be closed
        if due and self.dual.has_exact:
            gains = self.step.gains(self.step.sizes(batch.settings, schedule))
            self.sensitivity.measure_responses(problem, at, self.dual.tracker.exact, gains)
        if due:
            schedule.measured()
        if self.saddle.pending or stalled:
            # With the penalty in it, curvature is negative only along the constraints.
            hessian = at.hessian(held, stiffness=self.dual.stiffness(problem.layout, held))
            escape = self.saddle.advance(problem, hessian, batch.settings.movable(problem))
        schedule.spent += cost(problem.counts) - before
        return escape

    def _measure_constraints(self, problem: Problem, at: Evaluation) -> None:
        schedule, layout, sensitivity = self.schedule, problem.layout, self.sensitivity
        if schedule.stood_still:
            self.dual.tracker.test(layout, at.strict, at.weight)
        means = self.dual.tracker.mean
        if schedule.due or (schedule.alert and sensitivity.awaited(layout, means, at.weight)):
            sensitivity.measure(problem, at, self.multipliers)
        if sensitivity.all_seen(at.weight):
            schedule.alert_until = 0

    def _checked(
        self, batch: Batch, gradients: Pieces, correction: Correction | None
    ) -> list[float]:
        """Each tensor's |g|². This is the step's one wait for the device."""
        problem, evaluation = batch.problem, batch.evaluation
        present = [gradient for gradient in gradients if gradient is not None]
        norms = problem.parameters.shards.norms(present + (correction.moves if correction else []))
        total = evaluation.values.sum()
        if evaluation.strict is not evaluation.values:
            total += evaluation.strict.sum()
        flags = {}
        if self.sensitivity.any_doubtful:
            means = self.dual.tracker.mean
            flags["alarm"] = self.sensitivity.alarm(problem.layout, means, evaluation.weight)
        if self.dual.has_exact:
            flags["excess"] = self.dual.exact_excess(problem.layout, evaluation.strict).abs().sum()
        scalars = torch.stack([evaluation.loss, total, *flags.values()])
        loss, values, *rest = torch.cat([scalars, norms]).tolist()
        found, lengths = dict(zip(flags, rest, strict=False)), rest[len(flags) :]
        if not math.isfinite(loss + values):
            evaluation.require_finite(problem.layout)
        require_finite_derivative(sum(lengths), "gradient")
        if found.get("alarm"):
            self.schedule.raise_alert()
        self.violated = bool(found.get("excess", True))
        each = iter(lengths)
        return [0.0 if gradient is None else next(each) ** 2 for gradient in gradients]

    def _move(
        self,
        batch: Batch,
        moves: list[Tensor],
        sizes: Sizes,
        correction: Correction | None,
        escape: Tensor | None,
    ) -> Tensor | None:
        """Returns the length of each tensor's move, or None if this step stands still."""
        if self.schedule.stand_still(self.dual.tracker.undecided and escape is None):
            return None
        if correction:
            torch._foreach_add_([moves[at] for at in correction.positions], correction.moves)
        if escape is not None:
            self.saddle.add_escape(batch.problem.parameters, moves, escape, sizes.rates)
        if batch.settings.decoupled_decay:
            weight_decay.add_decoupled(batch, moves, sizes.rates)
        return self.mover.move(batch.problem, batch.view, moves, batch.settings)

    def _figures(self, sizes: Sizes, lengths: Tensor | None) -> dict[str, float]:
        return {
            "step_norm": 0.0 if lengths is None else float(lengths.norm()),
            **self.step.figures(sizes),
            "penalty": self.dual.penalty,
            "min_curvature": self.saddle.lowest,
            **self.interior.figures(),
        }
