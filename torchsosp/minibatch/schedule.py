"""When the engine measures, and the windows over which it watches trends."""

from __future__ import annotations

from torchsosp._state import Stateful, declare
from torchsosp.autodiff.evaluation import Counts
from torchsosp.minibatch.tuning import Tuning

# Rough costs, in ordinary steps. Timing them would make runs and ranks differ.
_WARM_UPS = 3  # a trend shows a warm-up for so many times its length
_BACKWARD, _JACOBIAN_PRODUCT, _HESSIAN_PRODUCT = 0.7, 1.5, 4.0
_FIRST_WAIT, _GROWTH = 6, 4
_ENDING = 0.02  # of the largest lr


def cost(counts: Counts) -> float:
    """Of all the derivatives so far."""
    passes = _BACKWARD * counts.gradients + _JACOBIAN_PRODUCT * counts.jacobian_products
    return passes + _HESSIAN_PRODUCT * counts.hessian_products


class Schedule(Stateful):
    """Measurements come at growing intervals, and within a fixed share of the steps' cost.

    A measurement takes extra derivatives, for the constraints' scales and for the curvature.

    Attributes:
        count: the steps taken.
        peak: the largest `lr` so far.
        peak_step: the last step at which `peak` rose.
        lr_ratio: the last `lr` over `peak`.
        next, wait: the step of the next measurement, and the interval after that.
        next_curvature: the first step at which a measurement takes Hessian products again.
        spent: the cost of all measurements, in ordinary steps.
        stood_still: whether the last step did not move, so that this one can test for noise.
        alert_until: before this step, an entry of unknown scale is measured as soon as it appears.
        window: the step at which the present window began.
    """

    _saved = declare(
        "count peak lr_ratio next wait next_curvature spent stood_still alert_until window",
        risen="peak_step",
    )

    def __init__(self, tuning: Tuning) -> None:
        self._tuning = tuning
        self.count = self.next = self.next_curvature = self.alert_until = self.window = 0
        self.wait, self.stood_still = _FIRST_WAIT, False
        self.peak = self.spent = 0.0
        self.lr_ratio, self.peak_step = 1.0, 0

    @property
    def due(self) -> bool:
        return self.count >= self.next and (self._affordable or self.stood_still)

    @property
    def alert(self) -> bool:
        return self.count < self.alert_until

    @property
    def settled(self) -> bool:
        """Whether the windows are long enough to show that progress has stopped."""
        return self.count >= self._tuning.longest_wait / 2 - self._tuning.memory

    @property
    def warming(self) -> bool:
        """Whether a trend still shows the slow start of a scheduler's warm-up."""
        return self.count < min(
            _WARM_UPS * self.peak_step, self.peak_step + self._tuning.longest_wait
        )

    @property
    def ending(self) -> bool:
        """Now and then, once a scheduler has taken `lr` nearly to 0."""
        return self.lr_ratio < _ENDING and self.count % self._tuning.memory == 0

    @property
    def window_length(self) -> int:
        """The steps in the present window if this one completes it, else 0."""
        tuning, length = self._tuning, self.count + 1 - self.window
        wanted = min(max(tuning.memory / 2, tuning.window * self.window), tuning.longest_wait)
        return length if length >= wanted else 0

    def ends_epoch(self, steps: float) -> bool:
        """Whether this step completes a window in which an epoch of about so many steps ended."""
        epoch = 1 << (int(steps).bit_length() - 1)  # a power of 2 hardly varies with the batch
        return bool(self.window_length) and (self.count + 1) // epoch > self.window // epoch

    def follow(self, lr: float) -> float:
        if lr > self.peak > 0:
            self.peak_step = self.count
        self.peak = max(self.peak, lr)
        self.lr_ratio = lr / self.peak
        return self.lr_ratio

    def stand_still(self, testing: bool) -> bool:
        """Whether this step should not move, so that the next can tell which values are noisy."""
        self.stood_still = testing and self.count + 1 >= self.next and self._affordable
        return self.stood_still

    def end_step(self) -> int:
        """Returns the length of the window that this ends, or 0."""
        length, self.count = self.window_length, self.count + 1
        self.window = self.count if length else self.window
        return length

    def measured(self) -> None:
        self.next = self.count + self.wait
        if self.count >= self.next_curvature:  # during the warm-up the first will do
            self.next_curvature = max(self.next, self._tuning.memory)
        self.wait = min(self._tuning.longest_wait, (_GROWTH - 1) * self.next)

    def measure_soon(self, curvature: bool) -> None:
        """The constraints, and perhaps the curvature."""
        self.next = min(self.next, self.count + 2)
        self.next_curvature = self.next if curvature else self.next_curvature

    def measure_now(self) -> None:
        """The trainable tensors have changed."""
        self.next = self.next_curvature = min(self.next, self.count)

    def restart_intervals(self) -> None:
        """A new constraint has appeared."""
        self.next, self.wait = min(self.next, self.count + _FIRST_WAIT), _FIRST_WAIT * _GROWTH
        self.alert_until = self.count + self._tuning.longest_wait

    def raise_alert(self) -> None:
        if self._affordable and not self.alert:
            self.alert_until = self.count + self._tuning.longest_wait

    @property
    def _affordable(self) -> bool:
        tuning = self._tuning
        return self.spent <= tuning.measuring_share * (self.count + tuning.longest_wait)
