"""A linear map as a matrix, from its products with all unit vectors."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchsosp.autodiff import graph
from torchsosp.autodiff.evaluation import (
    Product,
)
from torchsosp.autodiff.switches import ignoring

# Batched backward passes hold about this many numbers for each activation.
_BATCH_NUMBERS = 2**20
# Under `vmap`, torch's backward pass of `cdist` gives every row the result of the first.
_WRONG_IN_BATCHES = ("CdistBackward",)


class DenseRows:
    """For products through the graph of `outputs`. `epsilon` gives that graph's precision."""

    def __init__(
        self, outputs: Sequence[Tensor], point: Tensor, epsilon: Callable[[], float]
    ) -> None:
        self._outputs, self._point, self._epsilon = outputs, point, epsilon

    def __call__(self, product: Product, count: int, batched: bool) -> Tensor:
        rows = self._batched_rows(product, count) if batched and count > 2 else None
        if rows is not None and self._reproduces(rows, product):
            return rows
        return torch.stack([product(self._units(i, 1, count)[0]) for i in range(count)])

    def _batched_rows(self, product: Product, count: int) -> Tensor | None:
        nodes = graph.nodes(self._outputs)
        batch = _BATCH_NUMBERS // max(graph.largest_activation(nodes), len(self._point))
        if batch <= 2 or any(node.name().startswith(_WRONG_IN_BATCHES) for node in nodes):
            return None
        try:
            with ignoring("There is a performance drop"):
                starts, mapped = range(0, count, batch), torch.vmap(product)
                return torch.cat([mapped(self._units(i, batch, count)) for i in starts])
        except RuntimeError:
            return None  # not every backward pass can be batched; a real fault comes up again

    def _reproduces(self, rows: Tensor, product: Product) -> bool:
        """A wrong batching rule raises no error, so one plain pass checks a mix of the rows."""
        mix = torch.arange(1, len(rows) + 1, device=rows.device).sin().to(rows.dtype)
        error = (mix @ rows - product(mix)).norm()
        return bool(error <= self._epsilon() ** 0.5 * rows.norm())

    def _units(self, start: int, most: int, count: int) -> Tensor:
        rows = self._point.new_zeros(min(most, count - start), count)
        rows.diagonal(start).fill_(1)
        return rows
