"""Ready-made bounds on a binary classifier's true rates."""

from __future__ import annotations

import math
from typing import Any, Literal

import torch
from torch import Tensor

from torchsosp import _private
from torchsosp.constraints.batches import checked_logits, indicators
from torchsosp.constraints.modules import Call
from torchsosp.constraints.tallied import Quantities, Tallied, excesses
from torchsosp.statistics.counts import gap_bounds, rate_bounds

# The classes within which the groups are compared. None stands for all samples.
_KINDS: dict[str, list[int] | None] = {"demographic": None, "opportunity": [1], "odds": [0, 1]}
_METRICS = ("recall", "precision", "false_positive_rate", "positive_rate")
_USUAL_LOGIT = 3.0
_WIDTH = 0.25  # a sharper step leaves a lower loss, but is noisier and less accurate


def _predictions(logits: Tensor) -> Tensor:
    """Two rows: a smooth stand-in for `logits > 0`, and the truth, in which a NaN survives.

    Its width follows the size of the logits. Otherwise scaling them would meet a bound in the
    stand-in alone, and ruin the loss. Unlike a sigmoid's, its slope fades slowly, so confident
    errors can be undone.
    """
    # One more sample, of a usual size, gives a tiny batch a gradient.
    size = ((logits.square().sum() + _USUAL_LOGIT**2) / (len(logits) + 1)).sqrt()
    smooth = 0.5 + torch.atan(logits / (_WIDTH * size)) / math.pi
    return torch.stack([smooth, (logits > 0).to(logits).where(~logits.isnan(), math.nan)])


def _call(both: Tensor, weight: Tensor, tally: Tensor, *limits: float | None) -> Call:
    smooth, true = (excesses(row, row, *limits) for row in both)
    return Call(smooth, weight.detach(), None, true.detach(), tally.detach())


class GroupParity(Tallied):
    """Each group's true rate of `logits > 0` is within `bound` of the overall rate.

    Call it with `(logits, group, target=None)`. A batch may lack some groups. The value stacks
    `gap - bound` and `-gap - bound`. `gap` has an entry for each group, and for "odds" one row for
    each class.

    Args:
        groups: how many there are. `group` holds integers below it.
        kind: "demographic" compares all samples, "opportunity" those whose `target` is 1, and
            "odds" those of each class.
        options: `name`, `price` and `multiplier`, as for `Inequality`.
    """

    def __init__(
        self,
        bound: float,
        *,
        groups: int,
        kind: Literal["demographic", "opportunity", "odds"] = "demographic",
        **options: Any,
    ) -> None:
        if not 0 <= bound < 1:
            raise ValueError(f"Invalid bound={bound!r}: give a gap from 0 to below 1, as 0.03.")
        if not isinstance(groups, int) or groups < 2:
            raise ValueError(f"Invalid groups={groups!r}: give their number, an int of at least 2.")
        if kind not in _KINDS:
            raise ValueError(f"Invalid kind={kind!r}: give one of {', '.join(map(repr, _KINDS))}.")
        super().__init__(None, size=None, **options)
        self.bound, self.groups, self._parity = float(bound), groups, kind

    @_private.outside_compile  # the checks read the data
    def forward(self, logits: Tensor, group: Any, target: Any = None) -> Call:
        logits, classes = checked_logits(logits, self.name), _KINDS[self._parity]
        members = indicators(group, self.groups, logits, "group", self.name)
        if classes is not None:
            if target is None:
                raise ValueError(
                    f"{self.name!r} has kind={self._parity!r}, which needs the true labels: call "
                    "it with (logits, group, target)."
                )
            among = indicators(target, 2, logits, "target", self.name)[classes]
            members = (among[:, None] * members).squeeze(0)
        counts = members.sum(-1)
        # Not a matrix product, which autocast would round.
        hits = torch.stack([(members * row).sum(-1) for row in _predictions(logits)])
        overall = hits.sum(-1, keepdim=True) / counts.sum(-1, keepdim=True).clamp_min(1)
        gaps = hits / counts.clamp_min(1) - overall
        return _call(gaps, counts, torch.stack([hits[1], counts]), -self.bound, self.bound)

    def _quantities(self, tallies: list[Tensor], risk: float) -> Quantities:
        hits, counts = torch.stack(tallies).sum(0)
        other_hits, others = (part.sum(-1, keepdim=True) - part for part in (hits, counts))
        table = torch.stack([hits, counts, other_hits, others], -1).reshape(-1, 4).long().tolist()
        # Two groups' gaps come from one difference, and can only be wrong together.
        comparisons = len(table) // 2 if self.groups == 2 else len(table)
        bounds = [gap_bounds(a, b, c, d, risk / 2 / comparisons) for a, b, c, d in table]
        lower, upper = (hits.new_tensor(side).view_as(hits) for side in zip(*bounds, strict=True))
        gaps = hits / counts - (hits + other_hits) / (counts + others)
        classes = [f", class {label}" for label in _KINDS[self._parity] or ()] or [""]
        labels = [f"gap of group {at}{among}" for among in classes for at in range(self.groups)]
        return Quantities(gaps, lower, upper, labels, -self.bound, self.bound)

    def extra_repr(self) -> str:
        return f"{self.bound}, groups={self.groups}, kind={self._parity!r}, name={self.name!r}"


