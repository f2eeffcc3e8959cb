"""The constructor that the optimizers for a fixed closure share."""

from __future__ import annotations

from typing import Any

from torch.optim.optimizer import ParamsT

from torchsosp.driver.optimizer import ConstrainedOptimizer, Constraints
from torchsosp.fullbatch.defaults import DENSE_LIMIT
from torchsosp.method import MethodFactory


class FullBatchOptimizer(ConstrainedOptimizer):
    def __init__(
        self,
        params: ParamsT,
        constraints: Constraints = (),
        *,
        lr: float = 1.0,
        tol: float | None = None,
        seed: int = 0,
        dense_limit: int = DENSE_LIMIT,
        process_group: Any = None,
    ) -> None:
        """
        Args:
            params: parameters or parameter groups.
            constraints: constraint modules and sets.
            lr: scales the step (default: 1).
            tol: the accuracy that `solve` certifies (default: 1e-6 in float64, else 1e-4).
            seed: of the optimizer's own random numbers (default: 0).
            dense_limit: up to this many parameters the Hessian is a dense matrix (default: 200).
            process_group: the ranks that train this model together (default: all).
        """
        factory = self._default(dense_limit)
        super().__init__(
            params, constraints, factory, lr=lr, tol=tol, seed=seed, process_group=process_group
        )
        self._constructor_options = {"dense_limit": dense_limit}

    @staticmethod
    def _default(dense_limit: int) -> MethodFactory:
        raise NotImplementedError
