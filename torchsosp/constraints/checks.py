"""Checks of data on a device. Those of a whole forward pass share one wait for it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor


class Check(NamedTuple):
    """Until it has run, the data must do no harm, as an index out of range would."""

    figures: Sequence[Tensor]  # scalars
    judge: Callable[..., None]  # gets them as numbers, and may raise or warn


def run_checks(checks: list[Check], fetched: Tensor | None = None) -> list[float]:
    """Empties the list. Returns the numbers in the vector `fetched`, which shares the wait."""
    taken, checks[:] = checks[:], []
    while taken and all(figure.is_cpu for figure in taken[0].figures):  # these take no wait
        figures, judge = taken.pop(0)
        judge(*map(Tensor.item, figures))
    vectors = [figure.reshape(1) for check in taken for figure in check.figures]
    if not (vectors := vectors if fetched is None else [*vectors, fetched]):
        return []
    joined = torch.cat([one.to(vectors[0].device) for one in vectors]) if taken else vectors[0]
    numbers = iter(joined.tolist())
    for check in taken:
        check.judge(*islice(numbers, len(check.figures)))
    return list(numbers)
