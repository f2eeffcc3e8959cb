"""Violations that have a price, as part of the loss."""

from __future__ import annotations

import torch
from torch import Tensor

from torchsosp.autodiff.evaluation import Counts, Evaluation, Product
from torchsosp.autodiff.recording import Readings
from torchsosp.constraints.layout import Layout


def paid_multipliers(layout: Layout, values: Tensor, allowed: Tensor | float) -> Tensor:
    """The signed price where one is set and the violation is above `allowed`, and NaN elsewhere."""
    prices, excess = layout.prices(values).to(values), layout.excess(values)
    return prices.copysign(excess).where(prices.isfinite() & (excess.abs() > allowed), torch.nan)


class Priced(Evaluation):
    """The entries with a number in `paid` join the loss at that price, and count as unseen."""

    def __init__(self, inner: Evaluation, paid: Tensor) -> None:
        kept = paid.isnan()
        readings = Readings(inner.values * kept, inner.strict * kept, inner.weight * kept)
        super().__init__(inner.point, inner.loss, inner.closure_loss, readings, Counts())
        self._inner, self._paid = inner, paid.nan_to_num(0.0)

    def _gradient(self, multipliers: Tensor, loss_weight: float) -> Tensor:
        return self._inner._gradient(multipliers + loss_weight * self._paid, loss_weight)

    def _hessian(
        self, multipliers: Tensor, loss_weight: float, stiffness: Product | None
    ) -> Product:
        return self._inner._hessian(multipliers + loss_weight * self._paid, loss_weight, stiffness)

    def _dense_hessian(self, multipliers: Tensor, loss_weight: float) -> Tensor:
        return self._inner._dense_hessian(multipliers + loss_weight * self._paid, loss_weight)

    def _jvp(self, direction: Tensor) -> Tensor:
        return self._inner._jvp(direction)

    def _jacobian(self) -> Tensor:
        return self._inner.jacobian()
