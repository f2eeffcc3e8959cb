"""Each tensor's step size, from its curvature and a trust radius that follows its path."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from operator import mul
from typing import NamedTuple

import torch
from torch import Tensor

from torchsosp._state import Stateful, declare
from torchsosp.autodiff.parameters import FlatParameters
from torchsosp.minibatch.clock import Clock
from torchsosp.minibatch.primal.step import Batch
from torchsosp.minibatch.tuning import Tuning

_SAMPLE = 4096  # this many entries are enough to tell how far a tensor has gone
_LEAST_DECAY, _MOST_BOOST = 1e-4, 1e6
_ERRORS = 2.5  # standard errors of the gradients' agreement, if their entries are independent
_RECOVERY = 10  # the decay's factor after two surprises in a row


class Subproblem(NamedTuple):
    """A model of one tensor's loss, with the curvature b times the identity.

    Its step is z = -α g in the preconditioner's norm. α is the radius r where there is no
    curvature, and 1 / b where there is much.
    """

    step_size: Callable[[float, float], float]  # α from b and r
    cubic: bool  # or else damped by a square
    figures: Callable[[float, float], dict[str, float]]  # the regularization, from r and |g|


# argmin gᵀz + b |z|² / 2 + cubic_weight |z|³ / 6, with cubic_weight = 2 / (r² |g|)
CUBIC = Subproblem(
    lambda b, r: 2 / (b + math.hypot(b, 2 / r)),
    True,
    lambda r, slope: {"cubic_weight": 2 / (r * r * slope) if slope else math.inf},
)
# (b + 2 damping) z = -g, with 2 damping = 1 / r
DAMPED_NEWTON = Subproblem(lambda b, r: 1 / (b + 1 / r), False, lambda r, _: {"damping": 0.5 / r})


class StepLength(Stateful):
    """Compares the displacement over a window of steps with that of a random walk.

    A tensor that goes much further has a gradient that keeps its sign, as a gate's does, and its
    radius grows. It shrinks again if the tensor reverses, as happens in min-max problems. If all of
    them together go much less far, they circle or jitter around a minimum, and every step shrinks.
    The loss's value plays no part.

    Attributes:
        bases: each tensor's radius before any boost.
        boosts: each tensor's factor on the radius, at least 1.
        decay: a factor on all steps, at most 1.
        stalled: whether the last window had almost no displacement.
        first_step, pace: the clock's, when the window began. While a scheduler lowers `lr`, the
            decay is left to that.
        window_start: a sample of each tensor's entries when the window began.
        displacements: of those entries, over the window before.
        moved: for each tensor, the sum of its moves' squared lengths since then.
        allowed: the same sum for its step sizes.
        checked: both sums over all entries, when they were last looked at.
        agreement: their ratio in the last window. It is 1 if all gradients agree.
        surprised: whether the ratio was far higher at the last look.
    """

    _saved = declare(
        "bases boosts decay first_step pace moved allowed checked agreement surprised",
        confined="stalled",
        marks="window_start",
        headings="displacements",
    )

    def __init__(self, count: int, like: Tensor, tuning: Tuning) -> None:
        self._tuning = tuning
        self.boosts, self.decay, self.stalled = [1.0] * count, 1.0, False
        self.bases, self.first_step, self.pace = [0.0] * count, 0, 1.0
        self.checked, self.agreement, self.surprised = [0.0, 0.0], 1.0, False
        self.window_start: list[Tensor] = []
        self.displacements: list[Tensor] = []
        self.moved, self.allowed = like.new_zeros(count), [0.0] * count

    def inherit(self, earlier: StepLength, sources: Sequence[int | None]) -> None:
        """The window begins again."""
        self.bases = [0.0 if at is None else earlier.bases[at] for at in sources]
        self.boosts = [1.0 if at is None else earlier.boosts[at] for at in sources]
        self.decay = earlier.decay

    def radii(self) -> list[float]:
        return list(map(mul, self.bases, self.boosts))

    def reaches(self) -> list[float]:
        """The radii for a projection. It has no noise, so the decay only takes boosts back."""
        pairs = zip(self.bases, self.boosts, strict=True)
        return [base * max(1.0, boost * self.decay) for base, boost in pairs]

    def factor(self, count: int) -> float:
        return self.decay * min(1.0, (count + 1) / self._tuning.memory)

    def begin(self, parameters: FlatParameters, clock: Clock) -> None:
        self.first_step, self.pace, self.checked = clock.step, clock.pace, [0.0, 0.0]
        shards, pairs = parameters.shards, zip(parameters.params, parameters.shapes, strict=True)
        samples = (_sample(*shards.whole([param], [shape])) for param, shape in pairs)
        self.window_start = [
            shards.own(sample).to(self.moved.dtype, copy=True) for sample in samples
        ]
        self.moved, self.allowed = torch.zeros_like(self.moved), [0.0] * len(self.window_start)

    def add(self, lengths: Tensor, rates: Sequence[float]) -> None:
        self.moved = self.moved.addcmul(lengths, lengths)
        self.allowed = [total + rate**2 for total, rate in zip(self.allowed, rates, strict=True)]

    def watch(
        self, parameters: FlatParameters, batch: Batch, curvatures: Callable[[], list[float]]
    ) -> None:
        """After each step. A window is a share of the steps so far."""
        tuning, steps = self._tuning, batch.clock.step + 1 - self.first_step
        if steps >= min(
            max(tuning.memory / 2, tuning.window * self.first_step), tuning.longest_wait
        ):
            self._judge(parameters, batch, steps, curvatures())
        elif self.decay < 1 and steps % tuning.memory == 0:
            self._notice_change(parameters)

    def _notice_change(self, parameters: FlatParameters) -> None:
        """Gradients that suddenly agree mean that the data have changed, so the decay is undone."""
        before, self.checked = self.checked, self._totals(parameters)
        moved, allowed = (new - old for new, old in zip(self.checked, before, strict=True))
        surprising = max(2.0, 1 + _ERRORS / math.sqrt(sum(parameters.numels)))
        earlier, self.surprised = self.surprised, moved > surprising * self.agreement * allowed
        if earlier and self.surprised:
            self.decay = min(1.0, self.decay * _RECOVERY)

    def _totals(self, parameters: FlatParameters) -> list[float]:
        return [float(self.moved.sum()), sum(map(mul, self.allowed, parameters.numels))]

    def _judge(
        self, parameters: FlatParameters, batch: Batch, steps: int, curvatures: Sequence[float]
    ) -> None:
        """End a window. A small `lr` asks for small steps, so it slows their growth too."""
        tuning, allowed, clock = self._tuning, self.allowed, batch.clock
        scheduled, possible = clock.pace < self.pace, sum(map(mul, allowed, parameters.numels))
        travelled, squares, onward = self._close_window(parameters, clock.ticked())
        way, path = _random_walk(max(batch.settings.betas)[0], steps)
        self.agreement = max(path, travelled / possible) if possible else 1.0
        growth = tuning.max_growth ** (min(1.0, clock.lr) * min(1.0, steps / tuning.growth_steps))
        ratios = [
            s / (way * total) if total else 1.0 for s, total in zip(squares, allowed, strict=True)
        ]
        self.boosts = [
            self._boosted(boost, ratio, growth, usage)
            if agreement >= 0
            else max(1.0, boost / tuning.max_growth)
            for boost, ratio, agreement, usage in zip(
                self.boosts, ratios, onward, map(mul, curvatures, self.bases), strict=True
            )
        ]
        made = sum(square * n for square, n in zip(squares, parameters.numels, strict=True))
        ratio = made / way / (travelled / path) if travelled else 0.0
        self.stalled = ratio < tuning.confined / 2
        if ratio < tuning.confined and travelled and not scheduled:
            self.decay = max(_LEAST_DECAY, self.decay * max(ratio / tuning.confined, 0.5))
        elif ratio > 1:
            self.decay = min(1.0, self.decay * min(ratio, growth))

    def _close_window(
        self, parameters: FlatParameters, clock: Clock
    ) -> tuple[float, list[float], list[float]]:
        """The sum of `moved`, each tensor's mean square displacement, and that times the last."""
        window_start, before, moved = self.window_start, self.displacements, self.moved.sum()
        self.begin(parameters, clock)
        self.displacements = [
            new - old for new, old in zip(self.window_start, window_start, strict=True)
        ]
        pairs = zip(self.displacements, before or self.displacements, strict=True)
        sums = torch.stack([(new * way).sum() for new, old in pairs for way in (new, old)])
        travelled, *found = torch.cat(
            [moved[None], parameters.shards.total(sums.nan_to_num_())]
        ).tolist()
        sizes = map(sample_size, parameters.numels)
        squares = [total / (n or 1) for total, n in zip(found[::2], sizes, strict=True)]
        return travelled, squares, found[1::2]

    def _boosted(self, boost: float, ratio: float, growth: float, usage: float) -> float:
        """For a tensor that went `ratio` times as far as a random walk, in squares.

        `usage` is its first radius over the longest stable step.
        """
        tuning = self._tuning
        change = min(ratio / tuning.straight, growth) if ratio > tuning.straight else 1.0
        change = max(ratio, 0.5) if ratio < 1 else change
        # Beyond what the curvature allows, a radius would grow without ever being tried.
        most = 1 / max(usage / 2, 1 / _MOST_BOOST)
        return max(1.0, min(boost * change, most))


def sample_size(numel: int) -> int:
    return len(range(0, numel, _spacing(numel)))


def _sample(param: Tensor) -> Tensor:
    return param.detach().reshape(-1)[:: _spacing(param.numel())]


def _spacing(numel: int) -> int:
    # An odd spacing visits every column of a matrix whose width is a power of 2.
    return numel // _SAMPLE | 1


def _random_walk(momentum: float, steps: int) -> tuple[float, float]:
    """For Nesterov's average of unit noise: squared displacement per step, and a step's square."""
    first, second = 1 - momentum**2, (1 - momentum) * momentum**2
    square = first**2 + second**2 / (1 - momentum**2)
    next_product = first * second + second**2 * momentum / (1 - momentum**2)
    later = (1 - (1 - math.pow(momentum, steps)) / (steps * (1 - momentum))) / (1 - momentum)
    return square + 2 * next_product * later, square
