"""`argmin`, and the layer on top of it."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchsosp import _private
from torchsosp.errors import InfeasibleError, require_non_negative
from torchsosp.feasible.batch import solve_batch
from torchsosp.feasible.function import ordinary, with_ordinary_tensors
from torchsosp.feasible.interior_point import Status

Rows = Callable[..., Tensor]

_REPORTS = {
    Status.INFEASIBLE: (
        "are infeasible: no point was found that meets their constraints. They get the least "
        "violation and no gradient. Check their inputs. If the constraints are not convex, start "
        "nearer, and if they have kinks, as of abs or max, give each side its own row."
    ),
    Status.NOT_FINITE: (
        "have a NaN or an infinity in their inputs, or in the functions at every start that was "
        "tried. They get NaN and no gradient. Check their inputs, and leave out infinite bounds."
    ),
    Status.UNBOUNDED: "have a cost that is unbounded below, and get no gradient. Add bounds.",
    Status.UNFINISHED: (
        "are feasible, but did not converge to a minimum, so their answers and gradients are "
        "rough. The usual causes are a kink at the answer, as of abs or max, and variables in very "
        "different units. Give each side of the kink its own row, or rescale the variables."
    ),
}


def argmin(
    cost: Rows,
    start: Tensor,
    *args: Any,
    equalities: Rows | None = None,
    inequalities: Rows | None = None,
    strict: bool = True,
) -> Tensor:
    """A local minimum for each sample, as a differentiable function of all that it depends on.

    The functions are plain torch code with samples first, twice differentiable and not necessarily
    convex. Each gets `y` and then `args`. Gradients also reach the tensors that they close over.

    Args:
        cost: Returns a number for each sample.
        start: Where the search begins, with samples first. It need not be feasible.
        *args: Passed on to the functions. They may be anything.
        equalities: Returns a row for each sample, which must be 0.
        inequalities: Returns a row for each sample, which must be at most 0.
        strict: If False, samples without an answer get a warning in place of the error.

    Returns:
        The minima, in the shape of `start`, and in its dtype but at least float32.

    Raises:
        InfeasibleError: Some samples have no answer. It holds their indices, and all the answers.

    Example:
        >>> import torch
        >>> import torchsosp as sosp
        >>> def cost(y, prices):
        ...     return (prices * y).sum(1)
        >>> def circle(y, prices):
        ...     return y.square().sum(1) - 1
        >>> prices = torch.tensor([[3.0, 4.0], [-4.0, 3.0]])
        >>> sosp.argmin(cost, torch.zeros(2, 2), prices, equalities=circle)
        tensor([[-0.6000, -0.8000],
                [ 0.8000, -0.6000]])
    """
    if cost is None:
        raise TypeError("`cost` must be a function of y. For the nearest point, use `Feasible`.")
    y, status = _answers(_given(cost, equalities, inequalities), start, args, 0.0)
    _report(y, status, strict, set())
    return y


class Feasible(nn.Module):
    """Moves each sample to the nearest point that meets its constraints.

    `layer(z, *args)` returns the y nearest to z with `equalities(y, *args)` = 0 and
    `inequalities(y, *args)` ≤ 0. It is `argmin` of the distance, so where the constraints are not
    convex, y is the nearest in its neighbourhood.

    In eval mode, a sample without an answer raises `InfeasibleError`. In training it gets the least
    violation and no gradient, and the layer warns once.

    Args:
        equalities: Returns a row for each sample, which must be 0.
        inequalities: Returns a row for each sample, which must be at most 0.
        smoothing: The weight of a logarithmic barrier in training, in the units of y². It keeps
            answers inside the inequalities, so that a gradient crosses them. 0 turns it off.

    Attributes:
        failed: Which samples of the last call had no answer.

    Example:
        >>> import torch
        >>> import torchsosp as sosp
        >>> layer = sosp.Feasible(lambda y, total: y.sum(1) - total, lambda y, total: -y).eval()
        >>> layer(torch.tensor([[2.0, 1.0, -3.0]]), torch.tensor([2.0])).round(decimals=4)
        tensor([[1.5000, 0.5000, 0.0000]])
    """

    def __init__(
        self,
        equalities: Rows | None = None,
        inequalities: Rows | None = None,
        *,
        smoothing: float = 1e-3,
    ) -> None:
        super().__init__()
        require_non_negative(smoothing=smoothing)
        _given(None, equalities, inequalities)
        self.equalities, self.inequalities, self.smoothing = equalities, inequalities, smoothing
        self.failed: Tensor | None = None
        self._warned: set[int] = set()

    def forward(self, z: Tensor, *args: Any) -> Tensor:
        smoothing = self.smoothing if self.training else 0.0
        y, status = _answers(_given(None, self.equalities, self.inequalities), z, args, smoothing)
        self.failed = status > Status.UNFINISHED
        _report(y, status, not self.training, self._warned if self.training else set())
        return y


def _given(
    cost: Rows | None, equalities: Rows | None, inequalities: Rows | None
) -> dict[str, Rows]:
    named = {"cost": cost, "equalities": equalities, "inequalities": inequalities}
    for name, function in named.items():
        if function is not None and not callable(function):
            raise TypeError(f"`{name}` must be a function of y, not {type(function).__name__}.")
    return {name: function for name, function in named.items() if function is not None}


@_private.outside_compile
def _answers(
    functions: dict[str, Rows], start: Tensor, args: tuple, smoothing: float
) -> tuple[Tensor, Tensor]:
    """Solves in a mode that has autograd and full precision, whatever the caller's is."""
    if not (isinstance(start, Tensor) and start.is_floating_point() and start.dim()):
        raise TypeError("The point must be a floating-point tensor with samples first.")
    with ExitStack() as stack:
        if torch.is_inference_mode_enabled():
            functions = {k: partial(with_ordinary_tensors, f) for k, f in functions.items()}
            stack.enter_context(torch.inference_mode(False))
            stack.enter_context(torch.no_grad())
        if torch.amp.is_autocast_available(start.device.type):
            stack.enter_context(torch.autocast(start.device.type, enabled=False))
        start, *others = (_widened(ordinary(one)) for one in (start, *args))
        return solve_batch(functions, start, tuple(others), smoothing)


def _widened(value: Any) -> Any:
    halved = isinstance(value, Tensor) and value.dtype in (torch.float16, torch.bfloat16)
    return value.float() if halved else value


@_private.outside_compile
def _report(y: Tensor, status: Tensor, strict: bool, warned: set[int]) -> None:
    if not status.any():
        return
    found, messages = status.tolist(), {}
    for kind, text in _REPORTS.items():
        if samples := [index for index, one in enumerate(found) if one == kind]:
            more = f" and {len(samples) - 20} more" if len(samples) > 20 else ""
            messages[int(kind)] = f"Samples {samples[:20]}{more} {text}"
    if strict and max(found) > Status.UNFINISHED:
        error = InfeasibleError(" ".join(messages.values()))
        error.samples = [index for index, one in enumerate(found) if one > Status.UNFINISHED]
        error.answers = y
        raise error
    if not warned.issuperset(messages):
        warned.update(messages)
        warnings.warn(" ".join(messages.values()), RuntimeWarning, stacklevel=2)
