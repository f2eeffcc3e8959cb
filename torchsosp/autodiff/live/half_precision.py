"""Keeps the optimizer's own backward passes within float16's range, as `GradScaler` does."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchsosp import _private

Result = TypeVar("Result")

# All are powers of 2.
_STRIDE = 24  # well within the 40 that float16 spans, so no search steps over them
_FARTHEST = 72
_LEAST = -4  # a result's peak, below which its small entries would be lost


def is_used(nodes: Iterable[Any]) -> bool:
    return any(meta.dtype == torch.float16 for node in nodes for meta in _private.results(node))


def in_range(
    run: Callable[[float], Result], pieces: Callable[[Result], Sequence[Tensor]], first: float = 1.0
) -> tuple[Result, float]:
    """The result of a linear `run` at a scale where it neither overflows nor fades, and that scale.

    If there is no such scale, the result is zero or not finite.
    """
    power, low, high = round(math.log2(first)), -math.inf, math.inf
    while True:
        peak = _peak(pieces(result := run(2.0**power)))
        if not math.isfinite(peak):
            high, wanted = power, power - _STRIDE
        elif peak < 2.0**_LEAST and high - power > -_LEAST:
            low, wanted = power, power + (-math.frexp(peak)[1] if peak else _STRIDE)
        else:
            return result, 2.0**power
        if not low < wanted < high:  # an activation's gradient overflows before the result does
            wanted = int(low if high - low <= -_LEAST else (low + high) // 2)
        if abs(wanted) > _FARTHEST or wanted == power:
            return result, 2.0**power
        power = wanted
        del result


def _peak(pieces: Sequence[Tensor]) -> float:
    filled = [piece for piece in pieces if piece.numel()]
    return float(_private.norms(filled, math.inf).max()) if filled else 1.0
