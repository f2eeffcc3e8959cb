"""Telling an exception that only rejects a trial point from one that the user must see."""

from __future__ import annotations

import traceback
from collections.abc import Callable

import torch
from torch import Tensor

from torchsosp.autodiff.distributed import processes
from torchsosp.autodiff.recording import Outside
from torchsosp.errors import NonFiniteError

UNDEFINED = (NonFiniteError, Outside, torch.linalg.LinAlgError)


def is_due_to(point: Tensor, error: Exception, evaluate: Callable[[Tensor | None], object]) -> bool:
    """Whether the user's code raises there every time, and not where the step began (None).

    So a time limit, a fault that comes and goes, and our own messages still reach the user.
    """
    if isinstance(error, MemoryError | torch.OutOfMemoryError) or _is_ours(error):
        return False
    raised = []
    for where in (point, None):
        try:
            evaluate(where)
        except Exception:
            raised.append(where is point)
    return raised == [True]


def summary(error: Exception) -> str:
    first_line = str(error).partition("\n")[0]
    return f"{type(error).__name__}: {first_line[:150]}"


def _is_ours(error: Exception) -> bool:
    """Of a mistake in using this package. Another rank's error is passed on, and is none."""
    *_, (frame, _) = traceback.walk_tb(error.__traceback__)
    module = frame.f_globals.get("__name__", "")
    return bool(module.startswith("torchsosp.")) and module != processes.__name__
