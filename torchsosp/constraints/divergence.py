"""A ready-made bound on how far a model's predictions drift from a reference's."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from torchsosp import _private
from torchsosp.constraints.batches import (
    ADVICE,
    MANY,
    Reader,
    checked_integer,
    require_logits,
    size_along,
    warn_of_unclear_classes,
)
from torchsosp.constraints.calls import Call
from torchsosp.constraints.checks import Check
from torchsosp.constraints.limited import UpperLimited
from torchsosp.constraints.tallied import Quantities, Tallied
from torchsosp.errors import require_non_negative
from torchsosp.statistics.means import FEWEST_ROWS, mean_bounds


class KLBound(Tallied, UpperLimited):
    """The mean of KL(model ‖ reference) over positions is at most `bound`, in nats.

    Call it with `(logits, reference_logits, mask=None)`. Log-probabilities are logits too, and
    probabilities are refused. A position whose `mask` is 0 is left out. The reference gets no
    gradient. An audit takes each row of the first dimension as one independent sample, and
    needs 30 of them.

    Args:
        bound: the largest mean divergence. Assign to `bound` or `at_most` to change it in mid-run.
        class_dim: the logits' dimension that has the classes (default: the last). A vector could
            also hold one logit for each sample, so it needs `class_dim=0`, unless it or the
            reference holds log-probabilities.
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

    class_dim: int | None = None  # older pickles lack it

    def __init__(self, bound: float, *, class_dim: int | None = None, **options: Any) -> None:
        super().__init__(None, at_most=bound, size=None, **options)
        self.class_dim = None if class_dim is None else checked_integer(class_dim, "class_dim")

    @_private.outside_compile  # the checks read the data
    def forward(self, logits: Tensor, reference_logits: Tensor, mask: Any = None) -> Call:
        reader, other = self._readers(logits, reference_logits)
        own, reference = reader.logits, other.logits.detach()
        kept = None if mask is None else reader.mask(mask)
        count = len(own) if kept is None else kept.sum()
        if kept is not None:  # an ignored logit may be NaN; picking is less work, but takes a wait
            own, reference = (
                one[kept] if one.is_cpu else one.where(kept[:, None], 0) for one in (own, reference)
            )
        for source, rows in (reader, own), (other, reference):
            if not source.are_linear:
                reader.checks.append(self._no_probabilities(rows.detach(), count))
        each = _divergences(own, reference)
        if kept is not None and each.is_cpu:
            each = each.new_zeros(len(kept)).index_put((kept,), each)

        def tally() -> Tensor:
            """The sum and the count of each row that has any position."""
            counts = torch.ones_like(each) if kept is None else kept.to(each)
            both = torch.stack([each.detach(), counts]).cpu().double()
            both = both.view(2, reader.shape[:1].numel(), reader.shape[1:].numel()).sum(2)
            return both[:, both[1] > 0]

        def inputs() -> list[Tensor]:
            return [tally()[0]]  # whole rows, as different sequences may well begin alike

        value = each.sum() / (count + (count == 0)) - self.bound
        return Call(value, count, tally=tally, inputs=inputs, checks=reader.checks)

    def quantities(self, tallies: list[Tensor], risk: float) -> Quantities:
        sums, counts = torch.cat(tallies, 1)[..., None]
        if len(counts):
            mean = mean_bounds(sums / counts, counts, risk / 2, FEWEST_ROWS)
            (estimate, lower, upper), note = (part[0] for part in mean[:3]), mean.note
        else:
            estimate, lower, upper = sums.new_tensor([math.nan, 0, math.inf])
            note = "no position counts. The mask must be 1 where one does."
        labels = ["divergence"]
        return Quantities(
            estimate, lower.clamp_min(0), upper, labels, None, self.bound, note, False
        )

    def _readers(self, logits: Any, reference: Any) -> tuple[Reader, Reader]:
        require_logits(logits, self.name)
        require_logits(reference, self.name)
        shape, dim = logits.shape, -1 if self.class_dim is None else self.class_dim
        if shape != reference.shape:
            raise ValueError(
                f"{self.name!r} needs two tensors of logits of one shape, not {tuple(shape)} and "
                f"{tuple(reference.shape)}."
            )
        if (classes := size_along(shape, dim)) < 2:
            self._refuse_shape(shape, dim)
        if len(shape) > 3 and self.class_dim is None:  # images have their classes second
            warn_of_unclear_classes(self.name, shape)
        own, other = (Reader(self.name, one, classes, dim) for one in (logits, reference))
        if len(shape) == 1 and self.class_dim is None:

            def judge(*log_totals: float) -> None:
                if not any(abs(one) < 1e-5 for one in log_totals):  # so neither is a distribution
                    self._refuse_shape(shape, dim)

            totals = [one.logits.detach().logsumexp((0, 1)) for one in (own, other)]
            own.checks.append(Check(totals, judge))
        return own, other

    def _refuse_shape(self, shape: torch.Size, dim: int) -> None:
        raise ValueError(
            f"{self.name!r} needs samples, and at least two classes in dimension {dim}, not shape "
            f"{tuple(shape)}. For one logit z of each sample, pass "
            "torch.stack([torch.zeros_like(z), z], -1). For one sample's logits, pass z[None]."
        )

    def _no_probabilities(self, rows: Tensor, count: Tensor | int) -> Check:
        """`count` of the rows are samples, and the others are 0."""

        def judge(total: float, samples: float = len(rows)) -> None:
            # Half precision needs the looser tolerance, which a few logits could meet by chance.
            tolerance = 1e-2 if samples >= MANY else 1e-5
            if not abs(total - samples) < tolerance * samples:
                return
            sum_to_one = ((rows.sum(1) - 1).abs() < tolerance).sum() == samples
            # [1, 0] and [0.5, 0.5] may well be logits.
            uneven = ((rows > 0) & (rows < 1) & (rows != rows[:, :1])).any()
            if sum_to_one & uneven & (rows >= 0).all():
                raise ValueError(
                    f"{self.name!r} got probabilities: each row is at least 0 and sums to 1. "
                    f"{ADVICE}"
                )

        return Check([rows.sum(), count] if isinstance(count, Tensor) else [rows.sum()], judge)

    def _check_limits(self, at_least: Any, at_most: Any) -> None:
        require_non_negative(bound=at_most)


def _divergences(own: Tensor, reference: Tensor) -> Tensor:
    own, reference = own.log_softmax(1), reference.log_softmax(1)
    # A class that the model rules out adds nothing, whatever the reference says.
    return (own.exp() * (own - reference).where(own != -math.inf, 0)).sum(1)
