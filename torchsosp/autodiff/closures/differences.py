"""Second derivatives from differences of gradients, where double backward is missing or wrong."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsosp._state import Stateful, declare
from torchsosp.autodiff.evaluation import Evaluation
from torchsosp.errors import NonFiniteError


class Fallback(Stateful):
    """Whether double backward has been checked, and whether it has been given up."""

    _saved = declare("checked active")

    def __init__(self) -> None:
        self.checked = False
        self.active = False


@dataclass(frozen=True)
class Differences:
    """Central differences around one point, or one-sided ones beside a boundary.

    Attributes:
        evaluate: the same closure elsewhere; None where it may not be called.
        tangent: drops the part of a direction that the sets' equalities forbid.
        give_up: switches the fallback on, for this reason.
        epsilon: of the coarsest precision that the closure computes in.
    """

    fallback: Fallback
    evaluate: Callable[[Tensor], Evaluation | None]
    tangent: Callable[[Tensor], Tensor]
    give_up: Callable[[str], None]
    epsilon: Callable[[], float]

    def derivative(
        self,
        here: Evaluation,
        quantity: Callable[[Evaluation], Tensor],
        direction: Tensor,
        stretch: float = 1.0,
    ) -> Tensor:
        direction = self.tangent(direction)
        largest = float(direction.abs().max())
        if not largest:
            return torch.zeros_like(quantity(here))
        # Large entries need long steps to be resolved, but only if the direction moves them.
        size = float((here.point * direction).abs().max()) / largest
        length = stretch * self.epsilon() ** (1 / 3) * max(size, 0.1) / largest
        for _ in range(12):
            ahead, behind = (
                self._at(here.point + t * direction, quantity) for t in (length, -length)
            )
            if ahead is not None and behind is not None:
                return (ahead - behind) / (2 * length)
            if ahead is not None:
                return (ahead - quantity(here)) / length
            if behind is not None:
                return (quantity(here) - behind) / length
            length /= 10
        raise NonFiniteError(
            "The closure has no double backward, and is undefined on both sides of this point, so "
            "differences fail too. Replace the operation that lacks it, or use FOABM."
        )

    def disagree(
        self,
        here: Evaluation,
        quantity: Callable[[Evaluation], Tensor],
        direction: Tensor,
        exact: Tensor,
    ) -> bool:
        """Whether `exact` is further from the differences than their own error explains."""
        fine, coarse = (self.derivative(here, quantity, direction, s) for s in (1.0, 3.0))
        allowed = 4 * (fine - coarse).norm() + self.epsilon() ** (1 / 3) * fine.norm()
        return bool((exact - fine).norm() > allowed)

    def _at(self, point: Tensor, quantity: Callable[[Evaluation], Tensor]) -> Tensor | None:
        evaluation = self.evaluate(point)
        found = None if evaluation is None else quantity(evaluation)
        return found if found is not None and bool(found.isfinite().all()) else None
