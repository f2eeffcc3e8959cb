"""A ready-made bound on each sample, where every batch is new."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from torchsosp.constraints.calls import Call
from torchsosp.constraints.limited import excesses, sides
from torchsosp.constraints.tallied import Quantities, Tallied, of_quantity
from torchsosp.statistics.counts import quantile_ranks, rate_bounds


class EverySample(Tallied):
    """Every entry of `values` is at most 0, or is 0. Call it with `(values)`, samples first.

    The value is the maximum over the batch, so the other dimensions each have one multiplier.
    `solve` and `certify` see the same samples at each call, and treat each as a constraint.

    Args:
        equal: each entry must be 0, as a boundary condition's error must. The value is then the
            root mean square over the batch. On minibatches, write the loss with `mean_square`:
            only Gauss-Newton steps meet such a constraint to many digits there.
        exceptions: the share of the population that `audit` lets violate each entry. No data can
            show that there is none, so at 0 an audit never says "holds". Training ignores it.
        options: `name`, `price` and `multiplier`, as for `Inequality`. Without `equal`, also
            one of `at_most` and `at_least` in place of 0, which all samples share.

    Example:
        >>> import torch
        >>> import torchsosp as sosp
        >>> cap = sosp.EverySample(name="cap")
        >>> outputs = torch.tensor([[0.5, 3.0], [1.5, 0.0], [1.0, 1.0]])
        >>> cap(outputs - 2).tolist()  # the first output is always below 2, and the second is not
        [-0.5, 1.0]
    """

    _worst_case = True
    equal = False  # older pickles lack it

    def __init__(self, *, equal: bool = False, exceptions: float = 0.0, **options: Any) -> None:
        if equal not in (True, False):
            raise ValueError(
                f"Invalid equal={equal!r}: give True or False, and subtract the target."
            )
        if not 0 <= exceptions < 1:
            raise ValueError(f"Invalid exceptions={exceptions!r}: give a share from 0 to below 1.")
        self.equal, self.exceptions = bool(equal), float(exceptions)
        super().__init__(None, size=None, **options)

    def forward(self, values: Tensor) -> Call:
        if not isinstance(values, Tensor) or not values.is_floating_point():
            found = getattr(values, "dtype", type(values).__name__)
            raise TypeError(f"{self.name!r} needs a floating-point tensor of values, not {found}.")
        if not values.dim():
            raise ValueError(
                f"{self.name!r} got a scalar: pass each sample's value, with the samples first. "
                "For a bound on their mean, use Inequality."
            )
        if sides(limits := self._stored_limits):
            self._require_fit(limits, values.shape[1:])
            values = values.to(torch.promote_types(values.dtype, torch.float32))
            values = excesses(values, values, *limits)
        if not len(values):
            return Call(values.sum(0), weight=0, tally=values.detach(), samples=values)
        if self.equal:
            size = torch.linalg.vector_norm(values, dim=0) / math.sqrt(len(values))
            return Call(size, tally=values.detach().abs(), samples=values, inputs=(values,))
        return Call(values.amax(0), tally=values.detach(), samples=values, inputs=(values,))

    def quantities(self, tallies: list[Tensor], risk: float) -> Quantities:
        ordered = torch.cat(tallies).sort(0, descending=True).values
        count, risk = len(ordered), risk / 2 / max(1, math.prod(ordered.shape[1:]))

        def at(place: int) -> Tensor:
            if 0 <= place < count:
                return ordered[place]
            return ordered.new_full(ordered.shape[1:], math.inf if place < 0 else -math.inf)

        lower, upper = map(at, quantile_ranks(count, self.exceptions, risk))
        violating = int((ordered > 0).sum(0).max())
        note = (
            f"up to {violating} of {count} samples violate an entry, and at most "
            f"{rate_bounds(violating, count, risk)[1]:.2%} of the population does. "
            f"exceptions= allows {self.exceptions:.2%}."
        )
        signed = Quantities(at(int(self.exceptions * count)), lower, upper, note=note)
        return of_quantity(signed, self._stored_limits)

    def _check_limits(self, at_least: Any, at_most: Any) -> None:
        if self.equal or len(sides((at_least, at_most))) > 1:
            raise ValueError(
                f"{self.name!r} takes one of at_least and at_most, and neither with equal=True. "
                "Use one EverySample for each side, or subtract the target."
            )
