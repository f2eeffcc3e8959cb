"""Extra backward passes through the graph of the user's own loop, as far as it allows them."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

from torchsosp.autodiff.evaluation import NoSecondDerivative, Slopes, WeightSlopes
from torchsosp.autodiff.live.live_evaluation import Live
from torchsosp.autodiff.problem import Problem

Found = TypeVar("Found")

_WITHOUT_CURVATURE = (
    "Training goes on with a typical curvature for a network of this depth, and does not look for "
    "saddles."
)


def to_first_order(problem: Problem, live: Live, measure: Callable[[Slopes], Found]) -> Found:
    """It keeps sparse gradients sparse, and works on any graph."""
    live.shared.has_products = False
    with live.own.unnoticed():
        slopes: Slopes = live.own.frontier(compiled=True)[0]
        if problem.parameters.sharded and slopes.of_weights:
            slopes = WeightSlopes(live.shared, problem.parameters)
        return measure(slopes)


def to_second_order(problem: Problem, live: Live, measure: Callable[[Slopes], Found]) -> Found:
    """`measure` is tried again with fewer derivatives, so it must undo its changes if it fails."""
    at = live.shared
    with live.own.unnoticed():
        frontier, reason = live.own.frontier(compiled=False)
        if reason is None:
            try:
                return _on_the_weights(problem, live, measure)
            except RuntimeError as error:
                if "donated buffers" not in str(error):
                    raise
            frontier, reason = live.own.frontier(compiled=True)
        problem.warn_once(
            f"The graph allows only the loop's own backward pass, as {reason}. The multipliers "
            f"enforce the constraints, without projections. {_WITHOUT_CURVATURE}"
        )
        at.has_products = at.has_gradients = False
        return measure(frontier)


def _on_the_weights(problem: Problem, live: Live, measure: Callable[[Slopes], Found]) -> Found:
    slopes = WeightSlopes(live.shared, problem.parameters)
    try:
        return measure(slopes)
    except NoSecondDerivative as reason:
        problem.warn_once(
            f"The graph has no second derivative, as {reason}. {_WITHOUT_CURVATURE} "
            "step(closure) can measure both."
        )
    live.shared.has_products = False
    return measure(slopes)
