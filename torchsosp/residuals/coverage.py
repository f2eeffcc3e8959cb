"""Damping for batches that often miss the few points that matter most, as on a sharp front."""

from __future__ import annotations

import math

from torchsosp._state import Stateful, declare
from torchsosp.residuals.tuning import TUNING

_GAIN = 0.1  # of the running means, and the decay of the peak
_UNEVEN = 0.4  # a mean `gap` above this is no ordinary scatter
_MARGIN = 10.0  # of the damping over the `misfit`
_WILD = 100.0  # times the `misfit`: a batch counts for no more, so an outlier is soon forgotten
_PROGRESS, _PATIENCE = 0.3, 200  # the `misfit` should fall to that share in so many uneven steps


class Coverage(Stateful):
    """Tells from the traces of J Jᵀ whether one batch stands for the others.

    A batch without the front has a far smaller trace. It is easy to fit, so the damping would
    collapse, and the steps would move the front at will. Then the damping stays above what new
    batches' residuals say of the noise, as in a Bayesian fit. It must not follow each batch's trace
    either, or the batches that do see the front would count least.

    Attributes:
        trace: the last batch's.
        peak: the largest of recent traces.
        gap: the running mean of log(peak / trace).
        misfit: that of the residuals' squared length over the weights', in the trace's units.
        record, waited: the `misfit` when it last made progress, and the uneven steps since then.
    """

    _saved = declare("trace peak gap misfit record waited")

    def __init__(self) -> None:
        self.trace = self.peak = self.gap = self.misfit = 0.0
        self.record, self.waited = math.inf, 0

    @property
    def uneven(self) -> bool:
        return self.gap > _UNEVEN

    @property
    def contradicted(self) -> bool:
        """Whether uneven batches have long kept the fit from improving."""
        return self.waited >= _PATIENCE

    def steadied(self, damping: float, trace: float, misfit: float) -> float:
        """Take in a new batch. Returns its damping.

        The dampings and this `misfit` are shares of the trace.
        """
        self.peak = max(trace, (1 - _GAIN) * self.peak)
        self.gap += _GAIN * (math.log(self.peak / trace) - self.gap)
        if self.uneven:
            wanted = max(damping * self.trace, _MARGIN * self.misfit) / trace
            damping, self.waited = min(wanted, max(damping, TUNING.heavy_damping)), self.waited + 1
        misfit, known = misfit * trace, self.misfit or misfit * trace
        self.trace, self.misfit = trace, known + _GAIN * (min(misfit, _WILD * known) - known)
        if self.misfit <= _PROGRESS * self.record:
            self.record, self.waited = self.misfit, 0
        return damping
