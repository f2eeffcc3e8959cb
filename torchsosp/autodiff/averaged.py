"""An evaluation that is a weighted mean: over chunks of the data, and over processes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchsosp.autodiff import processes
from torchsosp.autodiff.evaluation import Counts, Evaluation, Product
from torchsosp.autodiff.recording import Readings
from torchsosp.constraints.layout import Layout


class Part(NamedTuple):
    evaluate: Callable[[], Evaluation]  # a chunk calls its closure again, so no graph is kept
    weight: float


class AveragedEvaluation(Evaluation):
    """Values are averaged first, so that any penalty acts on the mean."""

    def __init__(
        self, point: Tensor, parts: Sequence[Part], layout: Layout, counts: Counts
    ) -> None:
        like = point.new_zeros(())

        def local() -> Tensor:
            nonlocal like
            losses, sums = point.new_zeros(3), point.new_zeros(3, 0)
            for part in parts:
                found = part.evaluate()
                like = found.closure_loss
                own = [found.loss, like.reshape(()).to(point), point.new_ones(())]
                losses += part.weight * torch.stack(own)
                rows = torch.stack([found.values, found.strict, torch.ones_like(found.values)])
                sums = torch.stack([layout.pad(row) for row in sums]) + rows * found.weight
                del found
            return torch.cat([losses, sums.reshape(-1)])

        # Ranks have agreed on the layout by now. In one process it may still grow.
        totals = processes.total(local, point.new_empty(3 + 3 * layout.size))
        (loss, closure_loss, total), (values, strict, weight) = totals[:3], totals[3:].view(3, -1)
        self._parts, self._total = parts, float(total)
        self._divisor = torch.where(weight > 0, weight, 1)
        readings = Readings(values / self._divisor, strict / self._divisor, weight)
        closure_loss = (closure_loss / total).to(like).reshape(like.shape)
        super().__init__(point, loss / total, closure_loss, readings, counts)

    def _gradient(self, multipliers: Tensor, loss_weight: float) -> Tensor:
        return self._summed(
            lambda found, part: found._gradient(
                *self._shares(found, part, multipliers, loss_weight)
            ),
            self.point,
        )

    def _jvp(self, direction: Tensor) -> Tensor:
        def product(found: Evaluation, _: Part) -> Tensor:
            return found._jvp(direction) * found.weight / self._divisor

        return self._summed(product, self.values)

    def _hessian(
        self, multipliers: Tensor, loss_weight: float, stiffness: Product | None
    ) -> Product:
        kept: list[Product] = []

        def product(direction: Tensor) -> Tensor:
            force = stiffness(self._jvp(direction)) if stiffness and len(self.values) else None

            def of_part(found: Evaluation, part: Part) -> Tensor:
                shares = self._shares(found, part, multipliers, loss_weight)
                hessian = kept[0] if kept else found._hessian(*shares, None)
                if len(self._parts) == 1:
                    kept[:] = [hessian]
                if force is None:
                    return hessian(direction)
                return hessian(direction) + found._gradient(*self._shares(found, part, force, 0.0))

            return self._summed(of_part, self.point)

        return product

    def _jacobian(self) -> Tensor:
        def rows(found: Evaluation, _: Part) -> Tensor:
            return found._jacobian() * (found.weight / self._divisor)[:, None]

        return self._summed(rows, self.point.expand(len(self.values), -1))

    def _dense_hessian(self, multipliers: Tensor, loss_weight: float) -> Tensor:
        return self._summed(
            lambda found, part: found._dense_hessian(
                *self._shares(found, part, multipliers, loss_weight)
            ),
            self.point.expand(len(self.point), -1),
        )

    def _shares(
        self, found: Evaluation, part: Part, multipliers: Tensor, loss_weight: float
    ) -> tuple[Tensor, float]:
        return multipliers * found.weight / self._divisor, loss_weight * part.weight / self._total

    def _summed(self, term: Callable[[Evaluation, Part], Tensor], like: Tensor) -> Tensor:
        def local() -> Tensor:
            result = like.new_zeros(like.shape)
            for part in self._parts:
                result += term(part.evaluate(), part)
            return result

        return processes.total(local, like)
