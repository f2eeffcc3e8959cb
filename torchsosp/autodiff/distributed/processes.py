"""Data parallelism: every rank gets the same sums, so every rank takes the same decisions."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NoReturn

import torch
import torch.distributed as dist
from torch import Tensor

from torchsosp.autodiff.recording import Outside
from torchsosp.errors import NonFiniteError

Shapes = dict[int, tuple[int, ...]]

# What a rank raises for another rank's error. All but the first only reject a trial point, so the
# earliest kind that occurred must decide for all ranks.
_KINDS = (RuntimeError, NonFiniteError, torch.linalg.LinAlgError, Outside)

_alone: ContextVar[bool] = ContextVar("alone", default=False)
_group: ContextVar[Any] = ContextVar("group", default=None)  # None is the default group


@contextmanager
def single_process() -> Iterator[None]:
    """Inside this block nothing is shared with the other ranks of `torch.distributed`.

    Once a process group exists, optimizers, `certify` and `audit` combine the data of all ranks,
    and so every rank must call them. Use this block for work that one rank does alone.

    Example:
        >>> import torch
        >>> import torchsosp as sosp
        >>> x = torch.zeros(2, requires_grad=True)
        >>> with sosp.single_process():  # on rank 0, for example
        ...     sosp.certify([x], lambda: x.square().sum()).status
        'second_order'
    """
    token = _alone.set(True)
    try:
        yield
    finally:
        _alone.reset(token)


class within:
    """Inside this block, the ranks are those of `group`. None changes nothing."""

    def __init__(self, group: Any) -> None:
        self._group = group

    def __enter__(self) -> None:
        self._token = None if self._group is None else _group.set(self._group)

    def __exit__(self, *_: object) -> None:
        if self._token is not None:
            _group.reset(self._token)


def checked_group(group: Any) -> Any:
    if group is not None and not (dist.is_available() and isinstance(group, dist.ProcessGroup)):
        raise TypeError(
            f"Invalid process_group={group!r}: give a group from torch.distributed.new_group "
            "that this rank belongs to."
        )
    return group


def require_own_group(group: Any) -> None:
    """`group` is that of a DistributedDataParallel that a closure has called."""
    own = dist.get_process_group_ranks(_group.get() or dist.group.WORLD)
    if active() and (theirs := dist.get_process_group_ranks(group)) != own:
        raise ValueError(
            f"The model's process group has the ranks {theirs}, but the optimizer averages over "
            f"{own}. Give it the same process_group=."
        )


def active() -> bool:
    running = dist.is_available() and dist.is_initialized()
    return running and not _alone.get() and dist.get_world_size(_group.get()) > 1


def count() -> int:
    return dist.get_world_size(_group.get()) if active() else 1


def rank() -> int:
    return dist.get_rank(_group.get()) if active() else 0


def is_first() -> bool:
    return rank() == 0


def from_first_rank(tensor: Tensor) -> Tensor:
    copy = tensor.clone()
    group = _group.get()
    dist.broadcast(copy, 0 if group is None else dist.get_global_rank(group, 0), group)
    return copy


def total(compute: Callable[[], Tensor], like: Tensor) -> Tensor:
    """The sum over ranks. If `compute` raises on any of them, all raise."""
    if not active():
        return compute()
    # The last entry counts the failures, so that they need no message of their own.
    message, error = like.new_zeros(like.numel() + 1), None
    try:
        message[:-1] = compute().reshape(-1)
    except BaseException as raised:
        message[-1], error = 1, raised
    dist.all_reduce(message, group=_group.get())
    if message[-1].item():
        _raise_together(error)
    return message[:-1].view(like.shape)


def agreed(find: Callable[[], Shapes], device: torch.device) -> list[Shapes]:
    """The constraints that `find` saw for the first time, on each rank."""
    new: Shapes = {}

    def found() -> Tensor:
        new.update(find())
        return torch.tensor(float(len(new)), device=device)

    return gathered(new) if total(found, torch.zeros((), device=device)).item() else []


def _raise_together(error: BaseException | None) -> NoReturn:
    kind = max((i for i, one in enumerate(_KINDS) if isinstance(error, one)), default=0)
    reports = gathered(None if error is None else (kind, dist.get_rank(), repr(error)))
    deciding, culprit, text = min(report for report in reports if report)
    if error is not None and kind == deciding:
        raise error
    raise _KINDS[deciding](f"On rank {culprit}: {text}")


def gathered(value: Any) -> list[Any]:
    """Every rank's value."""
    if not active():
        return [value]
    values: list[Any] = [None] * count()
    dist.all_gather_object(values, value, _group.get())
    return values
