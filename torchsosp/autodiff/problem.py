"""A closure and its constraints as a function of one flat vector."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor

from torchsosp._state import Stateful, declare
from torchsosp.autodiff.closures import refusals
from torchsosp.autodiff.closures.caller import HESSIAN_SLOT, Caller, Chunk, chunks_of
from torchsosp.autodiff.closures.differences import Fallback
from torchsosp.autodiff.distributed import processes
from torchsosp.autodiff.evaluation import Counts, Evaluation
from torchsosp.autodiff.evaluator import Evaluator, Narrow
from torchsosp.autodiff.live.live_evaluation import Live
from torchsosp.autodiff.parameters import ONLY_THE_LOOP, FlatParameters
from torchsosp.autodiff.structure import Structure
from torchsosp.autodiff.switches import FULL_ACCURACY, plain_arithmetic
from torchsosp.constraints.calls import take_pending
from torchsosp.constraints.layout import Layout
from torchsosp.constraints.modules import Constraint
from torchsosp.constraints.pooling import Pool
from torchsosp.constraints.restrictions import Restriction
from torchsosp.sets.base import ParameterSet
from torchsosp.sets.region import Region


class Problem(Stateful):
    """Evaluates the closure that `using` has set, and draws the optimizer's random numbers.

    If `strictly_feasible`, the loss is only computed where all constraints hold strictly.
    """

    _saved = declare("pool layout seed draws counts fallback")
    full_precision = False  # whether `evaluate_batch` turns TF32 off

    def __init__(
        self,
        parameters: FlatParameters,
        restrictions: Sequence[Restriction],
        seed: int,
        strictly_feasible: bool = False,
    ) -> None:
        constraints = [one for one in restrictions if isinstance(one, Constraint)]
        sets = [one for one in restrictions if isinstance(one, ParameterSet)]
        if sets and parameters.sharded:
            raise TypeError(f"{sets[0]!r} is refused: {ONLY_THE_LOOP}.")
        self.layout = Layout(constraints, parameters.device)
        self.pool, self.seed, self.draws = Pool(constraints), seed, 0
        self.counts, self.fallback = Counts(), Fallback()
        self._parameters, self._restrictions = parameters, restrictions
        self._region = Region(parameters.params, sets, parameters.zeros(0))
        self._caller = Caller(parameters, self.layout, strictly_feasible, self.pool)
        self._chunks: list[Chunk] = []
        self._hessian_chunks: list[Chunk] = []
        self._start: Tensor | None = None
        self._fixed, self._synchronized = False, False
        self._known, self._products, self._trials = False, True, True
        self._fixed_random: list[Tensor] | None = None
        self._latest: Evaluation | None = None
        self._warned: set[str] = set()
        self._keeps_edits, self._refusal = False, ""
        self._structure = Structure(parameters.epsilon)

    @property
    def parameters(self) -> FlatParameters:
        return self._parameters

    @property
    def region(self) -> Region:
        return self._region

    @property
    def refusal(self) -> str:
        """The last exception that rejected a trial point."""
        return self._refusal

    @property
    def structure(self) -> Structure:
        return self._structure

    @property
    def strictly_feasible(self) -> bool:
        return self._caller.guarded

    @property
    def allows_trials(self) -> bool:
        """Whether this step may call the closure again, and at other points."""
        return self._trials

    @property
    def allows_products(self) -> bool:
        return self._products

    @property
    def restrictions(self) -> list[Restriction]:
        return list(self._restrictions)

    def over(self, parameters: FlatParameters, added: Sequence[Restriction] = ()) -> Problem:
        """The same constraints, counts and random stream for other parameters."""
        other = Problem(
            parameters, [*self._restrictions, *added], self.seed, self.strictly_feasible
        )
        other.load_state_dict(self.state_dict(), lambda tensor: tensor)
        other._warned = self._warned
        return other

    def keep_edits(self) -> None:
        """Steps add their moves in place, so without sets a closure's own changes last."""
        self._keeps_edits = not self._region

    def enter(self, point: Tensor) -> Tensor:
        """`point` if it is strictly inside the sets. Otherwise move the parameters just inside."""
        outside = self._region.outside(point)
        if outside:
            point = self._region.entered(point)
            names = "; ".join(repr(piece.sets) for piece in outside)
            self.warn_once(f"The parameters were not strictly inside {names}: moved just inside.")
            self._parameters.write(point)
        return point

    @contextmanager
    def using(
        self,
        closure: Any,
        weight_decay: Sequence[float] = (),
        hessian_closure: Any = None,
        *,
        keep_effects: bool = True,
        observing: bool = False,
        products: bool = True,
        trials: bool = False,
        pooling: bool = False,
    ) -> Iterator[Tensor]:
        """Yields the current point, and puts everything back if the block raises.

        Args:
            keep_effects: let one call of the closure update buffers and draw random numbers.
            observing: take the point as it is, even outside the sets, and leave it there.
            products: if not, the block makes one evaluation, takes only gradients, and checks them
                and the values for NaN itself. Without sets the point is then only a stand-in.
            trials: the block may evaluate other points, even without `products`.
            pooling: it is a minibatch step, which settles the `pool`.
        """
        self.refuse_sharded()
        self._caller.pooling = pooling
        self._chunks = chunks_of(closure)
        self._hessian_chunks = [Chunk(hessian_closure, slot=HESSIAN_SLOT)] * bool(hessian_closure)
        # The first call finds the closure's modules, and chunks are called more than once.
        self._products = watching = products or not self._known or len(self._chunks) > 1
        self._trials = trials or watching
        copied = self._trials or bool(self._region)
        start, restore = self._parameters.read() if copied else self._parameters.stand_in(), True
        try:
            session = self._caller.session(
                weight_decay, keep_effects, self._fixed_random, products, watching, self._trials
            )
            with session as replay:
                if self._fixed:
                    self._fixed_random = replay.first_random_state
                shared = self._shared(start)
                self._start = shared if observing else self.enter(shared)
                yield self._start
                # The next step's own first call must update the buffers. Ranks may differ in
                # having any, and must still evaluate equally often.
                if replay.has_buffers or processes.active():
                    self._latest = None
            restore, self._known = observing, True
        finally:
            self._chunks, self._hessian_chunks, self._start = [], [], None
            if restore and copied:
                self._parameters.write(start, force=True)

    @contextmanager
    def holding(self) -> Iterator[Tensor]:
        """For work without a closure. Yields the current point, or without sets a stand-in."""
        parameters = self._parameters
        with plain_arithmetic(parameters.device):
            yield self.enter(parameters.read()) if self._region else parameters.stand_in()

    @contextmanager
    def live(self, loss: Tensor, weight_decay: Sequence[float], narrow: Narrow) -> Iterator[Live]:
        """Takes up a forward pass that the user has run. Its values are not checked for NaN."""
        output = self._evaluator.taken_up(loss, weight_decay, narrow)
        with self.holding() as point:
            yield self._evaluator.live(output, point)
        for constraint in self.layout.constraints:
            take_pending(constraint)  # a checkpoint may have called it again

    @contextmanager
    def fixed(self) -> Iterator[None]:
        """The closure stays one function across steps, so each begins with the last one's trial."""
        self._fixed = True
        try:
            yield
        finally:
            self._fixed, self._fixed_random, self._latest = False, None, None

    @contextmanager
    def constraints_only(self) -> Iterator[None]:
        """Evaluations stop the closure once it has called the constraints, and have a loss of 0."""
        self._caller.without_loss, self._latest = True, None
        try:
            yield
        finally:
            self._caller.without_loss, self._latest = False, None

    def evaluate(self, point: Tensor | None = None) -> Evaluation:
        """At `point`, by default the one where the step began. Raises `NonFiniteError`."""
        point = self._start if point is None else self._parameters.rounded(point)
        assert point is not None, "only inside `using`"
        if self._latest is not None and torch.equal(self._latest.point, point):
            return self._latest
        self._latest = None
        evaluation = self._evaluation(self._chunks, point)
        self._latest = evaluation if self._fixed else None
        return evaluation

    def evaluate_batch(self, narrow: Narrow) -> Evaluation:
        """The first evaluation of a minibatch step."""
        assert self._start is not None, "only inside `using`"
        with FULL_ACCURACY.held() if self.full_precision else nullcontext():
            return self._evaluation(self._chunks, self._start, narrow)

    def is_repeatable(self, first: Evaluation) -> bool:
        """Whether another call at the same point gives the same, as it must for trial points."""
        again = self._evaluate_again(first.point)
        pairs = ((first.loss, again.loss), (first.values, again.values))
        return all(torch.allclose(a, b, self._parameters.epsilon**0.5, 0) for a, b in pairs)

    def evaluate_hessian_batch(self) -> Evaluation | None:
        """The second closure, if the step was given one, where the step began."""
        if not self._hessian_chunks or self._start is None:
            return None
        return self._evaluation(self._hessian_chunks, self._start)

    def trial(self, point: Tensor) -> Evaluation | None:
        """None if the closure is not defined at `point`, or may not be called there."""
        if self._region and self._region.outside(self._parameters.rounded(point)):
            return None
        try:
            return self.evaluate(point)
        except refusals.UNDEFINED:
            return None
        except Exception as error:
            if not refusals.is_due_to(point, error, self._evaluate_again):
                raise
            self._refusal = refusals.summary(error)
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
                f"Constraint {name!r} has never been seen, so it is not enforced. Call it in the "
                "closure or before constrain(), or give it a function without arguments."
            )

    def refuse_sharded(self) -> None:
        if self._parameters.sharded:
            raise TypeError(f"This call is refused: {ONLY_THE_LOOP}.")

    @property
    def _evaluator(self) -> Evaluator:
        """Not kept, as the cycle of references would delay freeing the copy of the weights."""
        parts = self._caller, self._region, self.counts, self.fallback
        return Evaluator(*parts, self.warn_once, self._keeps_edits)

    def _evaluate_again(self, point: Tensor | None) -> Evaluation:
        self._latest = None
        return self.evaluate(point)

    def _shared(self, point: Tensor) -> Tensor:
        """As under DistributedDataParallel, all ranks begin from the first one's parameters."""
        if self._synchronized or not processes.active():
            return point
        self._synchronized = True
        self.seed = int(processes.from_first_rank(torch.tensor([self.seed], device=point.device)))
        return processes.from_first_rank(point)

    def _evaluation(
        self, chunks: Sequence[Chunk], point: Tensor, narrow: Narrow | None = None
    ) -> Evaluation:
        evaluation = self._evaluator.of_chunks(chunks, point, narrow)
        if self._trials or self._region:
            evaluation.require_finite(self.layout)
        return evaluation
