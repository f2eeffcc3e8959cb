"""The certificate of a point, however it was reached."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from torch import Tensor

from torchsosp.autodiff.distributed import processes
from torchsosp.autodiff.parameters import FlatParameters
from torchsosp.autodiff.problem import Problem
from torchsosp.certificate.each_sample import EachSample
from torchsosp.certificate.report import Certificate
from torchsosp.certificate.sampling_error import judge_sampled
from torchsosp.certificate.verdict import judge
from torchsosp.constraints.restrictions import Constraints, listed_restrictions
from torchsosp.errors import require_positive


def certify(
    params: Iterable[Any],
    closure: Any,
    constraints: Constraints = (),
    *,
    tol: float | None = None,
    max_products: int = 2000,
    seed: int = 0,
    sampled: bool = False,
    process_group: Any = None,
) -> Certificate:
    """Test whether the parameters are a second-order stationary point. Nothing is changed.

    It fits multipliers to the gradient, and checks feasibility, stationarity and complementarity.
    If those hold, it looks for negative curvature of the Lagrangian along the active constraints:
    with all eigenvalues on a small problem, and with Lanczos iterations on a large one. The point
    may come from any optimizer.

    Args:
        params: tensors, named tensors or parameter groups. Frozen ones count as constants.
        closure: returns the loss on all the data; or a list of closures, one for each chunk.
        constraints: constraint modules and sets.
        tol: bounds the first-order residuals, and √tol the negative curvature (default: 1e-6 in
            float64, else 1e-4; a larger gradient then passes too if only rounding is left of it).
        max_products: the Lanczos iterations allowed before the status is "inconclusive".
        seed: for the random vectors.
        sampled: take the chunks as independent samples, and allow each condition its sampling
            error. This is the test for a model that was trained on minibatches.
        process_group: the ranks that hold the data together (default: all).

    Returns:
        A `Certificate`, which is true if the point passed.

    Example:
        >>> import torch
        >>> import torchsosp as sosp
        >>> x = torch.tensor([1.0, 0.0], requires_grad=True)
        >>> circle = sosp.Equality(lambda: x.square().sum() - 1)
        >>> sosp.certify([x], lambda: -x[0], [circle]).status
        'second_order'
        >>> sosp.certify([x], lambda: x[0], [circle]).status  # stationary too, but a maximum
        'saddle'
    """
    require_positive(tol=tol, max_products=max_products)
    tensors = _tensors(params)
    parameters = FlatParameters(tensors, precise=True)
    problem = Problem(parameters, listed_restrictions(constraints, tensors), seed)
    limit, lenient = tol or parameters.default_tolerance, tol is None

    def judged(problem: Problem, closure: Any) -> Certificate:
        with problem.using(closure, keep_effects=False, observing=True):
            at = problem.evaluate()
            problem.warn_of_unseen()
            if sampled:
                return judge_sampled(problem, at, limit, max_products)
            return judge(
                problem, at, limit, max_products=max_products, seed=problem.seed, lenient=lenient
            )

    with processes.within(processes.checked_group(process_group)):
        found = judged(problem, closure)
        if found.status != "not_stationary" or sampled:
            return found
        each = EachSample(problem, closure)
        smooth = each.certificate(judged(each.problem, each.closure)) if each else found
        return found if smooth.status == "infeasible" else smooth


def _tensors(params: Any) -> list[Tensor]:
    if isinstance(params, Tensor):
        return [params]
    if isinstance(params, dict):
        return _tensors(params["params"])
    if isinstance(params, str):  # of a named parameter
        return []
    return [tensor for item in params for tensor in _tensors(item)]
