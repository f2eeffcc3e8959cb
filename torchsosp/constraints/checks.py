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


def run_checks(checks: Sequence[Check]) -> None:
    if figures := [figure for check in checks for figure in check.figures]:
        numbers = iter(torch.stack([one.to(figures[0].device) for one in figures]).tolist())
        for check in checks:
            check.judge(*islice(numbers, len(check.figures)))
