"""The main tuned values of the minibatch engine. A single rule's thresholds are in its module."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property


@dataclass(frozen=True)
class Tuning:
    # The horizon of running means, in steps: short enough to follow early training. It is also the
    # length of the warm-up, and the interval between updates of the whitening bases.
    memory: int = 20

    # Multipliers. An entry's unit is the multiplier at which its gradient matches the loss's.
    value_gain: float = 0.2  # averages a value that is all noise; more lag makes λ oscillate
    floor: float = 0.5  # in units: added to |λ| in the penalty, so that λ can leave 0
    least_gain: float = 0.01  # of a noisy multiplier, so that it follows a moving target
    patience: float = 4000.0  # steps until the ceiling of a bound never yet met reaches one unit
    stiff: float = 3.0  # the most that an exact entry's penalty removes in a step, over its value
    least_lr_ratio: float = 0.1  # a stable penalty goes as 1 / lr, but would amplify the noise
    ceiling: float = 10.0  # in units: beyond it the loss hardly affects the direction
    max_growth: float = 3.0  # the most that a ceiling or a radius grows in one window
    progress: float = 0.1  # a violation has stalled unless it falls by this share a window
    max_failures: int = 3  # windows in which a larger multiplier did not help, before giving up

    # Directions.
    damping: float = 1e-6  # of the mean second moment: an absolute one would depend on units
    eigenvalue_floor: float = 1e-3  # of a covariance's mean one: smaller ones are mostly guesses
    orthogonalizing_share: float = 4.0  # its budget over the closure's cost: about its speed-up
    trained_share: float = 0.1  # of that budget for trained matrices, whose short steps gain less
    tallest: int = 8  # rows for each column; a taller matrix is not orthogonalized

    # Step length. The stabilities are those of two layers.
    radius: float = 0.1  # over √fan_in, the step size where curvature sets no limit
    stability: float = 22.0  # how far one batch's step may change that batch's own gradient
    fresh_stability: float = 50.0  # the same for weights that start untrained
    depth_power: float = 0.6  # layers' changes to a gradient add up as noise (1/2) or in line (1)
    narrow: int = 16  # steps go as 1 / width, for matrices wider than this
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
    measuring_share: float = 0.1  # of the steps' own cost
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
