"""The length of a minibatch step, before `lr` scales it."""

from __future__ import annotations

import math
from typing import NamedTuple

from torchsosp._state import Stateful, declare
from torchsosp.lagrangian.newton import APPROACH_SPEED

BASE_STEP = 2e-2
_WARM_UP = 20
_MAX_NOISE, _MIN_CAP, _HEIGHT_GAIN = 3.0, 0.01, 0.1
_MIN_WINDOW, _WINDOW_FRACTION = 50, 0.25
_SHRINK, _MIN_DECAY = 0.65, 1e-4
_SLOW, _FAST = 0.1, 0.5
_COHERENT, _INCOHERENT, _BOOST, _MAX_BOOST = 0.8, 0.4, 0.05, 1e6


class Progress(NamedTuple):
    """What one step saw."""

    loss: float
    merit: float  # the Lagrangian
    tension: float  # sum |y c|: what the constraints' values are worth in the loss's units
    mass: float  # see `DiagonalNorm`
    coherence: float  # the share of the gradients' energy that averaging leaves
    damped: bool  # see `Direction`
    speed: float  # see `NewtonMultipliers`

    @property
    def noisy(self) -> bool:
        """Whether noise, and not curvature or distance, is what limits progress."""
        return self.damped and self.coherence < _INCOHERENT


class _Window(Stateful):
    """Sums over the steps since `start`."""

    _saved = declare("last_merit start first_lr merit jitter noise speed")

    def __init__(self) -> None:
        self.last_merit = 0.0
        self.restart(0)

    def restart(self, start: int) -> None:
        self.start = start
        self.first_lr = self.merit = self.jitter = self.noise = self.speed = 0.0

    def add(self, progress: Progress, lr: float, step: float, first: bool) -> None:
        self.first_lr = self.first_lr or lr
        self.merit += progress.merit
        self.jitter += 0.0 if first else (progress.merit - self.last_merit) ** 2
        self.noise += step * progress.mass
        self.speed += progress.speed
        self.last_merit = progress.merit


class StepSize(Stateful):
    """step = BASE_STEP * lr * warm-up * min(cap, decay) * boost.

    Gradient noise holds the loss above where it would settle, by an amount that grows with
    step * mass. Both `cap` and `decay` keep that amount in proportion.

    Attributes:
        cap: keeps step * mass within a few times `height`, like Polyak's step size. It is what
            makes wide and pretrained networks safe. A loss that was ever negative has no known
            floor to measure a height from, and gets no cap.
        decay: falls when a window of steps gains little against step * mass, and recovers when
            one gains much. It does not fall while a scheduler is lowering `lr`.
        boost: at least 1. It grows while successive gradients agree, which means that the minimum
            is many steps away and noise is not the limit.
    """

    _saved = declare("count cap decay boost height signed window last_mean")

    def __init__(self) -> None:
        self.count = 0
        self.cap = self.decay = self.boost = 1.0
        self.height = 0.0
        self.signed = False
        self.window = _Window()
        self.last_mean: float | None = None

    def size(self, lr: float) -> float:
        warm_up = min(1.0, (self.count + 1) / _WARM_UP)
        return BASE_STEP * lr * warm_up * min(self.cap, self.decay) * self.boost

    def update(self, lr: float, progress: Progress) -> None:
        self.window.add(progress, lr, self.size(lr), first=not self.count)
        self.count += 1
        self._update_cap(progress)
        self._update_boost(lr, progress)
        length = self.count - self.window.start
        if length >= max(_MIN_WINDOW, _WINDOW_FRACTION * self.window.start):
            self._update_decay(lr, length)
            self.window.restart(self.count)

    def _update_cap(self, progress: Progress) -> None:
        self.signed = self.signed or progress.loss < 0
        gain = max(_HEIGHT_GAIN, 1 / self.count)
        self.height += gain * (progress.loss + progress.tension - self.height)
        noise = BASE_STEP * progress.mass * (1 - progress.coherence)
        harmless = self.signed or noise <= _MAX_NOISE * self.height
        # The floor follows the decay, so that a loss that reaches 0 can stay there.
        floor = _MIN_CAP * self.decay
        self.cap = 1.0 if harmless else max(floor, _MAX_NOISE * self.height / noise)

    def _update_boost(self, lr: float, progress: Progress) -> None:
        coherence = progress.coherence if progress.damped else 0.0
        fleeing = progress.speed < -APPROACH_SPEED
        if coherence > _COHERENT and self.count > _WARM_UP and not fleeing:
            # A small lr asks for small steps, so it slows their growth too.
            self.boost = min(_MAX_BOOST, self.boost * (1 + _BOOST * min(1.0, lr)))
        elif coherence < _INCOHERENT:
            self.boost = max(1.0, self.boost / (1 + 2 * _BOOST))

    def _update_decay(self, lr: float, length: int) -> None:
        window = self.window
        mean, noise = window.merit / length, window.noise / length
        if self.last_mean is not None:
            gained, standard_error = self.last_mean - mean, math.sqrt(window.jitter) / length
            # Approaching the constraints is progress too, although it raises the Lagrangian.
            held = lr < window.first_lr or window.speed > APPROACH_SPEED * length
            if gained > _FAST * noise + 2 * standard_error:
                self.decay = min(1.0, self.decay / _SHRINK)
            elif gained < _SLOW * noise + standard_error and not held:
                self.decay = max(_MIN_DECAY, self.decay * _SHRINK)
        self.last_mean = mean
