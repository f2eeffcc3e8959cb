"""One call of the user's closure, in the modes that second derivatives need."""

from __future__ import annotations

import math
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchsosp import _private
from torchsosp.autodiff import graph
from torchsosp.autodiff.closures import habits, interception
from torchsosp.autodiff.closures.replay import Replay
from torchsosp.autodiff.distributed import processes
from torchsosp.autodiff.live import extra_passes
from torchsosp.autodiff.parameters import FlatParameters, real
from torchsosp.autodiff.recording import Outside, Recording
from torchsosp.autodiff.residuals import collecting
from torchsosp.autodiff.switches import EAGER, FULL_ACCURACY, PLAIN_ATTENTION, plain_arithmetic
from torchsosp.constraints.calls import Call, listening, take_pending, take_unlisted
from torchsosp.constraints.layout import Layout
from torchsosp.constraints.modules import Constraint, needs_no_arguments
from torchsosp.constraints.pooling import Pool
from torchsosp.linalg.shards import plain


class Chunk(NamedTuple):
    closure: Callable[[], Any]
    weight: float = 1.0
    slot: int = 0


HESSIAN_SLOT = -1
_WANTED = "Unless it calls backward(), the closure must return the loss as a scalar tensor"


class Output(NamedTuple):
    loss: Tensor  # with its graph and any weight decay
    closure_loss: Tensor
    recording: Recording


def chunks_of(closure: Any) -> list[Chunk]:
    """A closure, or a sequence of closures or of (closure, weight) pairs."""
    items = closure if isinstance(closure, Sequence) and closure else [closure]
    pairs = [item if isinstance(item, tuple) and len(item) == 2 else (item, 1) for item in items]
    for function, weight in pairs:
        if not callable(function):
            raise TypeError(
                "A closure is required: a function without arguments that returns the loss, as in "
                f"optimizer.step(closure), or a list of them. Got {type(function).__name__}. "
                "Only SCPD, StochasticBarrierAL and Constrained also step after "
                "constrain(loss).backward()."
            )
        if not 0 < weight < math.inf:
            raise ValueError(f"A chunk's weight must be positive, not {weight}: give its size.")
    return [Chunk(function, float(weight), slot) for slot, (function, weight) in enumerate(pairs)]


