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
        factory = self._default(dense_limit)
        super().__init__(
            params, constraints, factory, lr=lr, tol=tol, seed=seed, process_group=process_group
        )
        self._constructor_options = {"dense_limit": dense_limit}

    @staticmethod
    def _default(dense_limit: int) -> MethodFactory:
        raise NotImplementedError
