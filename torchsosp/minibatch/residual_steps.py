"""When a minibatch step is a Gauss-Newton step."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial

import torch
from torch import Tensor

from torchsosp._state import Stateful, declare
from torchsosp.autodiff.evaluation import Evaluation
from torchsosp.autodiff.problem import Problem
from torchsosp.autodiff.row_block import TooLargeError
from torchsosp.method import Iteration, Settings
from torchsosp.minibatch.race import Race, Runner
from torchsosp.minibatch.set_scaling import Interior
from torchsosp.residuals.gauss_newton import Coordinates, GaussNewton, Outcome
from torchsosp.residuals.limits import TOO_LARGE, obstacle
from torchsosp.residuals.tuning import TUNING

Stepped = tuple[Iteration, Tensor]  # with the new multipliers

_FIRST_STEP_SIZE = 0.01  # scales the sets' coordinates until a step has been made
_ANOTHER_BATCH = (
    "each call of the closure gives another batch, so trial points cannot be compared. Draw the "
    "batch outside the closure, or with torch's global generator"
)


class ResidualSteps(Stateful):
    """With subsolver="auto", they first have to win a `Race`.

    Attributes:
        expected: whether the next step should be ready to evaluate trial points.
        alone: whether the last step was one of these, with no layerwise step beside it.
        over: whether there are no more of them in this run.
        checked: whether the closure is known to give the same batch when called again.
        step_size: the root mean square of the last move's entries.
    """

    _saved = declare("solver race expected alone over checked step_size")

    def __init__(self, subsolver: str) -> None:
        self._wanted, self._insisting = subsolver in ("auto", "gauss-newton"), subsolver != "auto"
        self.solver, self.race = GaussNewton(), Race()
        self.expected = self.alone = self.over = self.checked = False
        self.step_size = _FIRST_STEP_SIZE

    @property
    def hides_plain_step(self) -> bool:
        return self.expected and not self.race.plain_shown

    def applies(self, problem: Problem, settings: Settings, at: Evaluation) -> bool:
        self.expected = self.alone = False
        if not self._wanted or self.over or not (at.residual_count or self._insisting):
            return False
        reason = obstacle(problem, settings, at) if at.residual_count else None
        if self._insisting and not at.residual_count:
            reason = "the closure's loss has no term from mean_square()"
        ready = bool(at.residual_count and settings.lr and problem.allows_trials)
        if ready and not (reason or self.checked or problem.is_repeatable(at)):
            self.over, reason = True, _ANOTHER_BATCH
        if reason:
            _say(problem, reason)
        self.expected = bool(at.residual_count) and not reason
        return self.expected and ready

    def iterate(
        self,
        problem: Problem,
        settings: Settings,
        shown: Runner,
        interior: Interior,
        plain_step: Callable[[Runner], Stepped],
    ) -> Stepped:
        racing = not (self._insisting or self.race.won)
        newton, plain = self.race.runners(problem, shown) if racing else (shown, shown)
        try:
            outcome = self._step(problem, settings, newton, interior)
        except TooLargeError:
            self._give_up(problem, TOO_LARGE)
            return plain_step(plain)
        if outcome is None:
            return plain_step(shown)
        size = shown.evaluation.residual_count * problem.parameters.size
        if racing and outcome.slow and size > TUNING.slow_numbers:
            self._give_up(problem, "that does not pay at this size")
            return plain_step(plain)
        if racing:
            self.over = self.race.judge(outcome.lead(plain.evaluation), outcome.is_noise)
        if racing and not self.race.won:
            return self._raced(problem, shown, outcome, plain, *plain_step(plain))
        self.alone = True
        self.race.forget()
        end = outcome.evaluation.point
        return Iteration(end, shown.evaluation, outcome.figures), outcome.multipliers

    def _give_up(self, problem: Problem, reason: str) -> None:
        self.over = True
        self.race.forget()
        _say(problem, reason)

    def _step(
        self, problem: Problem, settings: Settings, runner: Runner, interior: Interior
    ) -> Outcome | None:
        at, movable = runner.evaluation, settings.movable(problem)
        view = interior.view(problem, at, [self.step_size] * len(settings.rates), barrier=False)
        coordinates = (
            Coordinates(view.pull, partial(view.advanced, movable=movable)) if view else None
        )
        outcome = self.solver.step(problem, settings, at, runner.multipliers, coordinates)
        if outcome is None:
            return None
        self.checked = outcome.decrease > 0
        move = outcome.evaluation.point - at.point
        self.step_size = float(move.square().mean().sqrt()) or self.step_size
        return outcome._replace(figures={**outcome.figures, "step_size": self.step_size})

    def _raced(
        self,
        problem: Problem,
        shown: Runner,
        outcome: Outcome,
        plain: Runner,
        iteration: Iteration,
        multipliers: Tensor,
    ) -> Stepped:
        parameters, race, start = problem.parameters, self.race, shown.evaluation.point
        order = slice(None, None, -1 if race.plain_shown else 1)
        shown_multipliers, hidden_multipliers = (outcome.multipliers, multipliers)[order]
        origin, fitted, own_figures = (
            plain.evaluation.point,
            outcome.evaluation.point,
            outcome.figures,
        )

        def commit() -> Callable[[], Mapping[str, float]]:
            assert iteration.commit is not None, "lr is not 0"
            parameters.write(origin)
            plain_figures = iteration.commit()
            written, hidden = (fitted, parameters.read())[order]
            parameters.write(written)
            race.forget() if self.over else race.keep(written, hidden, hidden_multipliers)
            figures = plain_figures if race.plain_shown else own_figures.copy
            return lambda: {**figures(), "step_norm": float(torch.dist(written, start))}

        return Iteration(start, shown.evaluation, {}, commit=commit), shown_multipliers


def _say(problem: Problem, reason: str) -> None:
    problem.warn_once(
        f"There are no Gauss-Newton steps, as {reason}. Training goes on with the layerwise step."
    )
