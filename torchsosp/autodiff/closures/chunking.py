"""Closures from the batches of a loader."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

from torch.utils.data import WeightedRandomSampler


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
        batches: any iterable, such as a `DataLoader`.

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
    found: list[tuple[Callable[[], Any], int]] = []
    bind = Resampled if _resamples(batches) else partial
    for batch in batches:
        arguments = batch if isinstance(batch, tuple | list) else (batch,)
        if (size := _size(batch)) != 0:
            found.append((bind(function, *arguments), size or 1))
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


def _size(batch: Any) -> int | None:
    """The length of the first array in it."""
    if (shape := getattr(batch, "shape", None)) is not None:
        return int(shape[0]) if len(shape) else None
    if not isinstance(batch, Mapping | tuple | list):
        return None
    members = list(batch.values() if isinstance(batch, Mapping) else batch)
    if not isinstance(batch, Mapping) and members and isinstance(members[0], str):
        return len(members)
    return next((size for size in map(_size, members) if size is not None), None)
