"""A closure and its constraints as a function of one flat vector."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import torch
from torch import Tensor

from torchsosp._state import Stateful
from torchsosp.autodiff import graph
from torchsosp.autodiff.evaluation import Counts, Evaluation, GraphEvaluation
from torchsosp.autodiff.parameters import FlatParameters
from torchsosp.autodiff.recording import Outside, Recording
from torchsosp.constraints.layout import Layout
from torchsosp.constraints.modules import Call, Constraint, listening, needs_no_arguments
from torchsosp.errors import NonFiniteError
from torchsosp.sets.base import ParameterSet
from torchsosp.sets.region import Region

Closure = Callable[[], Any]
Restriction = Constraint | ParameterSet


def listed_restrictions(
    given: Iterable[Restriction] | Restriction, params: Sequence[Tensor]
) -> list[Restriction]:
    listed = [given] if isinstance(given, Restriction) else list(given)
    known = {id(param) for param in params}
    for one in listed:
        if not isinstance(one, Restriction):
            raise TypeError(
                f"A {type(one).__name__} is not a constraint or a set: wrap a function in Equality "
                "or Inequality."
            )
        if isinstance(one, ParameterSet) and id(one.parameter) not in known:
            raise ValueError(
                f"The tensor of {one!r} is not among the parameters. Give the set the parameter "
                "itself, not a slice, a copy or its .data."
            )
    return listed


class Problem(Stateful):
    """Evaluates the closure that `using` has set, and draws the optimizer's random numbers.

    If `strictly_feasible`, the loss is only computed where all constraints hold strictly.
    """

    def __init__(
        self,
        parameters: FlatParameters,
        restrictions: Sequence[Restriction],
        seed: int,
        strictly_feasible: bool = False,
    ) -> None:
        constraints = [one for one in restrictions if isinstance(one, Constraint)]
        sets = [one for one in restrictions if isinstance(one, ParameterSet)]
        self._restrictions, self._strictly_feasible = restrictions, strictly_feasible
        self._without_loss = False
        self._region = Region(parameters.params, sets, parameters.zeros(0))
        self.layout = Layout(constraints, parameters.device)
        self.seed = seed
        self.draws = 0
        self.counts = Counts()
        self._parameters = parameters
        self._automatic = [i for i, c in enumerate(constraints) if needs_no_arguments(c)]
        self._closure: Closure | None = None
        self._hessian_closure: Closure | None = None
        self._remembers = False
        self._latest: Evaluation | None = None
        self._weight_decay: Sequence[float] = ()
        self._start: Tensor | None = None
        self._warned: set[str] = set()

    @property
    def parameters(self) -> FlatParameters:
        return self._parameters

    @property
    def region(self) -> Region:
        return self._region

    @property
    def strictly_feasible(self) -> bool:
        return self._strictly_feasible

    @contextmanager
    def constraints_only(self) -> Iterator[None]:
        """Evaluations stop the closure once it has called the constraints, and have a loss of 0."""
        remembers, self._remembers, self._latest = self._remembers, False, None
        self._without_loss = True
        try:
            yield
        finally:
            self._without_loss, self._remembers = False, remembers

    def enter(self, point: Tensor) -> Tensor:
        """`point` if it is strictly inside the sets. Otherwise move the parameters just inside."""
        outside = self._region.outside(point)
        if outside:
            point = self._region.entered(point)
            names = "; ".join(repr(piece.sets) for piece in outside)
            self.warn_once(f"The parameters were not strictly inside {names}: moved just inside.")
            self._parameters.write(point)
        return point

    def over(self, parameters: FlatParameters) -> Problem:
        """The same constraints, counts and random stream for other parameters."""
        other = Problem(parameters, self._restrictions, self.seed, self._strictly_feasible)
        other.load_state_dict(self.state_dict(), lambda tensor: tensor)
        return other

    @contextmanager
    def using(
        self, closure: Any, weight_decay: Sequence[float] = (), hessian_closure: Any = None
    ) -> Iterator[Tensor]:
        """Yields the current point, and puts the parameters back there if the block raises."""
        if not callable(closure):
            raise TypeError(
                "A closure is required: a function without arguments that computes the loss and "
                f"returns it, as in optimizer.step(closure). Got {type(closure).__name__}."
            )
        start = self._parameters.read()
        self._closure, self._hessian_closure = closure, hessian_closure
        self._weight_decay = weight_decay
        try:
            with torch.no_grad():
                self._start = self.enter(start)
                yield self._start
        except BaseException:
            self._parameters.write(start, force=True)
            raise
        finally:
            self._closure = self._hessian_closure = self._start = None

    @contextmanager
    def remembering(self) -> Iterator[None]:
        """While the closure is known not to change, a step begins with the last one's trial."""
        self._remembers = True
        try:
            yield
        finally:
            self._remembers, self._latest = False, None

    def evaluate(self, point: Tensor | None = None) -> Evaluation:
        """At `point`, by default the one where the step began. Raises `NonFiniteError`."""
        point = self._start if point is None else self._parameters.rounded(point)
        assert point is not None, "only inside `using`"
        if self._latest is not None and torch.equal(self._latest.point, point):
            return self._latest
        self._latest = None
        evaluation = self._finite(self._call(self._closure, point))
        self._latest = evaluation if self._remembers else None
        return evaluation

    def evaluate_hessian_batch(self) -> Evaluation | None:
        """The second closure, if the step was given one, where the step began."""
        if self._hessian_closure is None or self._start is None:
            return None
        return self._finite(self._call(self._hessian_closure, self._start))

    def trial(self, point: Tensor) -> Evaluation | None:
        """None if the closure is not defined at `point`, or may not be called there."""
        if self._region and self._region.outside(self._parameters.rounded(point)):
            return None
        try:
            return self.evaluate(point)
        except (NonFiniteError, Outside, torch.linalg.LinAlgError):
            return None

    def random(self, size: int) -> Tensor:
        """Standard normal numbers that leave torch's global generator alone."""
        self.draws += 1
        generator = torch.Generator(self._parameters.device)
        generator.manual_seed((self.seed * 1_000_003 + self.draws) % 2**63)
        return self._parameters.zeros(size).normal_(generator=generator)

    def warn_once(self, message: str) -> None:
        if message not in self._warned:
            self._warned = self._warned | {message}
            warnings.warn(message, stacklevel=2)

    def warn_of_unseen(self) -> None:
        for name in self.layout.unseen():
            self.warn_once(
                f"Constraint {name!r} has never been seen, so it is not enforced. Call it inside "
                "the closure, or give it a function that takes no arguments."
            )

    def _call(self, closure: Closure | None, point: Tensor) -> Evaluation:
        assert closure is not None, "only inside `using`"
        self._parameters.write(point)
        self.counts.closure_calls += 1
        guarded = self._strictly_feasible and not self._without_loss
        if guarded:
            with listening(Recording(self.layout, self._parameters, guarded).hear):
                for position in self._automatic:
                    self.layout.constraints[position]()
        recording = Recording(self.layout, self._parameters, guarded)
        with torch.enable_grad(), listening(recording.hear):
            if self._without_loss:
                closure_loss = self._until_constraints(closure, recording)
            else:
                closure_loss = _checked_loss(closure())
            for position in self._automatic:
                if position not in recording.readings:
                    self.layout.constraints[position]()
            readings = recording.joined()
            loss = closure_loss.reshape(())
            for decay, param in zip(self._weight_decay, self._parameters.params, strict=False):
                if decay:
                    loss = loss + decay / 2 * param.square().sum()
        spoiled = [value for value in recording.masked if not math.isfinite(value.sum())]
        if spoiled:
            graph.silence_nans(spoiled, loss)
        for name in recording.without_graph:
            self.warn_once(
                f"Constraint {name!r} has no gradient, so no step can change it. Compute it from "
                "the parameters without detach(); pass a hard measurement as strict=."
            )
        return GraphEvaluation(self._parameters, point, loss, closure_loss, readings, self.counts)

    def _until_constraints(self, closure: Closure, recording: Recording) -> Tensor:
        awaited = set(range(len(self.layout.constraints))) - set(self._automatic)

        def hear(constraint: Constraint, call: Call) -> None:
            recording.hear(constraint, call)
            if awaited <= set(recording.readings):
                raise Outside

        if awaited:
            with suppress(Outside), listening(hear):
                closure()
        return 0 * self._parameters.params[0].sum()

    def _finite(self, evaluation: Evaluation) -> Evaluation:
        total = evaluation.loss + evaluation.values.sum()
        if evaluation.strict is not evaluation.values:
            total = total + evaluation.strict.sum()
        if math.isfinite(total):
            return evaluation
        named = self.layout.named(evaluation.values + evaluation.strict)
        culprits = [f"constraint {k!r}" for k, v in named.items() if not math.isfinite(v.sum())]
        if not math.isfinite(evaluation.loss) or not culprits:
            culprits.insert(0, "the loss")
        raise NonFiniteError(
            f"NaN or infinity in {' and '.join(culprits)} at the current parameters. Check this "
            "batch's data; for a group that is missing from it, pass weight=0."
        )


def _checked_loss(loss: Any) -> Tensor:
    if not isinstance(loss, Tensor):
        raise TypeError(
            f"The closure must return the loss as a scalar tensor, not {type(loss).__name__}."
        )
    if loss.numel() != 1:
        raise ValueError(
            f"The loss must be a scalar, but has shape {tuple(loss.shape)}: take its mean()."
        )
    if not loss.requires_grad:
        raise ValueError(
            "The loss has no graph, so it has no gradient. Compute it from the parameters inside "
            "the closure, without detach(), item() or torch.no_grad()."
        )
    return loss
