"""An evaluation that is a weighted mean: over chunks of the data, and over processes."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import chain
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsosp.autodiff.distributed import processes
from torchsosp.autodiff.evaluation import Counts, Evaluation, Product
from torchsosp.autodiff.parameters import FlatParameters
from torchsosp.autodiff.recording import Readings
from torchsosp.autodiff.residuals import Linearization, Rows
from torchsosp.autodiff.row_block import RowBlock, TooLargeError, require_room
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
                    own_rows = found.residuals()
                    scaled = own_rows.loss * math.sqrt(part.weight)
                    self._own_rows.append(own_rows._replace(loss=scaled))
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
        self._parts, self._blocks, self.residual_count = parts, list(layout.blocks), round(count)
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

    def has_uncollected_residuals(self) -> bool:
        return any(part.evaluate().has_uncollected_residuals() for part in self._parts)

    def residuals(self) -> Rows:
        own, device = self._own_rows, self.point.device
        if processes.active():
            own = [
                Rows(loss.cpu(), *({at: x.cpu() for at, x in one.items()} for one in tables))
                for loss, *tables in own
            ]
        every = [rows for rank in processes.gathered(own) for rows in rank]

        def joined(tables: Sequence[dict[int, Tensor]]) -> dict[int, Tensor]:
            return {
                at: torch.cat([one[at] for one in tables if at in one]).to(device)
                for at in sorted({at for one in tables for at in one})
            }

        samples, weights = joined([r.samples for r in every]), joined([r.weights for r in every])
        loss = torch.cat([rows.loss for rows in every] or [self.values[:0]])
        return Rows(loss.to(device) / math.sqrt(self._total), samples, weights)

    def linearized(
        self, parameters: FlatParameters, guesses: dict[str, int], random: Callable[[int], Tensor]
    ) -> Linearization:
        """The samples' rows are joined. An entry's row is a sum over parts, so it is held whole."""
        blocks, sizes, device = self._blocks, parameters.sizes, self.point.device
        require_room(len(self.values) * len(self.point))
        # One draw whatever the parts, as all ranks' random streams must stay the same.
        probes, tried = random(self.residual_count + len(self.values)), dict(guesses)
        own: list[tuple[int | None, RowBlock]] = []  # with the constraint's position
        fits, slow, sent_from = True, False, "cpu" if processes.active() else device

        def local() -> Tensor:
            nonlocal fits, slow
            sums = self.point.new_zeros(len(self.values) + 1, len(self.point))
            for at in self._taken:
                part, shares, share = self._shares(at)
                try:
                    found = part.linearized(parameters, tried, lambda size: probes[:size])
                except TooLargeError:
                    fits = False
                    break
                scale = math.sqrt(self._parts[at].weight / self._total)
                own.extend((None, one.scaled(scale).to(sent_from)) for one in found.loss)
                own.extend((k, x.to(sent_from)) for k, some in found.samples.items() for x in some)
                for position, rows in found.entries.items():
                    span = blocks[position].span
                    sums[span] += rows.whole(sizes, sums) * shares[span, None]
                sums[-1] += found.rest * share
                slow |= found.slow
            return sums

        sums = processes.total(local, self.point.expand(len(self.values) + 1, -1))
        all_fit, any_slow, all_tried = zip(*processes.gathered((fits, slow, tried)), strict=True)
        if not all(all_fit):
            raise TooLargeError
        guesses.update(all_tried[0])
        loss: list[RowBlock] = []
        samples: dict[int, list[RowBlock]] = {}
        for position, rows in chain(*processes.gathered(own)):
            (loss if position is None else samples.setdefault(position, [])).append(rows.to(device))
        entries = {block.position: RowBlock.of(sums[block.span], sizes) for block in blocks}
        return Linearization(loss, samples, entries, sums[-1], any(any_slow))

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
