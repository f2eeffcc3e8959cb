"""The cheap step for deep networks: a direction and one step size for each tensor."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from torch import Tensor

from torchsosp import _private
from torchsosp._state import declare
from torchsosp.autodiff.evaluation import Evaluation, require_finite_derivative
from torchsosp.autodiff.problem import Problem
from torchsosp.minibatch.directions.averages import Directions
from torchsosp.minibatch.directions.choice import Choice, choose, given
from torchsosp.minibatch.directions.direction import Direction
from torchsosp.minibatch.primal import projection, weight_decay
from torchsosp.minibatch.primal.mover import Mover
from torchsosp.minibatch.primal.saddles import SaddleSearch
from torchsosp.minibatch.primal.set_scaling import Interior, ScaledEvaluation
from torchsosp.minibatch.primal.sizing import Sizes, Sizing
from torchsosp.minibatch.primal.step import Batch, Figures, Gradient, Need, Prepared, Proposal, Step
from torchsosp.minibatch.primal.step_length import Subproblem
from torchsosp.minibatch.probe.exactness import Exact
from torchsosp.minibatch.probe.schedule import Schedule
from torchsosp.minibatch.tuning import Tuning

_FIRST_WAIT = 24  # just past the warm-up


class Layerwise(Step):
    """x ← x - α d for each tensor, plus any projection, escape from a saddle and weight decay.

    Attributes:
        norm: "kronecker", "diagonal", or the name of the user's direction.
        schedule: of the Hessian products.
    """

    _saved = declare("norm directions sizing schedule saddle interior mover")

    def __init__(
        self, problem: Problem, norm: str | type[Direction], subproblem: Subproblem, tuning: Tuning
    ) -> None:
        parameters = self._parameters = problem.parameters
        self._own = None if isinstance(norm, str) else norm
        self.norm = norm if isinstance(norm, str) else norm.name
        self._subproblem, self._tuning = subproblem, tuning
        self.directions = Directions(parameters, tuning)
        self.sizing = Sizing(parameters, self.directions, subproblem, tuning)
        self.schedule, self.saddle = Schedule(_FIRST_WAIT, 3, tuning), SaddleSearch(tuning)
        self.interior, self.mover = Interior(problem, tuning), Mover()
        problem.keep_edits()

    def need(self, step: int) -> Need:
        return Need.PRODUCTS if self.schedule.due(step) or self.saddle.pending else Need.GRADIENT

    def start(self, batch: Batch) -> Batch:
        self.sizing.survey(batch.evaluation)
        return batch

    def prepare(self, batch: Batch, exact: Exact | None) -> Prepared:
        problem, step = batch.problem, batch.clock.step
        allowed = batch.looping or problem.allows_products
        measuring = allowed and (self.schedule.due(step) or self.saddle.pending)
        if not (measuring or exact):
            return Prepared()
        at, prepared = self._view(batch) or batch.evaluation, Prepared()
        with self.schedule.paying(problem.counts):
            escape = self._measure(batch, at) if measuring else None
        if exact:
            sizes = self.sizing.sizes(batch)
            gains = self.sizing.gains(sizes)
            prepared = projection.prepared(batch, at, exact, sizes.reaches, gains, self._tuning)
        unforced = None
        if escape is not None and batch.looping:
            unforced = batch.evaluation.gradient(batch.held) == 0
        return prepared._replace(escape=escape, unforced=unforced)

    def propose(self, batch: Batch, prepared: Prepared, gradient: Gradient) -> Proposal:
        view, scaled = self._view(batch), gradient
        if view is not None:
            pieces = self.interior.gradients(batch.problem, view, gradient.pieces)
            energies = self._parameters.shards.norms(pieces).square().tolist()
            require_finite_derivative(sum(energies), "gradient")
            scaled = gradient._replace(pieces=pieces, energies=energies)
        if not (self.directions.names and all(self.directions.names)):
            self.directions.start(self._choices(gradient.parts * self.sizing.work))
        self.directions.reserve(batch.settings.betas)
        if not self.sizing.length.window_start:
            self.sizing.length.begin(self._parameters, batch.clock)
        solved = self._solve(batch, view, gradient, scaled)
        resting = batch.resting and prepared.escape is None

        def commit() -> Figures:
            sizes, lengths = self.sizing.sizes(batch), None
            moves = self._advance(batch, scaled, sizes)
            if not resting:
                moves = moves if solved is None else self._parameters.split(solved)
                self._complete(batch, moves, prepared, gradient, sizes)
                lengths = self.mover.move(batch.problem, view, moves, batch.settings)
                self.sizing.length.add(lengths, sizes.rates)
            self.sizing.length.watch(self._parameters, batch, self.sizing.curvatures)
            return partial(self._figures, sizes, lengths)

        return Proposal(commit, rested=resting)

    def inherit(self, earlier: Step, sources: Sequence[int | None]) -> None:
        assert isinstance(earlier, Layerwise), "the same factory made both"
        self.schedule.wait = earlier.schedule.wait
        if earlier.directions.names:
            self.directions.inherit(earlier.directions, sources)
            self.sizing.inherit(earlier.sizing, sources)

    def load_state_dict(self, state: dict[str, Any], convert: Callable[[Tensor], Tensor]) -> None:
        if state.get("norm", self.norm) != self.norm:
            raise ValueError(
                f"The checkpoint has norm={state['norm']!r}, and this optimizer {self.norm!r}. "
                "Build the optimizer as the one that saved it was built."
            )
        super().load_state_dict(state, convert)

    def _view(self, batch: Batch) -> ScaledEvaluation | None:
        """The batch in the sets' coordinates, if there are sets."""
        if not batch.problem.region:
            return None
        return self.interior.view(batch.problem, batch.evaluation, self.sizing.sizes(batch).rates)

    def _measure(self, batch: Batch, at: Evaluation) -> Tensor | None:
        """Returns a confirmed direction of negative curvature, if any."""
        problem, step, stalled = batch.problem, batch.clock.step, False
        self.directions.release()  # the products need the memory
        if self.schedule.due(step):
            stalled = self.sizing.measure(batch, at)
            # At step 0, a zero layer may block the gradients.
            if at.has_gradients and batch.settings.coupled_decay and 0 < step <= _FIRST_WAIT:
                weight_decay.warn_if_dominant(batch)
            self.schedule.done(step)
        self.saddle.pending &= at.has_products
        if not (self.saddle.pending or stalled):
            return None
        # With the penalty in it, curvature is negative only along the constraints.
        hessian = at.hessian(batch.held, stiffness=batch.stiffness(batch.held))
        return self.saddle.advance(problem, hessian, batch.settings.movable(problem))

    def _solve(
        self, batch: Batch, view: ScaledEvaluation | None, plain: Gradient, scaled: Gradient
    ) -> Tensor | None:
        """A subclass's own move, in place of the directions'."""
        return None

    def _advance(self, batch: Batch, gradient: Gradient, sizes: Sizes) -> list[Tensor]:
        directions, sharpness = self.directions, self.sizing.sharpness
        moves = directions.advance(gradient.pieces, gradient.energies)
        if directions.count == 1:
            sharpness.rms = directions.rms  # only now is the scale of `.grad` known
        if sharpness.outdated(directions.rms):
            self.schedule.hasten(batch.clock.step + 2)
        _private.multiply_each(moves, [-rate for rate in sizes.rates])
        return moves

    def _complete(
        self, batch: Batch, moves: list[Tensor], prepared: Prepared, raw: Gradient, sizes: Sizes
    ) -> None:
        """As under Adam, a tensor without a gradient stays, as does an entry masked in `.grad`."""
        for move, added, own in zip(moves, prepared.projection, raw.pieces, strict=False):
            if added is not None and own is not None:
                move.addcmul_(added, own.sign().abs_()) if batch.looping else move.add_(added)
        if (escape := prepared.escape) is not None:
            if prepared.unforced is not None:
                escape = escape * (prepared.unforced | (self._parameters.flatten(raw.pieces) != 0))
            self.saddle.add_escape(self._parameters, moves, escape, sizes.rates)
        if batch.settings.decoupled_decay:
            weight_decay.add_decoupled(batch, moves, sizes.rates)
        for move, own in zip(moves, raw.pieces, strict=True):
            if own is None:
                move.zero_()

    def _figures(self, sizes: Sizes, lengths: Tensor | None) -> dict[str, float]:
        return {
            "step_norm": 0.0 if lengths is None else float(lengths.norm()),
            **self.sizing.figures(sizes),
            "min_curvature": self.saddle.lowest,
            **self.interior.figures(),
        }

    def _entrywise(self) -> list[bool]:
        """Whitening would undo a set's scaling, which separates normal and tangent directions."""
        return [self.norm == "diagonal" or curved for curved in self.interior.structured]

    def _choices(self, work: float) -> list[Choice]:
        directions, fresh, entrywise = self.directions, self.sizing.fresh, self._entrywise()
        shapes = directions.matrix_shapes()
        if self._own is not None:
            return given(self._own, shapes, [not one for one in entrywise])
        chosen = {}
        for kind, share in ((True, 1.0), (False, self._tuning.trained_share)):
            tensors = zip(self._parameters.numels, shapes, fresh, entrywise, strict=True)
            counts = [
                numel // shape.numel() if numel and new == kind and not plain else 0
                for numel, shape, new, plain in tensors
            ]
            chosen[kind] = choose(shapes, counts, share * work, directions.half, self._tuning)
        return [chosen[bool(new)][at] for at, new in enumerate(fresh)]
