"""Levenberg-Marquardt steps on the residuals, for when the line search finds no way on."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import sparse

from torchsosp.fullbatch.direct.standard_form import Iterate, Program
from torchsosp.linalg.saddle_point import SaddlePoint

_MAX_TRIALS = 200
_CLOSED = 0.9  # the most of a gap that one step closes


def restored(program: Program, start: Iterate, done: Callable[[Iterate], bool]) -> Iterate | None:
    """None if the violation is at a local minimum before `done`."""
    point, jacobian, damping = start, program.jacobian(start), 1e-4
    for _ in range(_MAX_TRIALS):
        size = float(np.linalg.norm(point.residuals))
        # Coleman and Li's scaling: only a bound that the descent heads for makes an entry stiff.
        ahead = np.where(jacobian.T @ point.residuals > 0, point.gaps[0], point.gaps[1])
        system = SaddlePoint(sparse.diags(1 + 1 / ahead), jacobian, damping)
        step, _ = system.solve(np.zeros(len(ahead)), -point.residuals)
        step = step.clip(-_CLOSED * point.gaps[0], _CLOSED * point.gaps[1])
        predicted = size - float(np.linalg.norm(point.residuals + jacobian @ step))
        trial = program.moved(point, step) if predicted > 1e-8 * size else None
        gained = 0.0 if trial is None else size - float(np.linalg.norm(trial.residuals))
        if trial is None or gained < 0.1 * predicted:
            damping *= 10
            if damping > 1e8:
                break
            continue
        if done(trial):
            return trial
        point, jacobian = trial, program.jacobian(trial)
        damping = max(damping / (10 if gained > 0.5 * predicted else 1), 1e-12)
    return None
