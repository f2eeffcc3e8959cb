"""The default methods for a fixed closure, and when they use dense algebra."""

from __future__ import annotations

from functools import partial

from torchsosp.autodiff.problem import Problem
from torchsosp.optim.fullbatch.cubic import CubicSearch
from torchsosp.optim.fullbatch.method import MultiplierMethod
from torchsosp.optim.fullbatch.newton_cg import NewtonCGSearch
from torchsosp.optim.fullbatch.search import Search
from torchsosp.optim.method import MethodFactory

DENSE_LIMIT = 200
_LARGEST_DENSE = 8192


def cubic_method(dense_limit: int = DENSE_LIMIT) -> MethodFactory:
    return partial(MultiplierMethod, search=partial(_cubic, _checked(dense_limit)), smooth=False)


def newton_cg_method(smooth: bool, dense_limit: int = DENSE_LIMIT) -> MethodFactory:
    search = partial(_newton_cg, _checked(dense_limit))
    return partial(MultiplierMethod, search=search, smooth=smooth)


def _cubic(dense_limit: int, problem: Problem) -> Search:
    return CubicSearch(dense=problem.parameters.size <= dense_limit)


def _newton_cg(dense_limit: int, problem: Problem) -> Search:
    # With every eigenvalue at hand, the cubic model gives the best damping outright.
    return CubicSearch(dense=True) if problem.parameters.size <= dense_limit else NewtonCGSearch()


def _checked(dense_limit: int) -> int:
    if not 0 <= dense_limit <= _LARGEST_DENSE:
        raise ValueError(
            f"Invalid dense_limit={dense_limit!r}: it must lie between 0 and {_LARGEST_DENSE}, as "
            "a dense Hessian needs the square of that in memory. Larger problems run matrix-free."
        )
    return dense_limit