class RateBound(Tallied):
    """A true rate of the classifier `logits > 0` is within bounds. Call it with `(logits, target)`.

    The value is `rate - at_most` or `at_least - rate`, or both stacked. A batch in which the rate
    is 0 / 0 is ignored.

    Args:
        metric: "recall", "precision", "false_positive_rate", or "positive_rate", which needs no
            `target`.
        options: `name`, `price` and `multiplier`, as for `Inequality`.
    """

    def __init__(
        self,
        metric: Literal["recall", "precision", "false_positive_rate", "positive_rate"],
        *,
        at_least: float | None = None,
        at_most: float | None = None,
        **options: Any,
    ) -> None:
        if metric not in _METRICS:
            raise ValueError(f"Invalid metric={metric!r}: give one of {', '.join(_METRICS)}.")
        given = [limit for limit in (at_least, at_most) if limit is not None]
        if not given or not 0 <= given[0] <= given[-1] <= 1:
            raise ValueError(
                f"Invalid at_least={at_least!r} and at_most={at_most!r}: give one of them or both, "
                "with 0 <= at_least <= at_most <= 1."
            )
        super().__init__(None, size=None, **options)
        self.metric, self.at_least, self.at_most = metric, at_least, at_most

    @_private.outside_compile  # the checks read the data
    def forward(self, logits: Tensor, target: Any = None) -> Call:
        logits = checked_logits(logits, self.name)
        predicted, among = _predictions(logits), torch.ones_like(logits)
        if self.metric != "positive_rate":
            if target is None:
                raise ValueError(f"{self.name!r} needs true labels: call it with (logits, target).")
            negatives, positives = indicators(target, 2, logits, "target", self.name)
            among = negatives if self.metric == "false_positive_rate" else positives
        hits = (predicted * among).sum(1)
        counts = predicted.sum(1) if self.metric == "precision" else among.sum().expand(2)
        rates, tally = hits / counts.where(counts > 0, 1), torch.stack([hits[1], counts[1]])
        return _call(rates, counts[1].nan_to_num(1.0), tally, self.at_least, self.at_most)

    def _quantities(self, tallies: list[Tensor], risk: float) -> Quantities:
        hits, count = torch.stack(tallies).sum(0)
        lower, upper = hits.new_tensor(rate_bounds(int(hits), int(count), risk / 2))
        return Quantities(hits / count, lower, upper, [self.metric], self.at_least, self.at_most)

    def extra_repr(self) -> str:
        limits = f"at_least={self.at_least}, at_most={self.at_most}"
        return f"{self.metric!r}, {limits}, name={self.name!r}"
