"""Searches along one direction."""

from __future__ import annotations

from collections.abc import Callable

from torch import Tensor

from torchsosp.fullbatch.local_model import LocalModel, Trial

_SUFFICIENT = 1e-3  # of the predicted decrease, as in Armijo's condition
_MAX_TRIALS, _NOISY_TRIALS = 60, 3  # the second where rounding hides the predicted decrease
_SHORTEST = 1e-30  # ends the backtracking at a point of zeros, where no step is lost in rounding
_TINY = 1e-300  # `attempt` evaluates only steps whose predicted decrease is positive
_LONGER, _LONGEST = 2.5, 1e3  # a step is extended by the first factor, up to about the second
_WORTHWHILE = 1.05  # an extension must raise the decrease by this factor to be kept
_RETREAT = 0.25  # of the length, where the closure is undefined and there is nothing to interpolate
_LEAST_CUT, _MOST_CUT = 0.5, 0.1  # the usual safeguards on an interpolated length


def backtrack(
    model: LocalModel,
    step: Tensor,
    required: Callable[[float], float],
    ratio: float = 0.5,
    length: float = 1.0,
) -> Trial | None:
    """The first of length, length × ratio, ... that decreases the merit by more than required."""
    while length > _SHORTEST and not model.is_negligible(length * step):
        trial = model.attempt(length * step, max(required(length), _TINY))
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
    for _ in range(_MAX_TRIALS if -slope - min(bend, 0) > model.noise else _NOISY_TRIALS):
        trial = attempt(length)
        if trial is not None and trial.decrease >= _SUFFICIENT * trial.predicted:
            while 1 <= length < _LONGEST and trial.decrease > -steep * length * slope:
                further = attempt(_LONGER * length)
                if further is None or further.decrease <= trial.decrease * _WORTHWHILE:
                    break
                trial, length = further, _LONGER * length
            if model.gradient_at(trial) is not None:
                return trial, length
        if model.is_negligible(length * step):
            break
        length *= _RETREAT if trial is None else _interpolated(length * slope, trial.decrease)
    return None, 0.0


def _interpolated(slope: float, decrease: float) -> float:
    """Where the parabola with this slope at 0 and this decrease at 1 is lowest."""
    excess = -decrease - slope
    return min(_LEAST_CUT, max(_MOST_CUT, -slope / (2 * excess))) if excess > 0 else _LEAST_CUT
