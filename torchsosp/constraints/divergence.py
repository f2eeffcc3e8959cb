"""A ready-made bound on how far a model's predictions drift from a reference's."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from torchsosp import _private
from torchsosp.constraints.batches import Reader, checked_logits
from torchsosp.constraints.limited import UpperLimited
from torchsosp.constraints.modules import Call
from torchsosp.constraints.tallied import Quantities, Tallied
from torchsosp.errors import require_non_negative
from torchsosp.statistics.means import mean_bounds


class KLBound(Tallied, UpperLimited):
    """The mean of KL(model ‖ reference) over positions is at most `bound`, in nats.

    Call it with `(logits, reference_logits, mask=None)`. The classes are in the last dimension, and
    a position whose `mask` is 0 is left out. The reference gets no gradient. An audit takes each
    row of the first dimension as one independent sample.

    Args:
        bound: the largest mean divergence. Assign to `bound` or `at_most` to change it in mid-run.
        options: `name`, `price` and `multiplier`, as for `Inequality`.

    Example:
        >>> import torch
        >>> import torchsosp as sosp
        >>> drift = sosp.KLBound(0.1, name="drift")
        >>> logits = torch.tensor([[0.9, 0.1]]).log()
        >>> reference_logits = torch.zeros(1, 2)
        >>> round(drift(logits, reference_logits).item(), 3)  # 0.368 nats, minus the bound
        0.268
    """

    def __init__(self, bound: float, **options: Any) -> None:
        super().__init__(None, at_most=bound, size=None, **options)

    @_private.outside_compile  # the checks read the data
    def forward(self, logits: Tensor, reference_logits: Tensor, mask: Any = None) -> Call:
        own, reference = (checked_logits(one, self.name) for one in (logits, reference_logits))
        if own.shape != reference.shape or own.shape[-1:].numel() < 2:
            raise ValueError(
                f"{self.name!r} needs two tensors of logits of one shape, with the classes last, "
                f"not {tuple(own.shape)} and {tuple(reference.shape)}."
            )
        reader = Reader(self.name, own, own.shape[-1])
        own, reference = (one.reshape(-1, own.shape[-1]) for one in (own, reference.detach()))
        kept = None if mask is None else reader.mask(mask)
        if kept is not None and own.is_cpu:  # there it saves work, and takes no wait
            each = _divergences(own[kept], reference[kept])
            each = each.new_zeros(len(own)).index_put((kept,), each)
        elif kept is not None:  # an ignored logit may be NaN
            each = _divergences(*(one.where(kept[:, None], 0) for one in (own, reference)))
        else:
            each = _divergences(own, reference)
        count = len(each) if kept is None else kept.sum()
        counted = slice(None) if kept is None else kept

        def tally() -> Tensor:
            rows = reader.sequences()
            rows = torch.arange(len(each), device=each.device) if rows is None else rows
            return _by_row(each[counted], rows[counted])

        value = each.sum() / (count + (count == 0)) - self.bound
        return Call(
            value, count, tally=tally, inputs=lambda: (each[counted],), checks=reader.checks
        )

    def quantities(self, tallies: list[Tensor], risk: float) -> Quantities:
        sums, counts = torch.cat(tallies, 1)[..., None]
        mean = mean_bounds(sums / counts, counts, risk / 2)
        estimate, lower, upper = (part[0] for part in mean[:3])
        labels, note = ["divergence"], mean.note()
        return Quantities(
            estimate, lower.clamp_min(0), upper, labels, None, self.bound, note, False
        )

    def extra_repr(self) -> str:
        return f"{self.bound}, name={self.name!r}"

    def _check_limits(self, at_least: Any, at_most: Any) -> None:
        require_non_negative(bound=at_most)


def _divergences(own: Tensor, reference: Tensor) -> Tensor:
    own, reference = own.log_softmax(1), reference.log_softmax(1)
    # A class that the model rules out adds nothing, whatever the reference says.
    return (own.exp() * (own - reference).where(own != -math.inf, 0)).sum(1)


def _by_row(each: Tensor, rows: Tensor) -> Tensor:
    """The sum and the count of each row that has any position."""
    each, (_, index, counts) = each.detach().cpu().double(), rows.cpu().unique(True, True, True)
    return torch.stack([each.new_zeros(len(counts)).index_add_(0, index, each), counts.double()])
