"""The multipliers alone, around an optimizer that moves the weights by its own rule."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsosp import _private
from torchsosp._state import declare
from torchsosp.autodiff.evaluation import (
    Evaluation,
    Slopes,
    WeightSlopes,
    require_finite_derivative,
)
from torchsosp.autodiff.live.live_evaluation import Live
from torchsosp.autodiff.parameters import FlatParameters, stored
from torchsosp.autodiff.problem import Problem
from torchsosp.linalg.shards import is_distributed
from torchsosp.method import Iteration, Settings
from torchsosp.minibatch.dual.multipliers import Leverage
from torchsosp.minibatch.schedule import cost
from torchsosp.minibatch.stages import DualStages, LoopMethod, Prepared
from torchsosp.minibatch.tuning import TUNING


class _Snapshot(NamedTuple):
    param: Tensor
    rows: Any  # those of a sparse gradient, or all
    before: Tensor


class DualOnly(DualStages, LoopMethod):
    """It takes only first derivatives, and never skips or changes a step of the weights.

    So it cannot tell which constraints are free of noise, and treats all as noisy.

    Args:
        move: makes the optimizer's step.

    Attributes:
        gain: how far a step moves the weights for a unit of gradient; 0 if that is unknown.
    """

    algorithm = "DualOnly"
    _saved = declare("gain")

    def __init__(self, problem: Problem, move: Callable[[], None]) -> None:
        super().__init__(problem, TUNING)
        self.gain, self._move = 0.0, move

    def iterate(self, problem: Problem, settings: Settings) -> Iteration:
        raise NotImplementedError("closures go through the ordinary loop")

    def admit(self, problem: Problem, evaluation: Evaluation) -> None:
        self._follow(problem, evaluation)

    def prepare(self, problem: Problem, settings: Settings, live: Live) -> Prepared:
        schedule, at = self.schedule, live.shared
        if not (self.measuring and problem.layout.size):
            return Prepared()
        at.has_products = False
        with live.own.unnoticed():
            slopes: Slopes = live.own.frontier(compiled=True)[0]
            if problem.parameters.sharded and slopes.of_weights:
                slopes = WeightSlopes(at, problem.parameters)
            before, due = cost(problem.counts), schedule.due
            self._measure_constraints(problem, at, slopes)
            held = self.dual.held(problem.layout, at.weight, self.multipliers)
            slope = slopes.lagrangian(held) if due and slopes.of_weights else 0.0
        schedule.spent += cost(problem.counts) - before
        if due:
            schedule.measured()
        return Prepared(slope=slope)

    def applied(self, problem: Problem, settings: Settings, part: Evaluation) -> Tensor:
        return self._applied(problem, part, self._leverage())

    def finish(
        self,
        problem: Problem,
        settings: Settings,
        batch: Evaluation,
        prepared: Prepared,
        parts: int,
    ) -> Iteration:
        self._follow(problem, batch)
        self._check(problem, batch)
        readings = self._settled(problem, batch, parts)
        if settings.lr:
            self.schedule.follow(settings.lr)
            self._update_dual(problem, readings, self._leverage(), problem.warn_once)
        snapshots = _snapshots(problem.parameters) if prepared.slope and settings.lr else []
        self._move()
        if snapshots:
            # The rate may still be warming up, so the gain is kept for a unit of it.
            self.gain = _distance(snapshots, problem.parameters) / prepared.slope / settings.lr
        if settings.lr:
            self.schedule.end_step()
        return Iteration(batch.point, batch, {}, commit=lambda: self._figures)

    def _figures(self) -> Mapping[str, float]:
        return {"penalty": self.dual.penalty}

    def _leverage(self) -> Leverage:
        """Cap the penalty so that one step cannot overshoot the bound, which would oscillate."""
        sensitivity, schedule = self.sensitivity, self.schedule
        max_penalties = None
        if gain := self.gain * schedule.peak * max(schedule.lr_ratio, self._tuning.least_lr_ratio):
            max_penalties = sensitivity.lengths.square().mul_(gain).reciprocal_()
        return Leverage(sensitivity.units, sensitivity.highest, max_penalties)

    def _check(self, problem: Problem, batch: Evaluation) -> None:
        found = [_local(p.grad) for p in problem.parameters.tensors if p.grad is not None]
        length = _private.norms([stored(gradient) for gradient in found]).to(batch.values).sum()
        total = batch.loss + batch.values.sum() + batch.strict.sum()
        figures = [total, problem.parameters.shards.total(length), self._alarm(problem, batch)]
        values, gradients, alarm = torch.stack(figures).tolist()
        if not math.isfinite(values):
            batch.require_finite(problem.layout)
        require_finite_derivative(gradients, "gradient")
        if alarm:
            self.schedule.raise_alert()


def _local(tensor: Tensor) -> Tensor:
    return tensor.to_local() if is_distributed(tensor) else tensor  # type: ignore[attr-defined]


def _snapshots(parameters: FlatParameters) -> list[_Snapshot]:
    found = []
    for tensor in parameters.tensors:
        if (gradient := tensor.grad) is not None:
            rows = gradient.coalesce().indices()[0].unique() if gradient.is_sparse else ...
            found.append(_Snapshot(tensor, rows, _local(tensor.detach())[rows].clone()))
    return found


def _distance(snapshots: Sequence[_Snapshot], parameters: FlatParameters) -> float:
    moves = [before.sub_(_local(param.detach())[rows]) for param, rows, before in snapshots]
    square = _private.norms([stored(move) for move in moves]).to(parameters.dtype).square().sum()
    return float(parameters.shards.total(square)) ** 0.5
