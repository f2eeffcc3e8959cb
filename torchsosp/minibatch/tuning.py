"""The main tuned values of the minibatch engine. A single rule's thresholds are in its module."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property


@dataclass(frozen=True)
class Tuning:
    # The horizon of running means, in steps: short enough to follow early training. It is also the
    # length of the warm-up, and the interval between updates of the whitening bases.
    memory: int = 20

    # Multipliers. `dual/rule.py` has the formulas.
    dual_gain: float = 0.025  # well below 1 over the momentum's memory, or λ would oscillate
    clear_gain: float = 0.1  # added while the error is far above the noise
    free_units: float = 1.0  # up to so many, λ has no ceiling
    near_units: float = 3.0  # the same within the noise of the bound
    doubling: float = 150.0  # the steps in which λ can first double beyond its ceiling
    haste: float = 30.0  # the most that a lagging violation adds to that growth's power
    far_units: float = 100.0  # beyond so many the loss has no say any more, so haste is futile
    surprise: float = 4.0  # a value counts as at most so many times the largest so far
    slow_pace: float = 0.2  # of the largest lr: below it, the gains fall with lr
    handover: float = 0.1  # the share of a projection's force that λ takes over in a step

    # Units.
    unit_memory: float = 12.0  # in steps, of their running mean
    shared: float = 0.5  # the least cosine of |∇f| and |∇c| if they pull on the same weights
    patience: float = 1500.0  # the steps that learning gets to meet a bound by itself

    # Directions.
    damping: float = 1e-6  # of the mean second moment: an absolute one would depend on units
    eigenvalue_floor: float = 1e-3  # of a covariance's mean one: smaller ones are mostly guesses
    orthogonalizing_share: float = 4.0  # its budget over the closure's cost: about its speed-up
    trained_share: float = 0.1  # of the budgets for trained matrices, whose short steps gain less
    tallest: int = 8  # rows for each column; a taller matrix is not orthogonalized

    # Step length. The stabilities are those of two layers.
    radius: float = 0.1  # over √fan_in, the step size where curvature sets no limit
    stability: float = 22.0  # how far one batch's step may change that batch's own gradient
    fresh_stability: float = 50.0  # the same for weights that start untrained
    depth_power: float = 0.6  # layers' changes to a gradient add up as noise (1/2) or in line (1)
    narrow: int = 16  # steps go as 1 / width, for matrices wider than this
    max_growth: float = 3.0  # the most that a radius grows in one window
    window: float = 0.25  # of the steps so far: how long a trend is watched
    straight: float = 2.0  # a radius grows at this squared displacement over a random walk's
    growth_steps: int = 50  # at most by `max_growth` in so many steps: early paths are straight
    confined: float = 0.75  # all steps shrink if the same ratio for the whole model is below this

    # Projection and sets.
    arrival: float = 0.7  # of the largest lr: when a bound that is eased in reaches its place
    correction: float = 0.7  # the share of an exact violation that one step removes
    longest_correction: float = 3.0  # in radii, as the linearization fails further away
    gap: float = 0.3  # of a step: how far the barrier holds a typical gradient from the boundary
    to_boundary: float = 0.9  # the most of a gap that one step closes

    # Measurements.
    measuring_share: float = 0.1  # of the steps' own cost, for each kind
    longest_wait: int = 200  # steps between two measurements, and the longest window
    probes: int = 4  # for the lengths of the Jacobian's rows; so few rows are taken one by one
    products: int = 12  # in a search for negative curvature

    @cached_property
    def slow_gain(self) -> float:
        return 1 / self.memory

    @cached_property
    def decay(self) -> float:
        return 1 - self.slow_gain


TUNING = Tuning()
