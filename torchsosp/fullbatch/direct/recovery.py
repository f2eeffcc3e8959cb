"""Levenberg-Marquardt steps on the residuals, for when the line search finds no way on."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import sparse

from torchsosp.fullbatch.direct.standard_form import Iterate, Program
from torchsosp.linalg.saddle_point import SaddlePoint

_MAX_TRIALS = 200
_CLOSED = 0.9  # the most of a gap that one step closes
_LEAST_DECREASE = 1e-8  # of the residuals' norm: a smaller prediction is not worth a trial
_ACCEPTED, _GOOD = 0.1, 0.5  # of the predicted decrease: to take a step, and to lower the damping
_FIRST_DAMPING, _DAMPING_CHANGE = 1e-4, 10  # it starts near Gauss-Newton, as the rows are scaled
_LEAST_DAMPING = 1e-12  # keeps the system regular if rows are dependent
_LARGEST_DAMPING = 1e8  # if even such a short step fails, the violation is at a local minimum


def restored(program: Program, start: Iterate, done: Callable[[Iterate], bool]) -> Iterate | None:
    """None if the violation is at a local minimum before `done`."""
    point, jacobian, damping = start, program.jacobian(start), _FIRST_DAMPING
    for _ in range(_MAX_TRIALS):
        size = float(np.linalg.norm(point.residuals))
        # Coleman and Li's scaling: only a bound that the descent heads for damps an entry.
        ahead = np.where(jacobian.T @ point.residuals > 0, point.gaps[0], point.gaps[1])
        system = SaddlePoint(sparse.diags(1 + 1 / ahead), jacobian, damping)
        step, _ = system.solve(np.zeros(len(ahead)), -point.residuals)
        step = step.clip(-_CLOSED * point.gaps[0], _CLOSED * point.gaps[1])
        predicted = size - float(np.linalg.norm(point.residuals + jacobian @ step))
        trial = program.moved(point, step) if predicted > _LEAST_DECREASE * size else None
        gained = 0.0 if trial is None else size - float(np.linalg.norm(trial.residuals))
        if trial is None or gained < _ACCEPTED * predicted:
            damping *= _DAMPING_CHANGE
            if damping > _LARGEST_DAMPING:
                break
            continue
        if done(trial):
            return trial
        point, jacobian = trial, program.jacobian(trial)
        damping = max(
            damping / (_DAMPING_CHANGE if gained > _GOOD * predicted else 1), _LEAST_DAMPING
        )
    return None
