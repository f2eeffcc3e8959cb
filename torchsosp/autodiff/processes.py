"""Data parallelism: every rank gets the same sums, so every rank takes the same decisions."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from torchsosp.autodiff.recording import Outside
from torchsosp.errors import NonFiniteError

Shapes = dict[int, tuple[int, ...]]

_alone: ContextVar[bool] = ContextVar("alone", default=False)


@contextmanager
def single_process() -> Iterator[None]:
    """Inside this block nothing is shared with the other ranks of `torch.distributed`."""
    token = _alone.set(True)
    try:
        yield
    finally:
        _alone.reset(token)


def active() -> bool:
    running = dist.is_available() and dist.is_initialized()
    return running and not _alone.get() and dist.get_world_size() > 1


def from_first_rank(tensor: Tensor) -> Tensor:
    copy = tensor.clone()
    dist.broadcast(copy, 0)
    return copy


def total(compute: Callable[[], Tensor], like: Tensor) -> Tensor:
    """The sum over ranks. One that fails sends NaN first, so that the others raise, not hang."""
    if not active():
        return compute()
    try:
        result = compute().contiguous()
    except BaseException:
        dist.all_reduce(like.new_full(like.shape, math.nan))
        raise
    dist.all_reduce(result)
    return result


def agreed(new: Shapes, error: BaseException | None, device: torch.device) -> list[Shapes]:
    """Each rank's newly seen constraints. If any rank's closure raised, all ranks raise."""
    news = torch.tensor([bool(new) or error is not None], dtype=torch.int32, device=device)
    dist.all_reduce(news)
    if not news.item():
        return []
    undefined = isinstance(error, Outside | NonFiniteError | torch.linalg.LinAlgError)
    reports: list[Any] = [None] * dist.get_world_size()
    dist.all_gather_object(reports, (new, None if error is None else repr(error), undefined))
    failures = [(rank, text, flag) for rank, (_, text, flag) in enumerate(reports) if text]
    # A fault outranks an undefined value, which at a trial point would only be a rejection.
    for rank, message, harmless in sorted(failures, key=lambda failure: failure[2]):
        if error is not None and undefined == harmless:
            raise error
        if harmless and message.startswith("Outside"):
            raise Outside
        raise (NonFiniteError if harmless else RuntimeError)(f"On rank {rank}: {message}")
    return [report[0] for report in reports]
