"""The constraints' values on each chunk of the data, without gradients and without any effect."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple
from weakref import WeakSet

import numpy as np
import torch
from torch import Tensor, nn

from torchsosp.autodiff.closures import interception
from torchsosp.autodiff.closures.caller import Chunk, chunks_of
from torchsosp.autodiff.closures.chunking import Resampled
from torchsosp.autodiff.closures.replay import Replay
from torchsosp.autodiff.distributed import processes
from torchsosp.autodiff.parameters import FlatParameters
from torchsosp.autodiff.recording import Recording
from torchsosp.autodiff.switches import EAGER
from torchsosp.constraints.batches import Samples
from torchsosp.constraints.calls import Call, listening
from torchsosp.constraints.layout import Layout
from torchsosp.constraints.modules import Constraint, needs_no_arguments
from torchsosp.errors import NonFiniteError
from torchsosp.statistics.independence import fingerprints, halves, table
from torchsosp.unseen.provenance import SCORES, SQUASHED, WEIGHTS, Provenance

_CPU = torch.device("cpu")
_SETTINGS = ("training", "dropout", "drop_prob", "p", "track_running_stats")


class Observation(NamedTuple):
    """One call of a constraint. The tensors are flat, in float64 on the CPU."""

    shape: tuple[int, ...]
    strict: Tensor
    weight: Tensor
    entries: Tensor | None  # with `index=`: the flat positions of the two above
    tally: Tensor | None
    epsilon: float  # of the value as it was computed
    fixed: bool  # there is evidence that it does not depend on the data
    prints: np.ndarray  # a number for each sample, or else one for the chunk, to tell repeats
    scores: tuple[np.ndarray, bool] | None  # see `_scores`


class Observed(NamedTuple):
    """Of one chunk."""

    calls: dict[int, Observation]  # by the constraints' positions
    training: list[str]  # the kinds of layers that were in training mode
    size: float
    inputs: np.ndarray | None  # the fingerprints of the model's inputs
    rows: np.ndarray | None  # some of its outputs, or else of the values that were averaged
    resampled: bool  # whether its loader draws with replacement or by weights


def observe(closures: Any, constraints: Sequence[Constraint]) -> list[Observed]:
    """For each chunk of every rank."""
    chunks, observer = chunks_of(closures), _Observer(constraints)
    available = torch.accelerator.is_available()
    device = (torch.accelerator.current_accelerator() if available else None) or _CPU
    found: list[Observed] = []

    def run() -> Tensor:
        with replay.call(len(chunks), counts=False):
            observer.begin()
        for chunk in chunks:
            with replay.call(chunk.slot, counts=False):
                found.append(observer.chunk(chunk))
        return torch.zeros((), device=device)

    replay = Replay(device, WeakSet(), None, watching=True, products=False, repeating=True)
    try:
        needed = any(constraint.needs_gradients for constraint in constraints)
        with torch.set_grad_enabled(needed), EAGER.held():
            processes.total(run, torch.zeros((), device=device))
    finally:
        replay.finish(keep_effects=False)
    everywhere = [chunk for own in processes.gathered(found) for chunk in own]
    for chunk in everywhere:
        observer.layout.register({at: one.shape for at, one in chunk.calls.items()})
    return everywhere


class _Observer:
    def __init__(self, constraints: Sequence[Constraint]) -> None:
        self.layout = Layout(constraints, _CPU)
        self._positions = {one: at for at, one in enumerate(constraints)}
        self._automatic = [one for one in constraints if needs_no_arguments(one)]
        zero = torch.zeros(1, dtype=torch.float64, device=_CPU, requires_grad=True)
        self._like = FlatParameters([zero])
        self._before: dict[Constraint, tuple[Provenance, Observation]] = {}

    def begin(self) -> None:
        """A constraint without arguments is fixed if every chunk leaves all that it reads alone."""
        for constraint in self._automatic:
            with suppress(Exception):  # it may read what a forward pass has yet to leave
                self._before[constraint] = self._probed(constraint)

    def chunk(self, chunk: Chunk) -> Observed:
        provenance = Provenance([one._stored_limits for one in self._positions])
        calls, training = [], set()

        def note(module: nn.Module | Tensor) -> None:
            if isinstance(module, Tensor):  # statistics that a normalization is about to update
                training.add("running statistics")
            elif name := _training_layer(module):
                training.add(name)

        hearing = listening(lambda *call: calls.append(call))
        skipping = interception.BackwardInterceptor(())
        with hearing, interception.observing(note), skipping, provenance:
            _run(chunk.closure)
        audited = [(c, call) for c, call in calls if c in self._positions]
        found = self._read(audited, chunk.weight, provenance)
        for constraint in self._automatic:
            at, (after, value) = self._positions[constraint], self._probed(constraint, chunk.weight)
            own, (before, first) = found.get(at, value), self._before.get(constraint, (None, value))
            fixed = before is not None and after.read_the_same(before) and not after.random
            found[at] = (
                first._replace(fixed=True) if fixed and own.strict.equal(first.strict) else own
            )
        inputs = None if provenance.inputs is None else halves(provenance.inputs)
        source = provenance.summed if provenance.outputs is None else provenance.outputs
        rows = None if source is None else table(source)
        layers = sorted(training) or ["dropout"] * provenance.random
        resampled = isinstance(chunk.closure, Resampled)
        return Observed(found, layers, chunk.weight, inputs, rows, resampled)

    def _probed(self, constraint: Constraint, size: float = 1.0) -> tuple[Provenance, Observation]:
        provenance, calls = Provenance(keep_reads=True), []
        with listening(lambda *call: calls.append(call)), provenance:
            _run(constraint)
        return provenance, self._read(calls[-1:], size, provenance)[self._positions[constraint]]

    @torch.no_grad()
    def _read(
        self, calls: Sequence[tuple[Any, ...]], size: float, provenance: Provenance
    ) -> dict[int, Observation]:
        recording = Recording(self.layout, self._like, default_weight=size)
        found = {}
        for constraint, call in calls:
            value = call.value.detach().cpu() if isinstance(call.value, Tensor) else call.value
            recording.hear(constraint, call._replace(value=value))
            recording.spoiled()
            at = self._positions[constraint]
            found[at] = _observation(recording, at, call, provenance, constraint.name)
        return found


def _run(closure: Callable[[], Any]) -> None:
    try:
        closure()
    except RuntimeError as error:
        if "require grad" not in str(error):
            raise
        raise RuntimeError(
            "An audit runs without gradients. If the closure takes derivatives of its own, "
            "decorate it with @torch.enable_grad()."
        ) from error


def _training_layer(module: nn.Module) -> str:
    """Its kind, if it now acts otherwise than it will after `eval()`."""
    kind, read = type(module).__name__, vars(module).get
    if isinstance(module, torch.jit.ScriptModule):  # a trace does not keep a dropout's p
        kind = getattr(module, "original_name", kind)
        read = {"p": 1.0, **{n: getattr(module, n) for n in _SETTINGS if hasattr(module, n)}}.get
    names = ("dropout", "drop_prob", *(["p"] if "Drop" in kind else []))
    dropping = any(isinstance(share := read(name), float) and share > 0 for name in names)
    return kind if read("training") and (dropping or read("track_running_stats")) else ""


def _observation(
    recording: Recording, at: int, given: Call, provenance: Provenance, name: str
) -> Observation:
    (values, strict, weight), call = recording.readings[at], recording.calls[at]
    strict = values if strict is None else strict
    call = call._replace(inputs=call.inputs() if callable(call.inputs) else call.inputs)
    tally = call.tally() if callable(call.tally) else call.tally
    tally = None if tally is None else torch.as_tensor(tally).detach().cpu().double()
    if not all(one.isfinite().all() for one in (strict, tally) if one is not None):
        raise NonFiniteError(
            f"NaN or infinity in constraint {name!r}. Check the chunks' data; for a "
            "group that is missing from one, pass weight=0."
        )
    fixed = all(
        provenance.source(x) == WEIGHTS for x in (given.value, given.strict) if x is not None
    )
    epsilon, scores = torch.finfo(call.value.dtype).eps, _scores(call, provenance)
    shape, entries, prints = recording.shapes[at], recording.entries.get(at), _prints(call, strict)
    return Observation(shape, strict, weight, entries, tally, epsilon, fixed, prints, scores)


def _prints(call: Call, strict: Tensor) -> np.ndarray:
    if isinstance(call.inputs, Samples):
        return fingerprints([x for x in call.inputs[:3] if x is not None], call.inputs.sequence)
    return fingerprints(call.inputs or [strict[None]])


def _scores(call: Call, provenance: Provenance) -> tuple[np.ndarray, bool] | None:
    """A rate's single logits, unless they are surely logits, and whether they were squashed."""
    source = SCORES if call.counter is None else provenance.source(call.counter.samples.logits)
    if source == SCORES or call.inputs.logits.dim() > 1:
        return None
    return call.inputs.logits.detach().cpu().numpy(), source == SQUASHED
