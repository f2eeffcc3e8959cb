"""The tuned values of the Gauss-Newton step. Each block of rows is scaled to a trace of 1."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Tuning:
    first_damping: float = 0.1
    gram_rounding: float = 1e-14  # of its trace, with room to spare
    least_damping: float = 1e-17  # below it the Gram matrix has no digits left
    damping_power: float = 5.0  # a tenth of the peak lr raises that by so many powers of ten
    most_damping: float = 1e3
    heavy_damping: float = 1e-3
    idle: float = 1e-6  # of the merit: a step that gains less has stalled
    good: float = 0.5  # of the predicted decrease: the damping then falls, and else rises
    excellent: float = 0.9  # of it: such a trial needs no correction
    roundings: float = 10.0  # a change of the merit by so many says nothing
    fall: float = 0.5
    rise: float = 1.5
    retreat: float = 4.0  # the damping's factor after a trial that failed
    trials: int = 8  # in one step
    momentum: float = 0.9  # carries what earlier batches said of directions that this one lacks
    kept: float = 0.5  # of the momentum, after a trial that failed
    lengthening: float = 5.0  # a step may be so many times as long as a recent one
    reach_decay: float = 0.8  # with which that fades in each step
    least_effect: float = 0.5  # of a coefficient's unit on the rows, over an average parameter's
    corrections: int = 4  # each pulls a trial's residuals back to their prediction
    active_sets: int = 4  # solves that may change which inequalities bind
    value_gain: float = 0.1  # with which a batch's value enters a constraint's estimate
    dual_gain: float = 0.3
    relaxation: float = 0.5  # of d: a whole step would undo much of the last batch's
    nearer: float = 0.003  # how far a constraint may be from 0, over how far the residuals are
    least_weight: float = 1.0  # of a constraint, and its first one
    weight_growth: float = 1.05  # in a step
    misfit_gain: float = 0.4  # of a bounded misfit's log weight, by its relative violation
    least_misfit_weight: float = 1e-8  # from which it can come back within 50 steps
    heaviest: float = 0.38  # as a power of 1 / ε: beyond it the loss's rows lose too many digits
    noise_damping: float = 30.0  # residuals are noise if they call for this much more damping
    slow_numbers: int = 2**21  # in a Jacobian that takes a pass for each row, under "auto"
    dense_side: int = 4096  # of the Gram matrix
    selected: int = 1024  # rows that a step takes from a batch that is too large for that
    most_selected_from: int = 2**16  # the Jacobian's factors are still made for all


TUNING = Tuning()
# On fixed points no step undoes another's work, and a factor costs far more than a correction.
# Heavy constraints would be met at once, by a function that is wrong between the points.
ON_FIXED_POINTS = replace(
    TUNING,
    first_damping=1e-2,
    relaxation=1.0,
    momentum=0.7,
    kept=0.0,
    least_effect=0.1,
    lengthening=math.inf,
    corrections=16,
    dual_gain=0.0,
    least_weight=0.03,
    weight_growth=1.0,
    most_selected_from=0,
)
