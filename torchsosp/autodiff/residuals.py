"""Losses that say which residuals they are made of."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsosp.autodiff import graph
from torchsosp.autodiff.row_block import RowBlock


class Term(NamedTuple):
    mean_square: Tensor
    residuals: Tensor


class Rows(NamedTuple):
    """Flat residuals. The loss is half the squares of `loss`, and a rest."""

    loss: Tensor
    samples: dict[int, Tensor]  # of each `EverySample` that was called, by its position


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
    return value


@contextmanager
def collecting(terms: list[Term]) -> Iterator[None]:
    token = _terms.set(terms)
    try:
        yield
    finally:
        _terms.reset(token)


def weighted(loss: Tensor, terms: Sequence[Term]) -> list[tuple[Term, Tensor]]:
    """The terms that the loss rises with, each with the loss's derivative by it."""
    if not terms:
        return []
    values = [term.mean_square for term in terms]
    weights = torch.autograd.grad(loss, values, retain_graph=True, allow_unused=True)
    return [(t, w) for t, w in zip(terms, weights, strict=True) if w is not None and w > 0]


def has_rest(loss: Tensor, terms: Sequence[Term], params: Sequence[Tensor]) -> bool:
    """Whether the loss reaches the parameters other than through these terms."""
    known: set[Any] = {term.mean_square.grad_fn for term in terms}
    return not graph.leaves(graph.below([loss.grad_fn], known)).isdisjoint(map(id, params))
