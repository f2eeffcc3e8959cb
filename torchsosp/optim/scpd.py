"""SCPD: the stochastic cubic-regularized primal-dual method."""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial
from typing import Any, Literal

from torch.optim.optimizer import ParamsT

from torchsosp.autodiff.problem import Problem
from torchsosp.constraints.modules import Constraint
from torchsosp.norms.diagonal import DiagonalNorm
from torchsosp.norms.kronecker import KroneckerNorm
from torchsosp.optim.base import ConstrainedOptimizer
from torchsosp.optim.fullbatch.defaults import cubic_method
from torchsosp.optim.method import MethodFactory
from torchsosp.optim.minibatch.lazy_cubic import LazyCubic
from torchsosp.optim.minibatch.method import MinibatchMethod
from torchsosp.optim.published.cubic import published_cubic


class SCPD(ConstrainedOptimizer):
    """Trains under constraints on minibatches, with no dual learning rate or penalty to choose.

    With c the tracked constraint values, g the averaged gradient of f + yᵀc, M Mᵀ an adaptive
    preconditioner and B a few lazily renewed Ritz pairs of the augmented Lagrangian's Hessian::

        y = project(λ + ρ c)
        z = argmin (Mᵀg)ᵀz + zᵀBz / 2 + cubic_weight |z|³ / 6
        x ← x + M z,    λ ← λ + (y - λ) / 20

    The penalties ρ and the cubic weight follow from the step size and from measured derivatives.

    Args:
        params: tensors or parameter groups. A group may set `lr` and `weight_decay`.
        constraints: `Equality` and `Inequality` modules (default: none).
        lr: scales the step. At 1 a weight moves about as far as under Adam with a learning rate
            of 0.02, and less where noise is large or progress slows (default: 1).
        tol: the tolerance of `solve` (default: 1e-4, or 1e-6 in float64).
        seed: of the optimizer's own random probes (default: 0).
        norm: "kronecker" adapts to the correlations within each weight matrix; "diagonal" is
            Adam's, and cheaper (default: "kronecker").
        weight_decay: adds weight_decay / 2 times the squared weights to the loss (default: 0).
    """

    _stochastic = True

    def __init__(
        self,
        params: ParamsT,
        constraints: Iterable[Constraint] | Constraint = (),
        *,
        lr: float = 1.0,
        tol: float | None = None,
        seed: int = 0,
        norm: Literal["kronecker", "diagonal"] = "kronecker",
        weight_decay: float = 0.0,
    ) -> None:
        if norm not in ("kronecker", "diagonal"):
            raise ValueError(f"norm must be 'kronecker' or 'diagonal', got {norm!r}.")
        factory = partial(_default_method, norm=norm)
        super().__init__(
            params,
            constraints,
            factory,
            lr=lr,
            tol=tol,
            seed=seed,
            solving_factory=cubic_method(),
            weight_decay=weight_decay,
        )

    @staticmethod
    def _published(**options: Any) -> MethodFactory:
        return published_cubic(**options)


def _default_method(problem: Problem, norm: str) -> MinibatchMethod:
    shapes, like = [p.shape for p in problem.parameters.params], problem.parameters.zeros(0)
    metric = KroneckerNorm(shapes, like) if norm == "kronecker" else DiagonalNorm(shapes)
    return MinibatchMethod(problem, metric, LazyCubic(problem))
