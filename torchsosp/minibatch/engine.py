"""The one sequence of a minibatch step: read, probe, dual, gradient, propose, commit."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import nullcontext, suppress
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchsosp._state import declare, rollback_on_error, uninterrupted
from torchsosp.autodiff.evaluation import (
    Depth,
    Evaluation,
    Slopes,
    require_finite_derivative,
)
from torchsosp.autodiff.live.live_evaluation import Live
from torchsosp.autodiff.parameters import Pieces
from torchsosp.autodiff.problem import Problem
from torchsosp.autodiff.switches import PLAIN_ATTENTION
from torchsosp.constraints.checks import run_checks
from torchsosp.errors import NonFiniteError
from torchsosp.linalg import Matvec
from torchsosp.method import Iteration, Method, Settings
from torchsosp.minibatch.clock import Clock
from torchsosp.minibatch.dual import rule
from torchsosp.minibatch.dual.controller import Controller
from torchsosp.minibatch.entrywise import Tables
from torchsosp.minibatch.primal import weight_decay
from torchsosp.minibatch.primal.step import Batch, Figures, Gradient, Need, Prepared, Step
from torchsosp.minibatch.probe import access
from torchsosp.minibatch.probe.exactness import Exact, Exactness
from torchsosp.minibatch.probe.gauge import Gauge, Measured
from torchsosp.minibatch.tuning import Tuning

_FEW_SAMPLES = 16


class Probed(NamedTuple):
    """What was taken from the graph of a batch's first part."""

    prepared: Prepared = Prepared()
    measured: Measured | None = None  # of the units


