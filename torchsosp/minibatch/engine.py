"""One step on a minibatch, stage by stage."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchsosp import _private
from torchsosp._state import declare
from torchsosp.autodiff.evaluation import Evaluation, WeightSlopes, require_finite_derivative
from torchsosp.autodiff.problem import Problem
from torchsosp.method import Iteration, Method, Settings
from torchsosp.minibatch import projection, weight_decay
from torchsosp.minibatch.directions.direction import Direction
from torchsosp.minibatch.directions.stacks import Pieces
from torchsosp.minibatch.dual.multipliers import Leverage
from torchsosp.minibatch.mover import Mover
from torchsosp.minibatch.projection import Correction
from torchsosp.minibatch.race import Runner
from torchsosp.minibatch.residual_steps import ResidualSteps
from torchsosp.minibatch.saddles import SaddleSearch
from torchsosp.minibatch.schedule import cost
from torchsosp.minibatch.set_scaling import Interior
from torchsosp.minibatch.stages import DualStages
from torchsosp.minibatch.steps.krylov import Krylov
from torchsosp.minibatch.steps.layerwise import Layerwise
from torchsosp.minibatch.steps.step import Batch, Lagrangian, Sizes, Step
from torchsosp.minibatch.steps.step_length import Subproblem
from torchsosp.minibatch.tuning import Tuning


class Engine(DualStages):
    """An ordinary step makes one closure call and one backward pass.

    `_iterate_at` and `_finish` list its stages in order. They do all that can fail, and only
    replace state, so they can be rolled back. `commit` then changes the averages and parameters in
    place. A loss that declares residuals goes to `ResidualSteps` first.

    Attributes:
        projected_share: the share of the last projection that the limit on its length allowed.
            Below 1 a noise-free constraint is far from met, and its dual update is scaled down.
        violated: whether a noise-free entry was violated in the last step. If not, the projection
            is skipped.
    """

    algorithm = "MinibatchMethod"
    _saved = declare("norm step residual saddle interior mover violated", arrived="projected_share")

    def __init__(
        self,
        problem: Problem,
        norm: str | type[Direction],
        subsolver: str,
        subproblem: Subproblem,
        tuning: Tuning,
    ) -> None:
        super().__init__(problem, tuning)
        like = problem.parameters.zeros(0)
        own, self.norm = (None, norm) if isinstance(norm, str) else (norm, norm.name)
        self._subsolver, self.interior = subsolver, Interior(problem, tuning)
        # Whitening would undo a set's scaling, which separates normal and tangent directions.
        entrywise = [norm == "diagonal" or curved for curved in self.interior.structured]
        self.step: Step = (
            Krylov(problem, subproblem, tuning)
            if subsolver == "krylov"
            else Layerwise(problem, subproblem, entrywise, tuning, own)
        )
        self.saddle, self.mover, self.projected_share = (
            SaddleSearch(tuning),
            Mover(),
            like.new_ones(()),
        )
        self.residual, self.violated = ResidualSteps(subsolver), True
        problem.keep_edits()

    @property
    def needs_products(self) -> bool:
        return self.step.takes_products or (self.measuring and not self.residual.alone)

    @property
    def needs_trials(self) -> bool:
        return self.residual.expected or self.step.takes_products

    @property
    def measuring(self) -> bool:
        return super().measuring or self.saddle.pending

    def inherit(self, earlier: Method, sources: list[int | None]) -> None:
        super().inherit(earlier, sources)
        assert isinstance(earlier, Engine), "the same factory made both"
        self.step.inherit(earlier.step, sources)
        self.projected_share, self.violated = earlier.projected_share, earlier.violated

    def load_state_dict(self, state: dict[str, Any], convert: Callable[[Tensor], Tensor]) -> None:
        if state.get("norm", self.norm) != self.norm:
            raise ValueError(
                f"The checkpoint has norm={state['norm']!r}, and this optimizer {self.norm!r}. "
                "Build the optimizer as the one that saved it was built."
            )
        super().load_state_dict(state, convert)

    def iterate(self, problem: Problem, settings: Settings) -> Iteration:
        evaluation = problem.evaluate_batch(partial(self.narrow, problem))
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
        self._follow(problem, evaluation)
        if not settings.lr:
            return self._rest(problem, evaluation)
        batch = self._batch(problem, settings, evaluation)
        escape = self._measure(batch) if self.measuring and problem.allows_products else None
        sizes = self.step.sizes(settings, self.schedule)
        correction, leverage = self._correction(batch, sizes), self._leverage(settings, sizes)
        applied = self._applied(problem, evaluation, leverage)
        raw = evaluation.by_parameter(
            problem.parameters, applied, last=not self.step.takes_products
        )
        return self._finish(batch, sizes, raw, correction, escape, leverage, applied=applied)

    def _finish(
        self,
        batch: Batch,
        sizes: Sizes,
        raw: Pieces,
        correction: Correction | None,
        escape: Tensor | None,
        leverage: Leverage,
        parts: int = 1,
        applied: Tensor | None = None,
    ) -> Iteration:
        """`applied` are the multipliers in `raw`, if the batch still has its graph."""
        problem, evaluation = batch.problem, batch.evaluation
        gradients = self.interior.gradients(problem, batch.view, raw) if batch.view else raw
        energies = self._checked(batch, gradients, correction)
        self._update_multipliers(batch, leverage, correction, parts)
        self.step.reserve(batch, parts)
        if applied is not None and self.step.takes_products:
            stiffness = self.dual.stiffness(problem.layout, applied)
            self.step.solve(batch, Lagrangian(applied, stiffness, raw, gradients))

        def commit() -> Callable[[], Mapping[str, float]]:
            moves = self.step.moves(batch, gradients, energies, sizes)
            idle = [at for at, gradient in enumerate(raw) if gradient is None]
            lengths = self._move(batch, moves, sizes, correction, escape, idle)
            self.step.end(batch, lengths, sizes, self.schedule.end_step())
            return partial(self._figures, sizes, lengths)

        return Iteration(evaluation.point, evaluation, {}, commit=commit)

    def _batch(self, problem: Problem, settings: Settings, evaluation: Evaluation) -> Batch:
        self.schedule.follow(settings.lr)
        view = None
        if problem.region:
            rates = self.step.sizes(settings, self.schedule).rates
            view = self.interior.view(problem, evaluation, rates)
        return Batch(problem, settings, self.schedule, evaluation, view)

    def _rest(self, problem: Problem, evaluation: Evaluation) -> Iteration:
        evaluation.require_finite(problem.layout)
        return Iteration(evaluation.point, evaluation, {"step_size": 0.0})

    def _leverage(self, settings: Settings, sizes: Sizes | None = None) -> Leverage:
        sensitivity = self.sensitivity
        if not self.dual.has_exact:
            return Leverage(sensitivity.units, sensitivity.highest)
        gains = self.step.gains(sizes or self.step.sizes(settings, self.schedule))
        ending = max(1.0, self._tuning.least_lr_ratio / self.schedule.lr_ratio)
        responses = sensitivity.current_responses([ending * gain for gain in gains])
        max_penalties = torch.where(
            self.dual.tracker.exact, self._tuning.stiff / responses, math.inf
        )
        return Leverage(sensitivity.units, sensitivity.highest, max_penalties, self.projected_share)

    def _correction(self, batch: Batch, sizes: Sizes) -> Correction | None:
        if not (self.dual.has_exact and self.violated):
            return None
        return projection.correction(
            batch, self.dual, self.sensitivity.lengths, sizes, self._tuning
        )

    def _update_multipliers(
        self, batch: Batch, leverage: Leverage, correction: Correction | None, parts: int
    ) -> None:
        if self.dual.has_exact:
            self.projected_share = (
                torch.ones_like(self.projected_share) if correction is None else correction.share
            )
            leverage = leverage._replace(projected_share=self.projected_share)
        warn = (lambda _: None) if self.residual.hides_plain_step else batch.problem.warn_once
        readings = self._settled(batch.problem, batch.evaluation, parts)
        self._update_dual(batch.problem, readings, leverage, warn)

    def _measure(self, batch: Batch, live: bool = False) -> Tensor | None:
        """Renew what is due. Returns a confirmed direction of negative curvature, if any."""
        problem, at, schedule = batch.problem, batch.scaled, self.schedule
        before, due, escape, stalled = cost(problem.counts), schedule.due, None, False
        self.step.release()
        self._measure_constraints(problem, at, WeightSlopes(at, problem.parameters))
        held = self.dual.held(problem.layout, at.weight, self.multipliers)
        if due and schedule.count >= schedule.next_curvature:
            stalled = self.step.measure(batch, held, live)
        if due and 0 < schedule.count < self._tuning.memory and batch.settings.coupled_decay:
            weight_decay.warn_if_dominant(batch)  # at step 0, a zero layer may block gradients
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

    def _checked(
        self, batch: Batch, gradients: Pieces, correction: Correction | None
    ) -> list[float]:
        """Check that all is finite, with one device synchronization. Returns each |g|²."""
        problem, evaluation = batch.problem, batch.evaluation
        present = [gradient for gradient in gradients if gradient is not None]
        norms = problem.parameters.shards.norms(present + (correction.moves if correction else []))
        total = evaluation.values.sum()
        if evaluation.strict is not evaluation.values:
            total += evaluation.strict.sum()
        flags = {}
        if self.sensitivity.any_unmeasured:
            flags["alarm"] = self._alarm(problem, evaluation)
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
        idle: list[int],
    ) -> Tensor | None:
        """Returns the length of each tensor's move, or None if this step stands still.

        As under Adam, the `idle` tensors, which have no gradient, stay where they are.
        """
        if self.schedule.stand_still(self.dual.tracker.undecided and escape is None):
            return None
        if correction:
            _private.add_each([moves[at] for at in correction.positions], correction.moves)
        if escape is not None:
            self.saddle.add_escape(batch.problem.parameters, moves, escape, sizes.rates)
        if batch.settings.decoupled_decay:
            weight_decay.add_decoupled(batch, moves, sizes.rates)
        for at in idle:
            moves[at].zero_()
        return self.mover.move(batch.problem, batch.view, moves, batch.settings)

    def _figures(self, sizes: Sizes, lengths: Tensor | None) -> dict[str, float]:
        return {
            "step_norm": 0.0 if lengths is None else float(lengths.norm()),
            **self.step.figures(sizes),
            "penalty": self.dual.penalty,
            "min_curvature": self.saddle.lowest,
            **self.interior.figures(),
        }
