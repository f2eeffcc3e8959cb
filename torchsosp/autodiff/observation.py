"""The constraints' values on each chunk of the data, without gradients and without any effect."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple
from weakref import WeakSet

import torch
from torch import Tensor

from torchsosp.autodiff import interception, processes
from torchsosp.autodiff.caller import chunks_of
from torchsosp.autodiff.parameters import FlatParameters
from torchsosp.autodiff.recording import Recording
from torchsosp.autodiff.replay import Replay
from torchsosp.autodiff.switches import EAGER
from torchsosp.constraints.layout import Layout
from torchsosp.constraints.modules import Call, Constraint, listening, needs_no_arguments
from torchsosp.errors import NonFiniteError

_CPU = torch.device("cpu")


class Observation(NamedTuple):
    """One call of a constraint. The tensors are flat, in float64 on the CPU."""

    shape: tuple[int, ...]
    values: Tensor
    strict: Tensor
    weight: Tensor
    weighted: bool  # whether the call had weight=
    tally: Tensor | None
    epsilon: float  # of the value as it was computed


def observe(closures: Any, constraints: Sequence[Constraint]) -> list[dict[int, Observation]]:
    """For each chunk of every rank, the calls by the constraints' positions."""
    chunks, layout = chunks_of(closures), Layout(constraints, _CPU)
    available = torch.accelerator.is_available()
    device = (torch.accelerator.current_accelerator() if available else None) or _CPU
    like = FlatParameters([torch.zeros(1, dtype=torch.float64, device=_CPU, requires_grad=True)])
    found: list[dict[int, Observation]] = []

    def run() -> Tensor:
        for chunk in chunks:
            recording = Recording(layout, like, default_weight=chunk.weight)
            automatic = constraints if not found else ()
            with replay.call(chunk.slot, counts=False):
                _call(chunk.closure, automatic, recording, constraints)
            found.append(
                {at: _observation(recording, at, constraints[at]) for at in recording.calls}
            )
        return torch.zeros((), device=device)

    replay = Replay(device, WeakSet(), None, watching=True, products=False, repeating=True)
    try:
        with torch.no_grad(), EAGER.held():
            processes.total(run, torch.zeros((), device=device))
    finally:
        replay.finish(keep_effects=False)
    everywhere = [chunk for own in processes.gathered(found) for chunk in own]
    for chunk in everywhere:
        layout.register({at: observation.shape for at, observation in chunk.items()})
    return everywhere


def _call(
    closure: Any,
    automatic: Sequence[Constraint],
    recording: Recording,
    audited: Sequence[Constraint],
) -> None:
    def hear(constraint: Constraint, call: Call) -> None:
        if constraint in audited:
            recording.hear(constraint, call._replace(value=_on_cpu(call.value)))

    with listening(hear):
        try:
            with interception.BackwardInterceptor(()):
                closure()
        except RuntimeError as error:
            if "require grad" not in str(error):
                raise
            raise RuntimeError(
                "An audit runs without gradients. If the closure takes derivatives of its own, "
                "decorate it with @torch.enable_grad()."
            ) from error
        for position, constraint in enumerate(automatic):
            if position not in recording.calls and needs_no_arguments(constraint):
                constraint()
    recording.spoiled()


def _on_cpu(value: Any) -> Any:
    return value.detach().cpu() if isinstance(value, Tensor) else value


def _observation(recording: Recording, position: int, constraint: Constraint) -> Observation:
    (values, strict, weight), call = recording.readings[position], recording.calls[position]
    strict = values if strict is None else strict
    if not bool(strict.isfinite().all()):
        raise NonFiniteError(
            f"NaN or infinity in constraint {constraint.name!r}. Check the chunks' data; for a "
            "group that is missing from one, pass weight=0."
        )
    tally = None if call.tally is None else call.tally.cpu().double()
    weighted, epsilon = call.weight is not None, torch.finfo(call.value.dtype).eps
    return Observation(recording.shapes[position], values, strict, weight, weighted, tally, epsilon)
