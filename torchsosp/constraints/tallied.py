"""Constraints that know their samples, and so have confidence bounds at any sample size."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

from torch import Tensor

from torchsosp.constraints.calls import Call
from torchsosp.constraints.limited import Bound, Limits, from_excess, sides
from torchsosp.constraints.modules import Inequality


class Quantities(NamedTuple):
    """What a constraint bounds, in its natural units, with confidence bounds.

    Attributes:
        estimate: on the audited data.
        lower: in the same shape, and infinite where nothing can be said.
        upper: the same.
        labels: for the flat entries (default: their indices).
        at_least: the lower limit, if any.
        at_most: the upper limit, if any.
        note: a line for the report.
        exact: whether the bounds are valid at any sample size.
        hopeless: why no model could pass on so few samples, if that is so.

    Example:
        >>> import torch
        >>> import torchsosp as sosp
        >>> lower, upper = sosp.rate_bounds(hits=20, count=1000, risk=0.025)
        >>> found = sosp.Quantities(*torch.tensor([0.02, lower, upper]), ["errors"], at_most=0.05)
        >>> bool(found.upper <= found.at_most)  # so an audit would say "holds"
        True
    """

    estimate: Tensor
    lower: Tensor
    upper: Tensor
    labels: Sequence[str] = ()
    at_least: Bound = None
    at_most: Bound = 0.0
    note: str = ""
    exact: bool = True
    hopeless: str = ""


def of_quantity(signed: Quantities, limits: Limits) -> Quantities:
    """From confidence bounds on the signed values of a constraint with these `limits`."""
    if not (given := sides(limits)):
        return signed
    # Of two stacked sides, each tells the same.
    parts = (part[0] if len(given) == 2 else part for part in signed[:3])
    estimate, lower, upper = (from_excess(part, *limits) for part in parts)
    lower, upper = (upper, lower) if given == ("at_least",) else (lower, upper)
    return Quantities(estimate, lower, upper, (), *limits, note=signed.note)


class Tallied(Inequality, ABC):
    """The base of constraints that bring their own confidence bounds to an audit.

    Write `forward`, which returns a `Call` with a `tally`, and `quantities`. The call's value is
    `quantity - at_most` or `at_least - quantity`, or both stacked in that order.

    The constructor takes `name`, `price` and `multiplier`, as for `Inequality`. Give it `at_most`
    or `at_least` too, and read `self.at_most` in both methods, for a bound that is checked when it
    is assigned, and saved with the optimizer's checkpoint.

    Example:
        >>> import torch
        >>> import torchsosp as sosp
        >>> class RarelyPositive(sosp.Tallied):
        ...     def forward(self, scores):
        ...         positive = scores > 0
        ...         smooth, true = scores.sigmoid().mean(), positive.float().mean()
        ...         return sosp.Call(smooth - 0.1, len(scores), strict=true - 0.1, tally=positive)
        ...
        ...     def quantities(self, tallies, risk):
        ...         positive = torch.cat(tallies)
        ...         hits, count = int(positive.sum()), len(positive)
        ...         bounds = sosp.rate_bounds(hits, count, risk / 2)
        ...         return sosp.Quantities(*torch.tensor([hits / count, *bounds]), at_most=0.1)
        >>> rare = RarelyPositive(name="rare")
        >>> scores = torch.linspace(-19, 1, 1000)  # 5% are positive
        >>> sosp.audit([lambda: rare(scores)], [rare]).status
        'holds'
    """

    @abstractmethod
    def quantities(self, tallies: list[Tensor], risk: float) -> Quantities:
        """From the tallies of all chunks. `risk` is the chance that any of the bounds is wrong."""

    def _check_limits(self, at_least: Any, at_most: Any) -> None:
        for side in sides((at_least, at_most)):
            if not self._subclass_uses(side):
                raise ValueError(
                    f"{type(self).__name__} {self.name!r} never reads self.{side}, so that would "
                    "have no effect. Subtract it in forward, and report it in quantities."
                )

    def _signed_call(self, call: Call) -> Call:
        return call  # `forward` has applied the bounds
