"""When a minibatch step is a Gauss-Newton step."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import torch

from torchsosp._state import declare
from torchsosp.autodiff.problem import Problem
from torchsosp.autodiff.row_block import TooLargeError
from torchsosp.autodiff.switches import FULL_ACCURACY
from torchsosp.minibatch.primal.layerwise import Layerwise
from torchsosp.minibatch.primal.race import Race, Runner
from torchsosp.minibatch.primal.step import Batch, Figures, Gradient, Need, Prepared, Proposal, Step
from torchsosp.minibatch.probe.exactness import Exact
from torchsosp.residuals.gauss_newton import Coordinates, GaussNewton, Outcome
from torchsosp.residuals.limits import TOO_LARGE, obstacle
from torchsosp.residuals.tuning import TUNING

_FIRST_STEP_SIZE = 0.01  # scales the sets' coordinates until a step has been made
_ANOTHER_BATCH = (
    "each call of the closure gives another batch, so trial points cannot be compared. Draw the "
    "batch outside the closure, or with torch's global generator"
)
_CONTRADICTED = (
    "New points keep contradicting the fit, so the solution may be wrong where the loss looks "
    "small. Many batches miss the few points that matter most, as on a sharp front. Draw more "
    "points where the residual is large, as Collocation does, or use larger batches."
)
_NEEDS_CLOSURE = (
    "The loss has a mean_square(), but Gauss-Newton steps evaluate trial points, so they need "
    "step(closure) with a closure that only returns the loss. After constrain(), training goes on "
    "with the layerwise step, which finds far fewer digits. If that is what you want, pass "
    "subsolver='layerwise'."
)


class ResidualSteps(Step):
    """Gauss-Newton steps where the loss declares residuals, and otherwise the `plain` step.

    With subsolver="auto", they first have to win a `Race`. Meanwhile the engine's sequence serves
    the plain step, on that runner's own weights and multipliers.

    Attributes:
        expected: whether the next step should be ready to evaluate trial points.
        alone: whether the last step was one of these, with no plain step beside it.
        over: whether there are no more of them in this run.
        checked: whether the closure is known to give the same batch when called again.
        step_size: the root mean square of the last move's entries.
    """

    _saved = declare("plain solver race expected alone over checked step_size")
    _outcome: Outcome | None = None  # between `start` and `propose`

    def __init__(self, plain: Layerwise, subsolver: str) -> None:
        self.plain, self._subsolver = plain, subsolver
        self.solver, self.race = GaussNewton(), Race()
        self.expected = self.alone = self.over = self.checked = False
        self.step_size = _FIRST_STEP_SIZE

    @property
    def takes_gradient(self) -> bool:
        return not self.alone

    @property
    def takes_products(self) -> bool:
        return self.plain.takes_products

    def need(self, step: int) -> Need:
        own = Need.TRIALS if self.expected else Need.GRADIENT
        return own if self.alone else max(own, self.plain.need(step))

    def start(self, batch: Batch) -> Batch:
        problem = batch.problem
        self.expected = self.alone = False
        if batch.looping and self._subsolver in ("gauss-newton", "krylov"):
            problem.warn_once(
                f"subsolver={self._subsolver!r} evaluates trial points, so it needs step(closure). "
                "After constrain(), training goes on with the layerwise step."
            )
        # A walk over the graph takes time, so it is made at doubling intervals.
        due = batch.looping and self._subsolver == "auto" and batch.clock.step.bit_count() <= 1
        if due and batch.evaluation.has_uncollected_residuals():
            problem.warn_once(_NEEDS_CLOSURE)
        runner = self._run(batch) if not batch.looping and self._applies(batch) else None
        problem.full_precision = self.expected and not self.over
        if runner is None:
            return self.plain.start(batch)
        problem.parameters.write(runner.evaluation.point)
        batch = batch._replace(evaluation=runner.evaluation, multipliers=runner.multipliers)
        return batch if self.alone else self.plain.start(batch)

    def prepare(self, batch: Batch, exact: Exact | None) -> Prepared:
        return Prepared() if self.alone else self.plain.prepare(batch, exact)

    def propose(self, batch: Batch, prepared: Prepared, gradient: Gradient) -> Proposal:
        outcome, self._outcome = self._outcome, None
        if outcome is None:
            return self.plain.propose(batch, prepared, gradient)
        parameters, race, fitted = batch.problem.parameters, self.race, outcome.evaluation.point
        plain = None if self.alone else self.plain.propose(batch, prepared, gradient)
        plain_shown, start = plain is not None and race.plain_shown, self._shown

        def commit() -> Figures:
            written = fitted
            figures: Figures = outcome.figures.copy
            if plain is not None:
                parameters.write(batch.evaluation.point)
                plain_figures, hidden, multipliers = (
                    plain.commit(),
                    parameters.read(),
                    batch.multipliers,
                )
                if plain_shown:
                    written, hidden = hidden, written
                    figures, multipliers = plain_figures, outcome.multipliers
                race.forget() if self.over else race.keep(written, hidden, multipliers)
            parameters.write(written)
            return lambda: {**figures(), "step_norm": float(torch.dist(written, start))}

        multipliers = None if plain_shown else outcome.multipliers
        return Proposal(commit, multipliers, rested=plain is not None and plain.rested)

    def inherit(self, earlier: Step, sources: Sequence[int | None]) -> None:
        assert isinstance(earlier, ResidualSteps), "the same factory made both"
        self.plain.inherit(earlier.plain, sources)

    def _applies(self, batch: Batch) -> bool:
        problem, at, insisting = batch.problem, batch.evaluation, self._subsolver == "gauss-newton"
        if self.over or not (insisting or (at.residual_count and self._subsolver == "auto")):
            return False
        reason: str | None = "the closure's loss has no term from mean_square()"
        if at.residual_count:
            reason = obstacle(problem, batch.settings, at)
        if reason:
            _say(problem, reason)
        self.expected = not reason
        return self.expected and bool(batch.clock.lr and problem.allows_trials)

    @FULL_ACCURACY.held()
    def _run(self, batch: Batch) -> Runner | None:
        """Find the Gauss-Newton step. Returns the runner that the sequence goes on with."""
        problem, racing = batch.problem, self._subsolver == "auto" and not self.race.won
        # Until the closure has shown its residuals, it is called with the user's precision.
        at = batch.evaluation if problem.full_precision else problem.evaluate()
        if not (self.checked or problem.is_repeatable(at)):
            self.expected = False
            self._give_up(problem, _ANOTHER_BATCH)
            return None
        shown = Runner(at, batch.multipliers)
        newton, plain = self.race.runners(problem, shown) if racing else (shown, shown)
        try:
            outcome = self._step(batch, newton)
        except TooLargeError:
            self._give_up(problem, TOO_LARGE)
            return plain
        if outcome is None:
            return shown
        size = shown.evaluation.residual_count * problem.parameters.size
        if racing and outcome.slow and size > TUNING.slow_numbers:
            self._give_up(problem, "that does not pay at this size")
            return plain
        if racing:
            self.over = self.race.judge(outcome.lead(plain.evaluation), outcome.is_noise)
        if self.solver.coverage.contradicted and not (racing and self.race.plain_shown):
            problem.warn_once(_CONTRADICTED)
        self._outcome, self._shown = outcome, shown.evaluation.point
        if racing and not self.race.won:
            return plain
        self.alone = True
        self.race.forget()
        return shown

    def _give_up(self, problem: Problem, reason: str) -> None:
        self.over = True
        self.race.forget()
        _say(problem, reason)

    def _step(self, batch: Batch, runner: Runner) -> Outcome | None:
        problem, settings, at = batch.problem, batch.settings, runner.evaluation
        movable, rates = settings.movable(problem), [self.step_size] * len(settings.rates)
        view = self.plain.interior.view(problem, at, rates, barrier=False)
        coordinates = (
            Coordinates(view.pull, partial(view.advanced, movable=movable)) if view else None
        )
        peak = batch.clock.peak
        outcome = self.solver.step(problem, settings, peak, at, runner.multipliers, coordinates)
        if outcome is None:
            return None
        self.checked = outcome.decrease > 0
        move = outcome.evaluation.point - at.point
        self.step_size = float(move.square().mean().sqrt()) or self.step_size
        return outcome._replace(figures={**outcome.figures, "step_size": self.step_size})


def _say(problem: Problem, reason: str) -> None:
    problem.warn_once(
        f"There are no Gauss-Newton steps, as {reason}. Training goes on with the layerwise step."
    )
