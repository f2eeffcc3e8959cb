"""Losses that say which residuals they are made of."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from torchsosp.autodiff import graph
from torchsosp.autodiff.row_block import RowBlock

LOSS = -1  # beside the constraints' positions
_MARK = "torchsosp.mean_square"
_SCALINGS = ("MulBackward0", "DivBackward0")
_REARRANGEMENTS = tuple(
    f"{name}Backward"
    for name in (
        *("View", "UnsafeView", "ReshapeAlias", "Squeeze", "Unsqueeze", "Clone", "ToCopy"),
        *("Cat", "Stack", "T", "Transpose", "Permute", "Slice", "Select", "Neg"),
    )
)


class Term(NamedTuple):
    mean_square: Tensor
    residuals: Tensor


class Rows(NamedTuple):
    """Flat residuals. The loss is half the squares of `loss`, and a rest."""

    loss: Tensor
    samples: dict[int, Tensor]  # of each `EverySample` or bounded misfit, by its position
    weights: dict[int, Tensor]  # the factors without a gradient in each of those, and in the `LOSS`

    def weighted_as(self, other: Rows) -> Rows:
        """With the weights of `other`, as its Jacobian takes them to be constant."""

        def held(key: int, rows: Tensor) -> Tensor:
            own, wanted = self.weights.get(key), other.weights.get(key)
            if own is None or wanted is None or wanted.shape != own.shape or own.equal(wanted):
                return rows
            # A weight of 0 is a mask, which is meant to follow the residuals.
            return (rows / own.abs() * wanted.abs()).where((own != 0) & (wanted != 0), rows)

        samples = {at: held(at, rows) for at, rows in self.samples.items()}
        return Rows(held(LOSS, self.loss), samples, other.weights)


class Linearization(NamedTuple):
    loss: list[RowBlock]  # the Jacobians of `Rows`
    samples: dict[int, list[RowBlock]]
    entries: dict[int, RowBlock]  # of the other constraints' values, by position; missing if 0
    rest: Tensor  # the gradient of the loss's other terms
    slow: bool  # whether some residuals needed a backward pass each


_terms: ContextVar[list[Term] | None] = ContextVar("terms", default=None)


def mean_square(residuals: Tensor) -> Tensor:
    """`residuals.square().mean()`, which also tells our optimizers that these are residuals.

    In a closure, that lets `SCPD`, `StochasticBarrierAL`, `ICPD` and `BarrierAL` take Gauss-Newton
    steps. The loss may be any sum of such terms with positive weights, and of other smooth terms.
    Under another optimizer it is just the mean square.

    Args:
        residuals: a floating-point tensor, with the samples first.

    Example:
        >>> import torch
        >>> import torchsosp as sosp
        >>> x = torch.zeros(2, requires_grad=True)
        >>> target = torch.tensor([1.0, 3.0])
        >>> sosp.mean_square(x - target).item()
        5.0
        >>> optimizer = sosp.SCPD([x], subsolver="gauss-newton")
        >>> for _ in range(20):
        ...     loss = optimizer.step(lambda: sosp.mean_square(x - target))
        >>> torch.allclose(x, target, atol=0.01)
        True
    """
    if not isinstance(residuals, Tensor) or not residuals.is_floating_point():
        found = getattr(residuals, "dtype", type(residuals).__name__)
        raise TypeError(
            f"mean_square needs a real floating-point tensor of residuals, not {found}. For "
            "complex ones, pass torch.view_as_real(residuals)."
        )
    value = residuals.square().mean()
    if not torch.compiler.is_compiling() and value.requires_grad:
        terms = _terms.get()
        if terms is not None:
            terms.append(Term(value, residuals))
        elif (node := value.grad_fn) is not None:
            cast(dict[str, bool], node.metadata)[_MARK] = True
    return value


def has_uncollected(loss: Tensor) -> bool:
    """Whether it has a `mean_square` that was called outside of a closure."""
    return any(_MARK in node.metadata for node in graph.nodes([loss]))


def weights_in(residuals: Tensor) -> Tensor:
    """Flat: the factors without a gradient by which the residuals were last multiplied."""
    scaled = False

    def pulled(node: Any, seed: Tensor) -> Tensor:
        """The sum of the gradients by the unweighted residuals."""
        nonlocal scaled
        parents = [parent for parent, _ in node.next_functions]
        if node.name() in _SCALINGS and None in parents and (parents[0] or "Mul" in node.name()):
            scaled = True
        elif not node.name().startswith(_REARRANGEMENTS):
            return seed.sum()
        found = node(seed)
        pairs = zip(parents, found if isinstance(found, tuple) else [found], strict=True)
        return torch.stack([pulled(parent, own).to(seed) for parent, own in pairs if parent]).sum()

    ones = torch.ones_like(residuals)
    if residuals.grad_fn is not None and residuals.numel():
        with torch.enable_grad():
            total = pulled(residuals.grad_fn, seed := ones.clone().requires_grad_())
        if scaled:
            return torch.autograd.grad(total, seed)[0].reshape(-1)
    return ones.reshape(-1)


@contextmanager
def collecting(terms: list[Term]) -> Iterator[None]:
    token = _terms.set(terms)
    try:
        yield
    finally:
        _terms.reset(token)


def weighted(loss: Tensor, terms: Sequence[Term]) -> list[tuple[Term, Tensor]]:
    """The terms that the loss rises with, each with the loss's derivative by it.

    That has a graph unless it is a constant.
    """
    if not terms:
        return []
    values = [term.mean_square for term in terms]
    weights = torch.autograd.grad(loss, values, create_graph=True, allow_unused=True)
    return [(t, w) for t, w in zip(terms, weights, strict=True) if w is not None and w > 0]


def has_rest(loss: Tensor, terms: Sequence[Term], params: Sequence[Tensor]) -> bool:
    """Whether the loss reaches the parameters other than through these terms."""
    known: set[Any] = {term.mean_square.grad_fn for term in terms}
    return not graph.leaves(graph.below([loss.grad_fn], known)).isdisjoint(map(id, params))
