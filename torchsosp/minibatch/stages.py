"""What `SCPD` and `Constrained` share: the multipliers' stages, and the ordinary loop's calls."""

from __future__ import annotations

from abc import abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from torchsosp._state import declare, uninterrupted
from torchsosp.autodiff.evaluation import Evaluation, Slopes
from torchsosp.autodiff.live.live_evaluation import Live
from torchsosp.autodiff.problem import Problem
from torchsosp.autodiff.recording import Readings
from torchsosp.method import Iteration, Method, Settings
from torchsosp.minibatch.dual.entrywise import Tables
from torchsosp.minibatch.dual.multipliers import Dual, Leverage
from torchsosp.minibatch.dual.reach import Warn
from torchsosp.minibatch.projection import Correction
from torchsosp.minibatch.schedule import Schedule
from torchsosp.minibatch.sensitivity import Sensitivity
from torchsosp.minibatch.tuning import Tuning

_FEW_SAMPLES = 16


class DualStages(Method):
    pools_rates = True
    _saved = declare("schedule sensitivity dual")
    _tables: Tables | None = None

    def __init__(self, problem: Problem, tuning: Tuning) -> None:
        super().__init__(problem)
        like, self._tuning = problem.parameters.zeros(0), tuning
        self.schedule, self.sensitivity = Schedule(tuning), Sensitivity(like, tuning)
        self.dual = Dual(like, tuning)

    @property
    def takes_prices(self) -> bool:
        return True

    @property
    def measuring(self) -> bool:
        """Whether this step takes derivatives besides the Lagrangian's gradient."""
        return self.schedule.due or self.schedule.alert

    def inherit(self, earlier: Method, sources: list[int | None]) -> None:
        super().inherit(earlier, sources)
        assert isinstance(earlier, DualStages), "the same factory made both"
        for name in ("schedule", "sensitivity", "dual"):
            getattr(self, name).load_state_dict(getattr(earlier, name).state_dict(), lambda x: x)
        self.sensitivity.rearrange(sources)
        self.schedule.measure_now()

    def narrow(self, problem: Problem, entries: Tensor | None, updating: bool = True) -> None:
        """Until `widen`, the layout and the state have only the `index=` entries of this batch.

        They have all entries if a constraint is new, and about once in an epoch, for `Dual.watch`.
        """
        layout = problem.layout
        if not layout.indexed_spans:
            return
        self._tables = Tables(self, "multipliers")
        if entries is not None and self._tables.cover(layout):
            epoch = layout.size / len(entries)
            if not (updating and self.schedule.ends_epoch(epoch)):
                layout.narrow(entries)
        self._tables.take(layout)

    def widen(self, problem: Problem) -> None:
        if self._tables is not None:
            with uninterrupted():
                self._tables.put_back()
                self._tables = None
                problem.layout.widen()

    def _follow(self, problem: Problem, evaluation: Evaluation) -> None:
        """Make room for new constraints, and fill in the strict values that were not measured."""
        layout = problem.layout
        self.multipliers = layout.pad_multipliers(self.multipliers)
        evaluation.strict = self.dual.strict.filled(layout, evaluation.readings)
        if self.dual.follow(layout, evaluation.readings, self.multipliers):
            self.sensitivity.follow(layout)
            if self.schedule.count:
                self.schedule.restart_intervals()

    def _measure_constraints(self, problem: Problem, at: Evaluation, slopes: Slopes) -> None:
        schedule, layout, sensitivity = self.schedule, problem.layout, self.sensitivity
        tracker = self.dual.tracker
        if schedule.stood_still:
            tracker.test(layout, at.strict, at.weight)
        if schedule.due or (
            schedule.alert and sensitivity.awaited(layout, tracker.mean, at.weight)
        ):
            sensitivity.measure(problem, at, slopes, self.multipliers, tracker.mean_square)
        if sensitivity.all_seen(at.weight):
            schedule.alert_until = 0

    def refine(self, problem: Problem, live: Live, parts: int) -> None:
        """Measure on later microbatches too: a sample or two understate a rate's gradient."""
        at = live.shared
        if problem.parameters.sharded or at.sums is None:
            return
        if parts <= _FEW_SAMPLES and (parts - 1) * problem.pool.samples(at.sums) < _FEW_SAMPLES:
            at.has_products, squares = False, self.dual.tracker.mean_square
            with live.own.unnoticed():
                slopes = live.own.frontier(compiled=True)[0]
                self.sensitivity.measure(problem, at, slopes, self.multipliers, squares, 1 / parts)

    def _applied(self, problem: Problem, at: Evaluation, leverage: Leverage) -> Tensor:
        steps = self.schedule.count
        return self.dual.applied(problem.layout, at.readings, self.multipliers, leverage, steps)

    def _alarm(self, problem: Problem, evaluation: Evaluation) -> Tensor:
        """Positive if an entry has become violated whose unit is only a guess."""
        if not self.sensitivity.any_unmeasured:
            return torch.zeros_like(evaluation.loss)
        return self.sensitivity.alarm(problem.layout, self.dual.tracker.mean, evaluation.weight)

    @staticmethod
    def _settled(problem: Problem, batch: Evaluation, parts: int) -> Readings:
        """What drives the multipliers. The batch's rates become those of its pooled counts."""
        if batch.sums is None:
            return batch.readings
        batch.strict, batch.weight, driving = problem.pool.settle(
            problem.layout, batch.sums, parts, batch.strict, batch.weight
        )
        return Readings(batch.values, driving, batch.weight)

    def _update_dual(
        self, problem: Problem, readings: Readings, leverage: Leverage, warn: Warn
    ) -> None:
        layout, schedule = problem.layout, self.schedule
        new = self.dual.update(layout, readings, self.multipliers, leverage, schedule)
        self.multipliers = self.dual.watch(layout, readings.weight, new, leverage, schedule, warn)


class Prepared(NamedTuple):
    """What a step needs from the graph of its batch's first part."""

    correction: Correction | None = None
    escape: Tensor | None = None
    unforced: Tensor | None = None  # with `escape`: the entries whose true gradient is zero
    slope: float = 0.0  # the length of the Lagrangian's gradient, if it was measured
    measured: bool = False


class LoopMethod(Method):
    """`admit`, `prepare` and `applied` come before a backward pass, and `finish` after the last."""

    @property
    @abstractmethod
    def measuring(self) -> bool: ...

    @abstractmethod
    def narrow(self, problem: Problem, entries: Tensor | None, updating: bool = True) -> None:
        """Before `admit`, and if `updating` before `finish`."""

    @abstractmethod
    def admit(self, problem: Problem, evaluation: Evaluation) -> None:
        """Look at one part of the batch."""

    @abstractmethod
    def prepare(self, problem: Problem, settings: Settings, live: Live) -> Prepared:
        """Measure what is due, on the first part."""

    @abstractmethod
    def refine(self, problem: Problem, live: Live, parts: int) -> None:
        """On a later part, if the first was measured. It is the last of so many `parts`."""

    @abstractmethod
    def applied(self, problem: Problem, settings: Settings, part: Evaluation) -> Tensor:
        """The multipliers in this part's Lagrangian."""

    @abstractmethod
    def finish(
        self,
        problem: Problem,
        settings: Settings,
        batch: Evaluation,
        prepared: Prepared,
        parts: int,
    ) -> Iteration:
        """Step on `.grad` as it stands."""
