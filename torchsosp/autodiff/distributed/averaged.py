"""An evaluation that is a weighted mean: over chunks of the data, and over processes."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsosp.autodiff.distributed import processes
from torchsosp.autodiff.evaluation import Counts, Evaluation, Product
from torchsosp.autodiff.parameters import FlatParameters
from torchsosp.autodiff.recording import Readings
from torchsosp.autodiff.residuals import Linearization, Rows
from torchsosp.constraints.layout import Layout


class Part(NamedTuple):
    evaluate: Callable[[], Evaluation]  # a chunk calls its closure again, so no graph is kept
    weight: float


class AveragedEvaluation(Evaluation):
    """Values are averaged first, so that any penalty acts on the mean.

    An entry that is a maximum over samples comes from the part where it is largest. That is unless
    the parts are `live`: then each rank runs its own backward pass.
    """

    def __init__(
        self,
        point: Tensor,
        parts: Sequence[Part],
        layout: Layout,
        counts: Counts,
        live: bool = False,
    ) -> None:
        like, each = point.new_zeros(()), []
        self._own_rows: list[Rows] = []

        def local() -> Tensor:
            nonlocal like
            losses, sums = point.new_zeros(4), point.new_zeros(3, 0)
            for part in parts:
                found = part.evaluate()
                like = found.closure_loss
                own = [found.loss, like.reshape(()).to(point), point.new_ones(())]
                losses[:3] += part.weight * torch.stack(own)
                if found.residual_count:
                    losses[3] += found.residual_count
                    self._own_rows.append(_weighted(found.residuals(), part.weight))
                if found.sums is not None:
                    self.sums = found.sums if self.sums is None else self.sums + found.sums
                rows = torch.stack([found.values, found.strict, torch.ones_like(found.values)])
                sums = torch.stack([layout.pad(row) for row in sums]) + rows * found.weight
                if layout.worst_case:
                    each.append(found.values.masked_fill(found.weight == 0, -math.inf))
                del found
            return torch.cat([losses, sums.reshape(-1)])

        # Ranks have agreed on the layout by now. In one process it may still grow.
        totals = processes.total(local, point.new_empty(4 + 3 * layout.size))
        if (own_sums := self.sums) is not None:
            self.sums = processes.total(lambda: own_sums, own_sums)
        (loss, closure_loss, total), (values, strict, weight) = totals[:3], totals[4:].view(3, -1)
        self._total, count = totals[2:4].tolist()
        self._parts, self.residual_count = parts, round(count)
        self._taken, self._factor = list(range(len(parts))), 1.0
        self._divisor = torch.where(weight > 0, weight, 1)
        readings = Readings(values / self._divisor, strict / self._divisor, weight)
        self._winners: list[tuple[slice, Tensor]] = []
        if layout.worst_case and not live:
            self._take_maxima(
                torch.stack([layout.pad(v, -math.inf) for v in each]), layout, readings
            )
        closure_loss = (closure_loss / total).to(like).reshape(like.shape)
        super().__init__(point, loss / total, closure_loss, readings, counts)

    @cached_property
    def count(self) -> int:
        """Of the parts on all ranks."""
        return sum(processes.gathered(len(self._parts)))

    def residuals(self) -> Rows:
        return self._joined(self._own_rows)

    def linearized(self, guesses: dict[str, int], random: Callable[[int], Tensor]) -> Linearization:
        own: list[Rows] = []
        # One draw whatever the parts, as all ranks' random streams must stay the same.
        probes = random(self.residual_count + len(self.values))

        def local() -> Tensor:
            sums = self.point.new_zeros(len(self.values) + 2, len(self.point))
            for at in self._taken:
                part, shares, share = self._shares(at)
                found = part.linearized(tried, lambda size: probes[:size])
                own.append(_weighted(found.jacobians, self._parts[at].weight))
                sums[:-2] += found.entries * shares[:, None]
                sums[-2] += found.rest * share
                sums[-1] += found.slow
            return sums

        tried = dict(guesses)
        sums = processes.total(local, self.point.expand(len(self.values) + 2, -1))
        guesses.update(processes.gathered(tried)[0])
        return Linearization(self._joined(own), sums[:-2], sums[-2], bool(sums[-1].any()))

    def _joined(self, own: list[Rows]) -> Rows:
        """The rows of all parts on all ranks."""
        if processes.active():
            own = [Rows(r.loss.cpu(), {k: x.cpu() for k, x in r.samples.items()}) for r in own]
        every, device = (
            [rows for part in processes.gathered(own) for rows in part],
            self.point.device,
        )
        samples = {
            at: torch.cat([rows.samples[at] for rows in every if at in rows.samples]).to(device)
            for at in sorted({at for rows in every for at in rows.samples})
        }
        loss = torch.cat([rows.loss for rows in every] or [self.values[:0]])
        return Rows(loss.to(device) / math.sqrt(self._total), samples)

    def by_part(self, quantity: Callable[[Evaluation, Tensor, float], Tensor]) -> Tensor:
        """A row on the CPU for each part of each rank.

        `quantity` gets the part, its shares in the values, and its share in the loss.
        """
        own = [quantity(*self._shares(at)).cpu() for at in self._taken]
        return torch.stack([row for rows in processes.gathered(own) for row in rows])

    def each(self, quantity: Callable[[Evaluation], Any]) -> list[Any]:
        """Of each part on all ranks."""
        own = [quantity(self._parts[at].evaluate()) for at in self._taken]
        return [one for rank in processes.gathered(own) for one in rank]

    def of_parts(self, which: slice) -> AveragedEvaluation:
        """With the derivatives of these among all ranks' parts, scaled up to stand for all."""
        some, chosen = copy.copy(self), range(self.count)[which]
        before = sum(processes.gathered(len(self._parts))[: processes.rank()])
        some._taken = [at for at in self._taken if before + at in chosen]
        some._factor = self.count / len(chosen)
        vars(some).pop("_dense_jacobian", None)
        return some

    @property
    def total_share(self) -> float:
        """Of the parts in the loss: about 1, unless `of_parts` chose small or large ones."""
        own = sum(self._parts[at].weight for at in self._taken)
        return self._factor * sum(processes.gathered(own)) / self._total

    def _take_maxima(self, each: Tensor, layout: Layout, readings: Readings) -> None:
        own, part = each.max(0)
        largest, rank = torch.stack(processes.gathered(own.cpu())).to(own.device).max(0)
        for span in layout.worst_case:
            maxima = largest[span].where(readings.weight[span] > 0, 0)
            readings.values[span] = maxima
            if readings.strict is not None:
                readings.strict[span] = maxima
            self._winners.append((span, part[span].where(rank[span] == processes.rank(), -1)))

    def _usage(self, parameters: FlatParameters) -> Tensor:
        return self._summed(lambda found, *_: found._usage(parameters), super()._usage(parameters))

    def _gradient(self, multipliers: Tensor, loss_weight: float) -> Tensor:
        return self._summed(
            lambda found, shares, share: found._gradient(multipliers * shares, loss_weight * share),
            self.point,
        )

    def _jvp(self, direction: Tensor) -> Tensor:
        return self._summed(lambda found, shares, _: found._jvp(direction) * shares, self.values)

    def _hessian(
        self, multipliers: Tensor, loss_weight: float, stiffness: Product | None
    ) -> Product:
        kept: list[Product] = []

        def product(direction: Tensor) -> Tensor:
            force = stiffness(self._jvp(direction)) if stiffness and len(self.values) else None

            def of_part(found: Evaluation, shares: Tensor, share: float) -> Tensor:
                weights = multipliers * shares, loss_weight * share
                hessian = kept[0] if kept else found._hessian(*weights, None)
                if len(self._parts) == 1:
                    kept[:] = [hessian]
                if force is None:
                    return hessian(direction)
                return hessian(direction) + found._gradient(force * shares, 0.0)

            return self._summed(of_part, self.point)

        return product

    def _jacobian(self) -> Tensor:
        return self._summed(
            lambda found, shares, _: found._jacobian() * shares[:, None],
            self.point.expand(len(self.values), -1),
        )

    def _dense_hessian(self, multipliers: Tensor, loss_weight: float) -> Tensor:
        return self._summed(
            lambda found, shares, share: found._dense_hessian(
                multipliers * shares, loss_weight * share
            ),
            self.point.expand(len(self.point), -1),
        )

    def _shares(self, at: int) -> tuple[Evaluation, Tensor, float]:
        found = self._parts[at].evaluate()
        shares = found.weight / self._divisor
        for span, winners in self._winners:
            shares[span] = winners == at
        return found, self._factor * shares, self._factor * self._parts[at].weight / self._total

    def _summed(self, term: Callable[[Evaluation, Tensor, float], Tensor], like: Tensor) -> Tensor:
        def local() -> Tensor:
            result = like.new_zeros(like.shape)
            for at in self._taken:
                result += term(*self._shares(at))
            return result

        return processes.total(local, like)


def _weighted(rows: Rows, weight: float) -> Rows:
    return rows._replace(loss=rows.loss * math.sqrt(weight))
