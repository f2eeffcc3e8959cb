"""The constructor that the minibatch optimizers share."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import ClassVar, Literal

from torch.optim.optimizer import ParamsT

from torchsosp.autodiff.problem import Problem
from torchsosp.norms.diagonal import DiagonalNorm
from torchsosp.norms.kronecker import KroneckerNorm
from torchsosp.optim.admission import Constraints
from torchsosp.optim.base import ConstrainedOptimizer
from torchsosp.optim.method import MethodFactory
from torchsosp.optim.minibatch.method import MinibatchMethod
from torchsosp.optim.minibatch.ritz import RitzModel
from torchsosp.optim.minibatch.stride import Stride


class MinibatchOptimizer(ConstrainedOptimizer):
    """A subclass names its way of finding directions, and the method that `solve` runs."""

    _stochastic = True
    _finder: ClassVar[type[RitzModel]]
    _longest_stride: ClassVar[float] = 1.0
    _solver: ClassVar[Callable[[], MethodFactory]]

    def __init__(
        self,
        params: ParamsT,
        constraints: Constraints = (),
        *,
        lr: float = 1.0,
        tol: float | None = None,
        seed: int = 0,
        norm: Literal["kronecker", "diagonal"] = "kronecker",
        weight_decay: float = 0.0,
    ) -> None:
        if norm not in ("kronecker", "diagonal"):
            raise ValueError(f"norm must be 'kronecker' or 'diagonal', got {norm!r}.")
        super().__init__(
            params,
            constraints,
            partial(_method, norm, type(self)._finder, self._longest_stride),
            lr=lr,
            tol=tol,
            seed=seed,
            solving_factory=type(self)._solver(),
            weight_decay=weight_decay,
        )
        self._constructor_options = {"norm": norm}


def _method(norm: str, finder: type[RitzModel], stride: float, problem: Problem) -> MinibatchMethod:
    shapes, like = [p.shape for p in problem.parameters.params], problem.parameters.zeros(0)
    metric = KroneckerNorm(shapes, like) if norm == "kronecker" else DiagonalNorm(shapes)
    return MinibatchMethod(problem, metric, finder(problem), Stride(stride))
