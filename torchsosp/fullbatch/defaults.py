"""The default methods for a fixed closure, each as a choice of parts."""

from __future__ import annotations

from functools import partial

from torchsosp.autodiff.problem import Problem
from torchsosp.fullbatch.descent import DescentMethod
from torchsosp.fullbatch.direct.handover import Stage
from torchsosp.fullbatch.log_barrier import InteriorLoop
from torchsosp.fullbatch.multiplier_loop import MultiplierLoop
from torchsosp.fullbatch.searches.cubic_search import CubicSearch
from torchsosp.fullbatch.searches.gradient_search import GradientSearch
from torchsosp.fullbatch.searches.kink_search import KinkSearch
from torchsosp.fullbatch.searches.newton_cg_search import NewtonCGSearch
from torchsosp.fullbatch.searches.quasi_newton_search import QuasiNewtonSearch
from torchsosp.fullbatch.searches.search import Search
from torchsosp.fullbatch.tuning import TUNING
from torchsosp.method import Method, MethodFactory

DENSE_LIMIT = TUNING.dense_limit
_LARGEST_DENSE = 8192  # parameters: such a Hessian takes half a gigabyte in float64


def cubic_method(dense_limit: int = DENSE_LIMIT, center: bool = False) -> MethodFactory:
    return partial(_cubic, _checked(dense_limit), center)


def newton_cg_method(smooth: bool, dense_limit: int = DENSE_LIMIT) -> MethodFactory:
    return partial(_newton_cg, _checked(dense_limit), smooth)


def interior_method(primal: bool, dense_limit: int) -> MethodFactory:
    return partial(_interior, _checked(dense_limit), primal)


def gradient_method(center: bool) -> MethodFactory:
    return partial(_gradient, center)


def _cubic(dense_limit: int, center: bool, problem: Problem) -> Method:
    krylov = CubicSearch(dense=False)
    # A barrier's curvature changes too fast for quasi-Newton updates.
    search = _search(problem, dense_limit, krylov if problem.region else QuasiNewtonSearch(krylov))
    loop, stage = MultiplierLoop(problem, smooth=False), _stage(problem, dense_limit)
    return DescentMethod(problem, loop, search, center, stage, residuals=True)


def _newton_cg(dense_limit: int, smooth: bool, problem: Problem) -> Method:
    search = _search(problem, dense_limit, NewtonCGSearch())
    loop, stage = MultiplierLoop(problem, smooth), _stage(problem, dense_limit)
    return DescentMethod(problem, loop, search, False, stage, residuals=True)


def _interior(dense_limit: int, primal: bool, problem: Problem) -> Method:
    search = _search(problem, dense_limit, CubicSearch(dense=False))
    return DescentMethod(problem, InteriorLoop(primal), search)


def _gradient(center: bool, problem: Problem) -> Method:
    return DescentMethod(problem, MultiplierLoop(problem, smooth=False), GradientSearch(), center)


def _search(problem: Problem, dense_limit: int, matrix_free: Search) -> Search:
    # With every eigenvalue at hand, the cubic model gives the best damping outright.
    small = problem.parameters.size <= dense_limit
    return KinkSearch(CubicSearch(dense=True) if small else matrix_free)


def _stage(problem: Problem, dense_limit: int) -> Stage:
    return "waiting" if dense_limit < problem.parameters.size <= DENSE_LIMIT else "sparse"


def _checked(dense_limit: int) -> int:
    if not 0 <= dense_limit <= _LARGEST_DENSE:
        raise ValueError(
            f"Invalid dense_limit={dense_limit!r}: it must lie between 0 and {_LARGEST_DENSE}, as "
            "a dense Hessian needs the square of that in memory. Larger problems run matrix-free."
        )
    return dense_limit
