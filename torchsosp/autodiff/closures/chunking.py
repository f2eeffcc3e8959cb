"""Closures from the batches of a loader."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence, Sized
from functools import partial
from typing import Any

from torch.utils.data import WeightedRandomSampler

_MEETINGS = 5  # expected between independent vectors: they have none in under 1% of cases


class Resampled(partial[Any]):
    """A closure whose loader repeats or favours some rows, which their values cannot show."""


def chunks(
    function: Callable[..., Any], batches: Iterable[Any]
) -> list[tuple[Callable[[], Any], int]]:
    """A closure for each batch, with its size. It stands wherever a list of closures does.

    The batches are read once and kept, so that each call sees the same ones.

    Args:
        function: takes a batch, calls the constraints, and returns the loss where one is needed. A
            batch that is a tuple or a list is unpacked into its arguments.
        batches: any iterable, such as a `DataLoader`. A batch's size is the length of its first
            array, range or list. A slice counts its rows, and must not end beyond the data. Boolean
            masks that share no row count their True entries.

    Returns:
        A list of (closure, size) pairs. Losses and constraint values are averaged by these sizes.

    Example:
        >>> import torch
        >>> import torchsosp as sosp
        >>> x = torch.zeros(1, requires_grad=True)
        >>> data = torch.arange(5.0)
        >>> closures = sosp.chunks(lambda batch: (x - batch).square().mean(), data.split(2))
        >>> [size for _, size in closures]
        [2, 2, 1]
        >>> result = sosp.NewtonCG([x]).solve(closures, progress=False)
        >>> round(x.item(), 2)  # the mean of all the data
        2.0
    """
    if not callable(function):
        raise TypeError("chunks takes the function first, as in chunks(measure, loader).")
    bind = Resampled if _resamples(batches) else partial
    listed = [batch if isinstance(batch, tuple | list) else (batch,) for batch in batches]
    sizes = _mask_sizes(listed) or [_size(batch) for batch in listed]
    found: list[tuple[Callable[[], Any], int]] = [
        (bind(function, *batch), size or 1)
        for batch, size in zip(listed, sizes, strict=True)
        if size != 0
    ]
    if not found:
        raise ValueError(
            "chunks got no batches. A generator is used up after one pass: make another."
        )
    return found


def _resamples(loader: Any) -> bool:
    """A batch sampler may stand in either of a loader's two places, and holds a sampler itself."""
    outer = [getattr(loader, name, None) for name in ("sampler", "batch_sampler")]
    return any(
        isinstance(sampler, WeightedRandomSampler) or getattr(sampler, "replacement", None) is True
        for sampler in (*outer, *(getattr(one, "sampler", None) for one in outer))
    )


def _mask_sizes(batches: Sequence[Sequence[Any]]) -> list[int | None]:
    """Empty unless each batch is a mask of its own rows, and not a vector of outcomes."""
    masks = [batch[0] for batch in batches if len(batch) == 1 and _is_boolean_vector(batch[0])]
    if len(masks) < max(2, len(batches)) or len({len(mask) for mask in masks}) > 1:
        return []
    uses: Any = sum(1 * mask for mask in masks)
    sizes = [int(mask.sum()) for mask in masks]
    if uses.max() > 1:
        return []
    # Rare outcomes can miss each other by chance.
    meetings = (sum(sizes) ** 2 - sum(size**2 for size in sizes)) / 2 / len(uses)
    if uses.all() or meetings > _MEETINGS:
        return list(sizes)
    if 0 < min(sizes) < max(sizes):
        _warn("boolean vectors that may be masks or data")
    return []


def _is_boolean_vector(value: Any) -> bool:
    is_boolean = str(getattr(value, "dtype", "")) in ("bool", "torch.bool")
    return is_boolean and value.ndim == 1 and len(value) > 0


def _size(batch: Any) -> int | None:
    """The length of the first array in it, or else of whatever has one, such as a range."""
    if (shape := getattr(batch, "shape", None)) is not None:
        return int(shape[0]) if len(shape) else None
    if isinstance(batch, slice):
        start, stop = batch.start or 0, batch.stop
        if start < 0 and stop is None:
            stop = 0
        elif stop is None or (start < 0) != (stop < 0):
            _warn(f"{batch}, which depends on the length of the data")
            return None
        return len(range(start, stop, batch.step or 1))
    if not isinstance(batch, Mapping | tuple | list):
        return None
    members = list(batch.values() if isinstance(batch, Mapping) else batch)
    if not isinstance(batch, Mapping) and members and isinstance(members[0], str):
        return len(members)
    size = next((size for size in map(_size, members) if size is not None), None)
    lengths = (len(one) for one in members if isinstance(one, Sized) and not isinstance(one, str))
    return next(lengths, None) if size is None else size


def _warn(what: str) -> None:
    warnings.warn(
        f"chunks cannot tell the sizes of {what}, so uneven batches would count alike. Give "
        "tensors of indices, or a list of (closure, size) pairs.",
        stacklevel=2,
    )
