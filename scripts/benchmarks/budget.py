"""Run a training step for a fixed amount of CPU time."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from typing import NamedTuple

import torch


def cosine(progress: float) -> float:
    return (1 + math.cos(math.pi * progress)) / 2


class Trainer(NamedTuple):
    step: Callable[[], object]
    scheduled: torch.optim.Optimizer | None  # whose lr follows the schedule, if any
    schedule: Callable[[float], float] = cosine  # lr's factor, from the fraction of time used


class Progress(NamedTuple):
    steps: int
    curve: list[dict[str, float]]  # the CPU seconds used, and what `observe` returned then


def train(
    trainer: Trainer,
    seconds: float,
    observe: Callable[[], dict[str, float]],
    points: int = 20,
    fixed_steps: int | None = None,
) -> Progress:
    """Step for `seconds` on one thread, with the trainer's schedule on the fraction of time used.

    `observe` is called at the start and at `points` even intervals. Only steps are on the clock.
    With `fixed_steps`, each step counts as an equal share of `seconds`, however long it takes.
    """
    torch.set_num_threads(1)
    groups = trainer.scheduled.param_groups if trainer.scheduled else []
    initial = [group["lr"] for group in groups]
    used, steps = 0.0, 0
    curve = [{"seconds": used, **observe()}]
    while used < seconds:
        for group, lr in zip(groups, initial, strict=True):
            group["lr"] = lr * trainer.schedule(used / seconds)
        start = time.process_time()
        trainer.step()
        steps += 1
        used = seconds * steps / fixed_steps if fixed_steps else used + time.process_time() - start
        if used / seconds >= len(curve) / points:
            curve.append({"seconds": used, **observe()})
    return Progress(steps, curve)
