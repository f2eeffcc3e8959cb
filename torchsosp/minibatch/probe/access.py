"""Extra backward passes, as far as the graph and the memory allow them.

A measurement that fails is made again with fewer derivatives, and in the end with none.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from functools import partial
from typing import NamedTuple, TypeVar

from torch import Tensor

from torchsosp.autodiff.evaluation import (
    Depth,
    Evaluation,
    NoSecondDerivative,
    Pull,
    Slopes,
    WeightSlopes,
    is_out_of_memory,
    measuring,
)
from torchsosp.autodiff.live import extra_passes
from torchsosp.autodiff.live.live_evaluation import Live
from torchsosp.autodiff.problem import Problem
from torchsosp.errors import NonFiniteError
from torchsosp.linalg.basis import norm

Found = TypeVar("Found")

_WITHOUT_CURVATURE = (
    "Training goes on with a typical curvature for a network of this depth, and does not look for "
    "saddles."
)
_NO_PRODUCTS = "The graph has no second derivative, as {}. " + _WITHOUT_CURVATURE
_ONE_PASS = (
    "The graph allows only the loop's own backward pass, as {}. The multipliers enforce the "
    "constraints, without projections. " + _WITHOUT_CURVATURE
)
_GUESSED = (
    "The optimizer's own backward passes were dropped, as {}. Training goes on without curvature "
    "or projections. The multipliers still enforce the constraints, but start from a guess."
)


class _Way(NamedTuple):
    depth: Depth
    slopes: Callable[[], Slopes]
    warning: str = ""  # takes the reason why the way before it failed
    reason: str | None = None  # if that is known without trying


class _Unmeasured(Slopes):
    """The coordinates are the values themselves, which takes no pass."""

    of_weights = False

    def along(self, weights: Tensor) -> Pull:
        return Pull(norm(weights), 0.0, 0.0, 0.0)


def measured(
    problem: Problem,
    source: Live | Evaluation,
    depth: Depth,
    measure: Callable[[Slopes], Found],
    insisting: bool = False,
) -> Found:
    """`measure` may be tried again, so it must undo its changes if it fails.

    A gradient that is not finite may be this batch's fault, so it raises unless `insisting`.
    """
    reason = None
    with source.own.unnoticed() if isinstance(source, Live) else nullcontext():
        for way in _ways(problem, source, depth):
            try:
                with measuring(way.depth):
                    found = measure(way.slopes())
            except Exception as error:
                passing = isinstance(error, NonFiniteError) and way.depth < Depth.PRODUCTS
                if way.slopes is _Unmeasured or (passing and not insisting) or _is_final(error):
                    raise
                reason = _reason(error)  # the error itself would hold on to the memory
                continue
            if way.warning:
                problem.warn_once(way.warning.format(way.reason or reason))
            break
    return found


def _ways(problem: Problem, source: Live | Evaluation, depth: Depth) -> Iterator[_Way]:
    """The best first."""
    live = source if isinstance(source, Live) else None
    at = source.shared if isinstance(source, Live) else source
    weights = partial(WeightSlopes, at, problem.parameters)
    if live is not None and depth == Depth.SLOPES:
        frontier = live.own.frontier(compiled=True)[0]
        whole = problem.parameters.sharded and frontier.of_weights
        yield _Way(Depth.SLOPES, weights if whole else lambda: frontier)
    elif live is not None and depth == Depth.PRODUCTS and (stop := _stop(live, False)):
        yield stop
    else:
        if depth == Depth.PRODUCTS:
            yield _Way(depth, weights)
        yield _Way(Depth.GRADIENTS, weights, _NO_PRODUCTS if depth == Depth.PRODUCTS else "")
        if live is not None and (stop := _stop(live, True)):
            yield stop
    yield _Way(Depth.SLOPES, _Unmeasured, _GUESSED)


def _stop(live: Live, compiled: bool) -> _Way | None:
    """If passes must stop short of the weights. `compiled` graphs may have given up buffers."""
    frontier, reason = live.own.frontier(compiled)
    return None if reason is None else _Way(Depth.SLOPES, lambda: frontier, _ONE_PASS, reason)


def _is_final(error: Exception) -> bool:
    """A warning that the user has made an error, or a pass that has used the graph up."""
    return isinstance(error, Warning) or extra_passes.used_up(error)


def _reason(error: Exception) -> str:
    """Without sizes, so that a later batch's is the same and gets no second warning."""
    if isinstance(error, NoSecondDerivative):
        return str(error)
    if isinstance(error, NonFiniteError):
        return "a derivative was NaN or infinite"
    if is_out_of_memory(error):
        return "measuring ran out of memory"
    text = re.sub(r"\b\d+", "N", str(error).partition("\n")[0])[:120]
    return f"a backward pass raised {type(error).__name__} ({text})"
