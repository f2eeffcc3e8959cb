"""Sizes of gradients from backward passes that stop before whatever may run only once."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from torchsosp.autodiff import graph
from torchsosp.autodiff.distributed import processes
from torchsosp.autodiff.evaluation import Counts, Pull, Slopes, require_finite_derivative
from torchsosp.autodiff.parameters import real, stored

Pieces = list[Tensor | None]


class Frontier(Slopes):
    """The coordinates are the weights that a pass reaches, and the activations where it stops.

    A multiplier's unit is a ratio of two gradients' lengths, so any coordinates that both share
    give its scale. Sparse gradients stay sparse, and ranks exchange only the lengths.

    Args:
        outputs: the loss, and the constraints' values.
        barred: the nodes that must not run.
        foreign: whether leaves besides `params` count, as a second backward pass starts there.
        scale: of the seeds, against underflow in float16.
    """

    def __init__(
        self,
        outputs: tuple[Tensor, Tensor],
        params: Sequence[Tensor],
        barred: Collection[Any],
        foreign: bool,
        scale: float,
        counts: Counts,
    ) -> None:
        self._counts = counts
        self._outputs, self._scale, own = outputs, scale, set(map(id, params))
        roots = [(one.grad_fn, one.output_nr) for one in outputs if one.grad_fn is not None]
        # Whatever lies below a barred node has its whole gradient only once that node has run.
        hidden = graph.below(parent for node in barred for parent, _ in node.next_functions)
        passed = graph.in_order((node for node, _ in roots), hidden | set(barred))
        edges = dict.fromkeys([*roots, *(edge for node in passed for edge in node.next_functions)])
        self._inputs: list[Any] = [
            GradientEdge(node, slot)
            for node, slot in edges
            if node in barred and node not in hidden
        ]
        self._inputs += [
            node.variable
            for node in passed
            if hasattr(node, "variable") and (foreign or id(node.variable) in own)
        ]
        self.of_weights = not (barred or foreign)

    def along(self, weights: Tensor) -> Pull:
        normals, slopes = self._pulled(0.0, weights), self._loss_gradient
        products = [_products(*pair) for pair in zip(slopes, normals, strict=True)]
        overlap, against = sum(one[0] for one in products), -sum(one[1] for one in products)
        squares = [_square(normals), overlap, max(0.0, against), _square(slopes)]
        length, force, opposed, slope = self._shared(squares)
        return Pull(length, force**2 / (length or 1.0), opposed**2 / (length or 1.0), slope)

    @cached_property
    def _loss_gradient(self) -> Pieces:
        return self._pulled(1.0, None)

    def _pulled(self, loss_weight: float, weights: Tensor | None) -> Pieces:
        loss, values = self._outputs
        self._counts.gradients += 1
        pairs = [(loss, torch.full_like(loss, loss_weight))] * bool(loss_weight)
        if weights is not None and values.requires_grad:
            pairs.append((values, weights[: len(values)]))
        if not (pairs and self._inputs):
            return [None] * len(self._inputs)
        roots, seeds = [root for root, _ in pairs], [seed * self._scale for _, seed in pairs]
        found = torch.autograd.grad(roots, self._inputs, seeds, True, allow_unused=True)
        return [g if g is None else g.coalesce() if g.is_sparse else real(g) for g in found]

    def _shared(self, squares: list[float]) -> list[float]:
        """Root mean squares over the ranks."""
        like = self._outputs[1].new_zeros(len(squares))
        own = like.new_tensor([square**0.5 / self._scale for square in squares])
        roots: list[float] = (processes.total(own.square, like) / processes.count()).sqrt().tolist()
        require_finite_derivative(sum(roots), "gradient")
        return roots


def _products(slope: Tensor | None, normal: Tensor | None) -> list[float]:
    """The sum of their entries' products: in size, and with their signs."""
    if slope is None or normal is None:
        return [0.0, 0.0]
    sparse, other = (slope, normal) if slope.is_sparse else (normal, slope)
    if sparse.is_sparse:
        slope, normal = sparse.values(), other.sparse_mask(sparse).values()
    products = _wide(slope) * _wide(normal)
    return torch.stack([products.abs().sum(), products.sum()]).tolist()


def _square(pieces: Pieces) -> float:
    dense = [_wide(stored(piece)) for piece in pieces if piece is not None]
    return sum(float(torch.linalg.vector_norm(piece)) ** 2 for piece in dense)


def _wide(tensor: Tensor) -> Tensor:
    return tensor if tensor.dtype == torch.float64 else tensor.float()
