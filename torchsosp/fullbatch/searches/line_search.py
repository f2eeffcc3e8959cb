"""Searches along one direction."""

from __future__ import annotations

from collections.abc import Callable

from torch import Tensor

from torchsosp.fullbatch.local_model import LocalModel, Trial

_SUFFICIENT = 1e-3
_MAX_TRIALS = 60


def backtrack(
    model: LocalModel,
    step: Tensor,
    required: Callable[[float], float],
    ratio: float = 0.5,
    length: float = 1.0,
) -> Trial | None:
    """The first of length, length × ratio, ... that decreases the merit by more than required."""
    while length > 1e-30 and not model.is_negligible(length * step):
        trial = model.attempt(length * step, max(required(length), 1e-300))
        passes = trial is not None and trial.decrease > required(length)
        if trial is not None and passes and model.gradient_at(trial) is not None:
            return trial
        length *= ratio
    return None


def line_search(
    model: LocalModel, step: Tensor, bend: float, steep: float
) -> tuple[Trial | None, float]:
    """A trial with a sufficient decrease, and its multiple of `step`.

    `bend` is stepᵀH step. Longer steps are tried while the decrease is above the share `steep` of
    what the slope alone would give.
    """
    slope = float(model.gradient @ step)

    def attempt(length: float) -> Trial | None:
        linear = -length * slope
        predicted = max(linear - length**2 * bend / 2, linear / 2)
        return model.attempt(length * step, predicted) if predicted > 0 else None

    length = 1.0
    for _ in range(_MAX_TRIALS if -slope - min(bend, 0) > model.noise else 3):
        trial = attempt(length)
        if trial is not None and trial.decrease >= _SUFFICIENT * trial.predicted:
            while 1 <= length < 1e3 and trial.decrease > -steep * length * slope:
                further = attempt(2.5 * length)
                if further is None or further.decrease <= trial.decrease * 1.05:
                    break
                trial, length = further, 2.5 * length
            if model.gradient_at(trial) is not None:
                return trial, length
        if model.is_negligible(length * step):
            break
        length *= 0.25 if trial is None else _interpolated(length * slope, trial.decrease)
    return None, 0.0


def _interpolated(slope: float, decrease: float) -> float:
    """Where the parabola with this slope at 0 and this decrease at 1 is lowest."""
    excess = -decrease - slope
    return min(0.5, max(0.1, -slope / (2 * excess))) if excess > 0 else 0.5