class Engine(Method):
    """`iterate` runs the sequence on a closure. The ordinary loop runs it in two halves.

    `pause` is the half before the user's backward pass, and `resume` the half after it. All three
    only replace state, so a failure can be rolled back. The weights change in the `commit` of the
    `Iteration` that they return.
    """

    pools_rates = True
    _saved = declare("clock gauge exactness controller step")
    _tables: Tables | None = None
    _failing_since: int | None = None  # the step from which no measurement has been finite

    def __init__(self, problem: Problem, step: Callable[[Problem], Step], tuning: Tuning) -> None:
        super().__init__(problem)
        like, self._tuning = problem.parameters.zeros(0), tuning
        self.clock, self.step = Clock(), step(problem)
        self.gauge, self.exactness = Gauge(like, tuning), Exactness(like, tuning)
        self.controller = Controller(like, tuning)

    @property
    def algorithm(self) -> str:  # type: ignore[override]
        return "DualOnly" if self.step.foreign else "MinibatchMethod"

    @property
    def takes_prices(self) -> bool:
        return True

    @property
    def needs_products(self) -> bool:
        return self.gauge.due(self.clock.step) or self.step.need(self.clock.step) == Need.PRODUCTS

    @property
    def needs_trials(self) -> bool:
        return self.step.need(self.clock.step) >= Need.TRIALS

    def iterate(self, problem: Problem, settings: Settings) -> Iteration:
        # Only a measurement gets through fused attention.
        with PLAIN_ATTENTION.held() if self.step.takes_products else nullcontext():
            return self._iterate(problem, settings)

    def _iterate(self, problem: Problem, settings: Settings) -> Iteration:
        at = problem.evaluate_batch(partial(self.narrow, problem))
        batch = self.step.start(self._read(problem, settings, at, looping=False))
        if self._idle(batch):
            return _stay(batch)
        shown, at, self.multipliers = at, batch.evaluation, batch.multipliers
        self.controller.fill(at)
        probed = self._probe_first_part(batch, at) or Probed()
        iteration = self._finish(batch, probed.prepared, 1, self._applied(batch))
        return iteration._replace(evaluation=shown)

    def pause(
        self, problem: Problem, settings: Settings, live: Live, probed: Probed | None, parts: int
    ) -> tuple[Tensor, Probed | None]:
        """On the last of so many `parts` of a batch. Returns its y, and what `resume` needs.

        `probed` is what this returned for the earlier parts.
        """
        batch = self.step.start(self._read(problem, settings, live.shared, looping=True))
        if probed is not None:
            with suppress(NonFiniteError):  # the first part's measurement stands
                probed = self._probe_later_part(batch, live, probed, parts)
        elif not self._idle(batch):
            probed = self._probe_first_part(batch, live)
        return self._applied(batch), probed

    def resume(
        self, problem: Problem, settings: Settings, at: Evaluation, probed: Probed, parts: int
    ) -> Iteration:
        """Step on `.grad` as it stands. `at` has the values of the whole batch."""
        batch = self._read(problem, settings, at, looping=True)
        return _stay(batch) if self._idle(batch) else self._finish(batch, probed.prepared, parts)

    def inherit(self, earlier: Method, sources: list[int | None]) -> None:
        super().inherit(earlier, sources)
        assert isinstance(earlier, Engine), "the same factory made both"
        for name in ("gauge", "exactness", "controller"):
            getattr(self, name).load_state_dict(getattr(earlier, name).state_dict(), lambda x: x)
        self.clock = earlier.clock
        self.gauge.restart(self.clock.step)
        self.step.inherit(earlier.step, sources)

    def narrow(self, problem: Problem, entries: Tensor | None) -> None:
        """Until `widen`, the layout and the state have only the `index=` entries of this batch."""
        if not problem.layout.indexed_spans:
            return
        places = [(self, "multipliers"), (self.gauge, "units"), (self.exactness, "verdicts")]
        self._tables = Tables(places + [(self.controller, x) for x in ("dual", "offsets", "reach")])
        if entries is not None and self._tables.cover(problem.layout):
            problem.layout.narrow(entries)
        self._tables.take(problem.layout)

    def widen(self, problem: Problem) -> None:
        if self._tables is not None:
            with uninterrupted():
                self._tables.put_back()
                self._tables = None
                problem.layout.widen()

    def _read(self, problem: Problem, settings: Settings, at: Evaluation, looping: bool) -> Batch:
        layout, clock = problem.layout, self.clock.at(settings.lr)
        self.multipliers = layout.pad_multipliers(self.multipliers)
        if len(self.controller.dual.value) < layout.size:
            self.controller.follow(layout)
            self.gauge.follow(layout, clock.step)
            self.exactness.follow(layout, clock.step)
            self.exactness.undecided &= not self.step.foreign
        self.controller.fill(at)
        stiffness, resting = (
            partial(self._stiffness, problem),
            self.exactness.wants_rest(clock.step),
        )
        return Batch(problem, settings, clock, at, self.multipliers, stiffness, looping, resting)

    def _idle(self, batch: Batch) -> bool:
        return not (batch.clock.lr or self.step.foreign)

    def _probe(self, batch: Batch, slopes: Slopes | None) -> Probed:
        """All derivatives besides the gradient. Without `slopes`, the units are not measured."""
        measured = None
        if slopes is not None and self.gauge.due(batch.clock.step):
            measured = self.gauge.measure(batch, slopes, self.controller)
            slopes.release()
        if not batch.evaluation.has_gradients:
            self.exactness.give_up()
        exact = self._exact(batch) if self.exactness.violated else None
        return Probed(self.step.prepare(batch, exact), measured)

    def _probe_first_part(self, batch: Batch, source: Live | Evaluation) -> Probed | None:
        """None if a gradient was not finite. Then `GradScaler` skips the step, or it raises."""
        due = self.needs_products and (batch.looping or batch.problem.allows_products)
        if not (due or self.exactness.violated):
            return self._probe(batch, None)
        if due:  # or bad data would pass for a measurement that failed
            run_checks(batch.evaluation.checks)

        def probe(slopes: Slopes) -> Probed:
            with rollback_on_error(self):
                return self._probe(batch, slopes if due else None)

        depth = Depth.PRODUCTS if due else Depth.GRADIENTS
        if self.step.foreign and batch.looping:
            depth = Depth.SLOPES
        # If the step went through all the same, then the batch was not at fault.
        step, since = batch.clock.step, self._failing_since
        try:
            probed = access.measured(batch.problem, source, depth, probe, since not in (None, step))
        except NonFiniteError:
            self._failing_since = step
            return None
        self._failing_since = None
        return probed

    def _probe_later_part(self, batch: Batch, live: Live, probed: Probed, parts: int) -> Probed:
        """A sample or two understate a rate's gradient, so the next parts are measured too."""
        problem, sums = batch.problem, batch.evaluation.sums
        if probed.measured is None or sums is None or problem.parameters.sharded:
            return probed
        if parts > _FEW_SAMPLES or (parts - 1) * problem.pool.samples(sums) >= _FEW_SAMPLES:
            return probed
        refine = partial(self.gauge.refine, batch, self.controller, probed.measured, parts)
        return probed._replace(measured=access.measured(problem, live, Depth.SLOPES, refine))

    def _exact(self, batch: Batch) -> Exact | None:
        dual, lost = self.controller.dual, self.controller.reach.lost
        return self.exactness.targets(
            batch.problem.layout, dual, self.gauge.units, lost, batch.clock
        )

    def _applied(self, batch: Batch) -> Tensor:
        layout, dual, units = batch.problem.layout, self.controller.dual, self.gauge.units
        return rule.applied(layout, dual, self.multipliers, units, batch.evaluation.readings)

    def _stiffness(self, problem: Problem, multipliers: Tensor) -> Matvec:
        layout = problem.layout
        return rule.stiffness(layout, self.controller.dual, multipliers, self.gauge.units)

    def _finish(
        self, batch: Batch, prepared: Prepared, parts: int, applied: Tensor | None = None
    ) -> Iteration:
        """`applied` is y, if the backward pass is still to be made."""
        problem, at, clock = batch.problem, batch.evaluation, batch.clock
        controller, gauge, layout = self.controller, self.gauge, problem.layout
        if self.exactness.stood_still:
            controller.expect_smaller(self.exactness.test(layout, at, controller.dual, clock.step))
        self.multipliers = controller.update(
            problem,
            at,
            parts,
            self.multipliers,
            gauge.units,
            self._exact(batch),
            prepared.forces,
            clock,
        )
        pieces = self._gradient(batch, applied)
        gradient = Gradient(pieces, self._checked(batch, pieces), parts, applied)
        if layout.indexed_spans or clock.step % self._tuning.memory == 0:
            controller.watch(problem, self.multipliers, gauge.units, clock)
        proposal = self.step.propose(
            batch._replace(multipliers=self.multipliers), prepared, gradient
        )
        if proposal.multipliers is not None:
            self.multipliers = self.multipliers.where(controller.reach.lost, proposal.multipliers)
        self.clock = clock.ticked()
        self.exactness.note(at, proposal.rested)
        penalties = partial(
            rule.penalties, layout, controller.dual.scale, self.multipliers, gauge.units
        )

        def commit() -> Figures:
            return partial(_figures, penalties, proposal.commit())

        return Iteration(at.point, at, {}, commit=commit)

    def _gradient(self, batch: Batch, applied: Tensor | None) -> Pieces:
        parameters = batch.problem.parameters
        if not self.step.takes_gradient:
            return []
        if self.step.foreign:
            return parameters.stored_gradients()
        if applied is None:
            return weight_decay.coupled(batch, parameters.gradients())
        last = self.step.need(batch.clock.step) < Need.PRODUCTS
        return batch.evaluation.by_parameter(parameters, applied, last=last)

    def _checked(self, batch: Batch, pieces: Pieces) -> list[float]:
        """Check that all is finite, and return each |g|². It is the one wait for the device.

        So it also fetches what the probes need to know for the next step.
        """
        problem, at, step = batch.problem, batch.evaluation, batch.clock.step + 1
        layout, exactness = problem.layout, self.exactness
        total = at.values.sum() if at.strict is at.values else at.values.sum() + at.strict.sum()
        demand = self.gauge.demand(layout, self.controller, self.multipliers, step)
        scalars = [at.loss + total, demand.to(total).dot(at.weight)]
        if exactness.blocks:
            scalars.append(layout.excess(at.strict).abs().mul_(exactness.verdicts.exact).sum())
        present = [piece for piece in pieces if piece is not None]
        norms = [problem.parameters.shards.norms(present).to(total)] if present else []
        found = run_checks(at.checks, torch.cat([torch.stack(scalars), *norms]))
        (values, demanded, *excess), lengths = found[: len(scalars)], found[len(scalars) :]
        if not math.isfinite(values):
            at.require_finite(layout)
        require_finite_derivative(sum(lengths), "gradient")
        exactness.violated = any(excess)
        if demanded:
            self.gauge.request(step)
        each = iter(lengths)
        return [0.0 if piece is None else next(each) ** 2 for piece in pieces]


def _figures(penalties: Callable[[], Tensor], own: Figures) -> dict[str, float]:
    each = penalties()
    return {"penalty": float(each.max()) if len(each) else 0.0, **own()}


def _stay(batch: Batch) -> Iteration:
    batch.evaluation.require_finite(batch.problem.layout)
    return Iteration(batch.evaluation.point, batch.evaluation, {"step_size": 0.0})
