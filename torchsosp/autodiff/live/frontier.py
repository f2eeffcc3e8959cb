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
from torchsosp.autodiff.live import half_precision
from torchsosp.autodiff.parameters import Pieces, real, stored


class Frontier(Slopes):
    """The coordinates are the weights that a pass reaches, and the activations where it stops.

    A multiplier's unit is a ratio of two gradients' lengths, so any coordinates that both share
    give its scale. Sparse gradients stay sparse, and ranks exchange only the lengths.

    Args:
        outputs: the loss, and the constraints' values.
        barred: the nodes that must not run.
        foreign: whether leaves besides `params` count, as a second backward pass starts there.
        scale: of the seeds. In float16 it is the first to be tried.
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
        self.of_weights, self._half = not (barred or foreign), half_precision.is_used(passed)

    def along(self, weights: Tensor) -> Pull:
        """Root mean squares over the ranks."""
        like = self._outputs[1].new_zeros(4)
        squares = processes.total(lambda: self._sizes(weights).square(), like)
        length, force, opposed, slope = found = (squares / processes.count()).sqrt().tolist()
        require_finite_derivative(sum(found), "gradient")
        return Pull(length, force**2 / (length or 1.0), opposed**2 / (length or 1.0), slope)

    def _sizes(self, weights: Tensor) -> Tensor:
        """|n|, the roots of Σ |f n| and of -Σ f n, and |f|. They stay on the device."""
        like = self._outputs[1].new_zeros(())
        (slopes, slope_scale), (normals, scale) = self._loss_gradient, self._pulled(1, weights)
        pairs = zip(slopes, normals, strict=True)
        products = [_products(f, n).to(like) for f, n in pairs if f is not None and n is not None]
        overlap, signed = torch.stack(products or [like.expand(2)]).sum(0)
        both = (scale * slope_scale) ** 0.5
        sizes = _length(normals, like) / scale, _length(slopes, like) / slope_scale
        return torch.stack(
            [sizes[0], overlap.sqrt() / both, (-signed).relu().sqrt() / both, sizes[1]]
        )

    @cached_property
    def _loss_gradient(self) -> tuple[Pieces, float]:
        return self._pulled(0, torch.ones_like(self._outputs[0]))

    def _pulled(self, which: int, weights: Tensor) -> tuple[Pieces, float]:
        """From one of the outputs, and the factor by which they are too large."""
        output = self._outputs[which]
        self._counts.gradients += 1
        if not (output.requires_grad and self._inputs):
            return [None] * len(self._inputs), 1.0
        seed = weights[: len(output)] if output.ndim else weights

        def run(scale: float) -> Pieces:
            found = torch.autograd.grad(output, self._inputs, seed * scale, True, allow_unused=True)
            return [g if g is None else g.coalesce() if g.is_sparse else real(g) for g in found]

        if self._half:
            return half_precision.in_range(run, _entries, self._scale)
        return run(self._scale), self._scale


def _products(slope: Tensor, normal: Tensor) -> Tensor:
    """The sum of their entries' products: in size, and with their signs."""
    sparse, other = (slope, normal) if slope.is_sparse else (normal, slope)
    if sparse.is_sparse:
        slope, normal = sparse.values(), other.sparse_mask(sparse).values()
    products = _wide(slope) * _wide(normal)
    signed = products.sum()
    return torch.stack([products.abs_().sum(), signed])


def _entries(pieces: Pieces) -> list[Tensor]:
    return [stored(piece) for piece in pieces if piece is not None]


def _length(pieces: Pieces, like: Tensor) -> Tensor:
    norms = [torch.linalg.vector_norm(_wide(piece)).to(like) for piece in _entries(pieces)]
    return torch.linalg.vector_norm(torch.stack([like, *norms]))


def _wide(tensor: Tensor) -> Tensor:
    return tensor if tensor.dtype == torch.float64 else tensor.float()
