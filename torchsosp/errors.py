"""The package's exceptions, and the checks of hyperparameters."""

from __future__ import annotations

import math

from torch import Tensor


class NonFiniteError(FloatingPointError):
    """The loss, a constraint or a derivative is NaN or infinite at the current point.

    The parameters and the optimizer are as they were before the call, so the batch can be skipped.

    Example:
        >>> import torch
        >>> import torchsosp as sosp
        >>> x = torch.ones(2, requires_grad=True)
        >>> optimizer = sosp.SCPD([x])
        >>> try:
        ...     optimizer.step(lambda: (x / 0).sum())
        ... except sosp.NonFiniteError:
        ...     print("skipped, at", x.tolist())
        skipped, at [1.0, 1.0]
    """


class NoInteriorError(ValueError):
    """`NCPDIPM` found no point that meets its constraints strictly. Nothing has changed.

    `step` raises it. `solve` returns the status "infeasible" instead.

    Example:
        >>> import torch
        >>> import torchsosp as sosp
        >>> x = torch.ones(2, requires_grad=True)
        >>> impossible = sosp.Inequality(lambda: x.square().sum() + 1)
        >>> try:
        ...     sosp.NCPDIPM([x], [impossible]).step(lambda: x.sum())
        ... except sosp.NoInteriorError:
        ...     print("no interior")
        no interior
    """


class InfeasibleError(ValueError):
    """`argmin`, or `Feasible` in eval mode, has no answer for some samples.

    The message says which are infeasible, which are NaN, and which have an unbounded cost.

    Attributes:
        samples: The indices of all those.
        answers: The whole batch's result. The other samples' answers and gradients are right.

    Example:
        >>> import torch
        >>> import torchsosp as sosp
        >>> layer = sosp.Feasible(lambda y, area: y.square().sum(1) - area).eval()
        >>> try:
        ...     layer(torch.ones(3, 2), torch.tensor([1.0, -1.0, 4.0]))
        ... except sosp.InfeasibleError as error:
        ...     print(error.samples)
        [1]
    """

    samples: list[int]
    answers: Tensor


def require_positive(**values: float | None) -> None:
    _require(values, "positive", 0.0, math.inf)


def require_non_negative(**values: float | None) -> None:
    _require({k: v for k, v in values.items() if v != 0}, "at least 0", 0.0, math.inf)


def require_between(low: float, high: float, **values: float | None) -> None:
    _require(values, f"strictly between {low:g} and {high:g}", low, high)


def _require(values: dict[str, float | None], wanted: str, low: float, high: float) -> None:
    """None stands for a default that is chosen later."""
    for name, value in values.items():
        if value is not None and not low < value < high:
            raise ValueError(f"Invalid {name}={value!r}: it must be finite and {wanted}.")
