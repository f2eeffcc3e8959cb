"""The constructor that the minibatch optimizers share."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, Literal

from torch.optim.optimizer import ParamsT

from torchsosp.autodiff.problem import Problem
from torchsosp.driver.admission import Constraints
from torchsosp.driver.looping import LoopingOptimizer
from torchsosp.method import MethodFactory
from torchsosp.minibatch.directions.direction import Direction
from torchsosp.minibatch.engine import Engine
from torchsosp.minibatch.primal.krylov import Krylov
from torchsosp.minibatch.primal.layerwise import Layerwise
from torchsosp.minibatch.primal.residual_steps import ResidualSteps
from torchsosp.minibatch.primal.step_length import Subproblem

_SUBSOLVERS = ("auto", "layerwise", "gauss-newton", "krylov")


class MinibatchOptimizer(LoopingOptimizer):
    """A subclass names its subproblem, and the method that `solve` runs."""

    _stochastic = True
    _subproblem: ClassVar[Subproblem]
    _solver: ClassVar[Callable[[], MethodFactory]]

    def __init__(
        self,
        params: ParamsT,
        constraints: Constraints = (),
        *,
        lr: float = 1.0,
        tol: float | None = None,
        seed: int = 0,
        norm: Literal["kronecker", "diagonal"] | type[Direction] = "kronecker",
        weight_decay: float = 0.0,
        decoupled_weight_decay: bool = False,
        betas: tuple[float, float] = (0.9, 0.95),
        subsolver: Literal["auto", "layerwise", "gauss-newton", "krylov"] = "auto",
        process_group: Any = None,
    ) -> None:
        if subsolver not in _SUBSOLVERS:
            raise ValueError(f"Invalid subsolver={subsolver!r}: give one of {_SUBSOLVERS}.")
        own = isinstance(norm, type) and issubclass(norm, Direction)
        if not (own or norm in ("kronecker", "diagonal")):
            raise ValueError(
                f"norm must be 'kronecker', 'diagonal' or a subclass of Direction, got {norm!r}."
            )
        if own and subsolver == "krylov":
            raise ValueError("subsolver='krylov' works in Adam's norm: leave out your own norm=.")
        kind, subproblem = Krylov if subsolver == "krylov" else Layerwise, self._subproblem
        tuning = self._tuning

        def step(problem: Problem) -> ResidualSteps:
            return ResidualSteps(kind(problem, norm, subproblem, tuning), subsolver)

        super().__init__(
            params,
            constraints,
            partial(Engine, step=step, tuning=tuning),
            lr=lr,
            tol=tol,
            seed=seed,
            solving_factory=type(self)._solver(),
            process_group=process_group,
            weight_decay=weight_decay,
            decoupled_weight_decay=decoupled_weight_decay,
            betas=betas,
        )
        self._constructor_options = {"norm": norm, "subsolver": subsolver}
