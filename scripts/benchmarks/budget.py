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
    curve: list[dict[str, float]]  # the steps and CPU seconds so far, and what `observe` returned


def train(
    trainer: Trainer,
    seconds: float,
    observe: Callable[[], dict[str, float]],
    points: int = 20,
    fixed_steps: int | None = None,
) -> Progress:
    """Step for `seconds` on one thread, with the trainer's schedule on the fraction of time used.

    `observe` is called at the start and at `points` even intervals. Only steps are on the clock.
    With `fixed_steps`, the run and its schedule go by steps instead, however long they take.
    """
    torch.set_num_threads(1)
    groups = trainer.scheduled.param_groups if trainer.scheduled else []
    initial = [group["lr"] for group in groups]
    used, steps, progress = 0.0, 0, 0.0
    curve = [{"seconds": used, "steps": steps, **observe()}]
    while progress < 1:
        for group, lr in zip(groups, initial, strict=True):
            group["lr"] = lr * trainer.schedule(progress)
        start = time.process_time()
        trainer.step()
        used, steps = used + time.process_time() - start, steps + 1
        progress = steps / fixed_steps if fixed_steps else used / seconds
        if progress >= len(curve) / points:
            curve.append({"seconds": used, "steps": steps, **observe()})
    return Progress(steps, curve)