class Caller:
    """If `guarded`, a call raises `Outside` unless all constraints hold strictly."""

    def __init__(
        self, parameters: FlatParameters, layout: Layout, guarded: bool, pool: Pool
    ) -> None:
        self._pool, self.pooling = pool, False
        self.parameters, self.layout, self.guarded = parameters, layout, guarded
        self._automatic = [i for i, c in enumerate(layout.constraints) if needs_no_arguments(c)]
        self._plain: set[int] = set()  # hashes of closures' code known not to call backward()
        self._inspected: set[int] = set()  # and of those whose graphs have been looked at
        self._traced: set[int] = set()  # constraints whose graphs have been followed
        self._autocast: torch.dtype | None = None
        self._weight_decay: Sequence[float] = ()
        self._modules: weakref.WeakSet[nn.Module] = weakref.WeakSet()  # see `Replay`
        self.replay: Replay | None = None
        self.without_loss = False

    @contextmanager
    def session(
        self,
        weight_decay: Sequence[float],
        keep_effects: bool,
        random_state: list[Tensor] | None,
        products: bool,
        watching: bool,
        repeating: bool,
    ) -> Iterator[Replay]:
        """The modes hold for backward passes too, where checkpoints call the model again.

        Without `products` there are only gradients, and the model runs as it would under Adam.
        If `watching`, it runs eagerly, so that `Replay` finds its modules.
        """
        interception.refuse_accelerate_accumulation()
        extra_passes.refuse_opacus(self.parameters.tensors[:1])
        kind = self.parameters.device.type
        self._autocast = torch.get_autocast_dtype(kind) if torch.is_autocast_enabled(kind) else None
        self._weight_decay = weight_decay
        for constraint in self.layout.constraints:
            take_pending(constraint)  # or its graph would stay alive
        replay = self.replay = Replay(
            self.parameters.device, self._modules, random_state, watching, products, repeating
        )
        succeeded = False
        try:
            with (
                plain_arithmetic(self.parameters.device),
                EAGER.held() if watching else nullcontext(),
                # A minibatch step's few products get through fused attention.
                PLAIN_ATTENTION.held() if products and not self.pooling else nullcontext(),
                FULL_ACCURACY.held() if self.parameters.precise else nullcontext(),
            ):
                yield replay
            succeeded = True
        finally:
            self.replay = None
            replay.finish(keep_effects and succeeded)
            torch.clear_autocast_cache()

    def call(self, chunk: Chunk, point: Tensor) -> Output:
        self.parameters.write(point)
        guarded = self.guarded and not self.without_loss
        if guarded:
            with listening(Recording(self.layout, self.parameters, guarded).hear):
                for position in self._automatic:
                    self.layout.constraints[position]()
        recording = Recording(
            self.layout,
            self.parameters,
            guarded,
            chunk.weight,
            self._pool if self.pooling else None,
        )
        with self._modes(chunk), listening(recording.hear), collecting(recording.terms):
            if self.without_loss:
                loss = closure_loss = self._until_constraints(chunk, recording)
            else:
                loss, closure_loss = self._losses(chunk, recording)
            loss = self._completed(loss, recording, self._weight_decay)
        return Output(loss, closure_loss, recording)

    def take_up(self, loss: Tensor, weight_decay: Sequence[float]) -> Output:
        """The output of a forward pass that the user has run."""
        extra_passes.refuse_opacus(self.parameters.tensors[:1])
        # All ranks together weigh 1, so that a checkpoint's averages fit any number of them.
        recording = Recording(
            self.layout, self.parameters, False, 1 / processes.count(), self._pool
        )
        recording.unlisted, constraints = take_unlisted(), self.layout.constraints
        for constraint, waiting in [(one, take_pending(one)) for one in constraints]:
            if waiting is not None:
                recording.hear(constraint, waiting.call)
                recording.repeated += [constraint.name] * waiting.repeated
        with listening(recording.hear):
            return Output(
                self._completed(loss.reshape(()), recording, weight_decay), loss, recording
            )

    def _completed(
        self, loss: Tensor, recording: Recording, weight_decay: Sequence[float]
    ) -> Tensor:
        """Call the constraints that need no arguments, and add the weight decay."""
        for position in self._automatic:
            if position not in recording.readings:
                self.layout.constraints[position]()
        pairs = zip(weight_decay, self.parameters.tensors, strict=False)
        terms = [decay / 2 * real(param).square().sum() for decay, param in pairs if decay]
        loss = loss + plain(sum(terms[1:], terms[0])) if terms else loss
        if spoiled := recording.spoiled():
            graph.silence_nans(spoiled, loss)
        if len(self._traced) < len(self.layout.constraints):
            self._trace(recording)
        return loss

    def _trace(self, recording: Recording) -> None:
        for position, (values, _, _) in recording.readings.items():
            if position not in self._traced and values.requires_grad:
                self._traced.add(position)
                hidden = extra_passes.barriers(graph.nodes([values]))
                if not (hidden or graph.reaches(values, self.parameters.leaves)):
                    recording.unconnected.append(self.layout.constraints[position].name)

    @contextmanager
    def _modes(self, chunk: Chunk) -> Iterator[None]:
        assert self.replay is not None, "only inside a session"
        # Autocast keeps its casts of the weights, and would not see them change.
        torch.clear_autocast_cache()
        kind, dtype = self.parameters.device.type, self._autocast
        with (
            self.replay.call(chunk.slot, counts=chunk.slot != HESSIAN_SLOT),
            torch.enable_grad(),
            torch.autocast(kind, dtype) if dtype else nullcontext(),
        ):
            yield

    def _losses(self, chunk: Chunk, recording: Recording) -> tuple[Tensor, Tensor]:
        """What to differentiate, and what to report."""
        function = getattr(chunk.closure, "func", chunk.closure)
        code = hash(getattr(function, "__code__", type(function)))
        # Interception slows every operation down, so it lasts only until it has proved needless.
        params = self.parameters.tensors
        before = None if code in self._inspected else habits.Before(params)
        interceptor, versions = interception.BackwardInterceptor(params), _versions(params)
        with nullcontext() if code in self._plain else interceptor:
            returned = chunk.closure()
        try:
            loss = checked_loss(returned if interceptor.loss is None else interceptor.loss, _WANTED)
        except (TypeError, ValueError):
            self._plain.discard(code)
            raise
        if code not in self._plain:
            values = [reading.values for reading in recording.readings.values()]
            interception.refuse_single_pass([loss, *values])
            if before is not None:
                self._inspected.add(code)
                recording.habits += before.habits([loss, *values], interceptor.loss is not None)
        recording.habits += [habits.READS_GRADIENT] * interceptor.reads_gradient
        recording.edited = _versions(params) != versions
        if interceptor.loss is None:
            self._plain.add(code)
            return loss, returned
        interception.refuse_accumulated(params)
        if isinstance(returned, int | float):
            return loss, loss.new_tensor(returned)
        return loss, returned if isinstance(returned, Tensor) and returned.numel() == 1 else loss

    def _until_constraints(self, chunk: Chunk, recording: Recording) -> Tensor:
        awaited = set(range(len(self.layout.constraints))) - set(self._automatic)

        def hear(constraint: Constraint, call: Call) -> None:
            recording.hear(constraint, call)
            if awaited <= set(recording.readings):
                raise Outside

        if awaited:
            with suppress(Outside), listening(hear), interception.BackwardInterceptor(()):
                chunk.closure()
        return 0 * real(self.parameters.tensors[0]).sum()


def _versions(params: Sequence[Tensor]) -> list[int]:
    return [_private.VERSION.get(param, 0) for param in params]


def checked_loss(loss: Any, wanted: str) -> Tensor:
    if not isinstance(loss, Tensor):
        raise TypeError(
            f"{wanted}, not {type(loss).__name__}. A number has no graph to differentiate."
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
    return loss.reshape(())
