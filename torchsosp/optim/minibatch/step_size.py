"""The length of a minibatch step, before `lr` scales it."""

from __future__ import annotations

import math

from torchsosp._state import Stateful
from torchsosp.lagrangian.newton import APPROACH_SPEED

BASE_STEP = 2e-2
_WARM_UP = 20
_MIN_WINDOW, _WINDOW_FRACTION = 50, 0.25
_SHRINK, _MIN_DECAY = 0.75, 1e-4
_SLOW, _FAST = 0.1, 0.5
_COHERENT, _INCOHERENT, _BOOST, _MAX_BOOST = 0.8, 0.4, 0.05, 1e6


class StepSize(Stateful):
    """step = BASE_STEP * warm-up * decay * boost.

    Attributes:
        decay: at most 1. Gradient noise holds the loss about step * mass / 4 above where it would
            settle, so `decay` falls when a window of steps gains little against that, and recovers
            when one gains much. It does not fall while a scheduler is lowering `lr`.
        boost: at least 1. It grows while successive gradients agree, which means that the minimum
            is many steps away and noise is not the limit.
    """

    def __init__(self) -> None:
        self.count = 0
        self.decay = 1.0
        self.boost = 1.0
        self.window_start = 0
        self.window_lr = 0.0
        self.merit = 0.0
        self.merit_sum = 0.0
        self.jitter_sum = 0.0
        self.noise_sum = 0.0
        self.speed_sum = 0.0
        self.last_merit: float | None = None

    def size(self, lr: float) -> float:
        warm_up = min(1.0, (self.count + 1) / _WARM_UP)
        return BASE_STEP * lr * warm_up * self.decay * self.boost

    def update(self, lr: float, merit: float, mass: float, coherence: float, speed: float) -> None:
        """Take in a step's Lagrangian, and the share of its gradient that averaging left."""
        if self.count == self.window_start:
            self.window_lr = lr
        self.merit_sum += merit
        self.jitter_sum += (merit - self.merit) ** 2 / 2 if self.count else 0.0
        self.merit = merit
        self.noise_sum += self.size(lr) * mass
        self.speed_sum += speed
        self.count += 1
        if coherence > _COHERENT and self.count > _WARM_UP and speed > -APPROACH_SPEED:
            # A small lr asks for small steps, so it slows their growth too.
            self.boost = min(_MAX_BOOST, self.boost * (1 + _BOOST * min(1.0, lr)))
        elif coherence < _INCOHERENT:
            self.boost = max(1.0, self.boost / (1 + 2 * _BOOST))
        length = self.count - self.window_start
        if length >= max(_MIN_WINDOW, math.ceil(_WINDOW_FRACTION * self.window_start)):
            self._close_window(length, scheduled=lr < self.window_lr)

    def _close_window(self, length: int, scheduled: bool) -> None:
        merit, noise = self.merit_sum / length, self.noise_sum / length
        if self.last_merit is not None:
            progress = self.last_merit - merit
            # Approaching the constraints is progress too, although it raises the Lagrangian.
            approaching = self.speed_sum > APPROACH_SPEED * length
            error = math.sqrt(2 * self.jitter_sum) / length
            if progress > _FAST * noise + 2 * error:
                self.decay = min(1.0, self.decay / _SHRINK)
            elif progress < _SLOW * noise + error and not (scheduled or approaching):
                self.decay = max(_MIN_DECAY, self.decay * _SHRINK)
        self.last_merit, self.window_start = merit, self.count
        self.merit_sum = self.jitter_sum = self.noise_sum = self.speed_sum = 0.0
