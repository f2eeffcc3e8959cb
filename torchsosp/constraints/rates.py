"""Ready-made bounds on a classifier's true rates."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import product
from typing import Any, Literal

import torch
from torch import Tensor

from torchsosp import _private
from torchsosp.constraints.calls import Call
from torchsosp.constraints.counting import METRICS
from torchsosp.constraints.limited import Limits, UpperLimited, sides
from torchsosp.constraints.rate import Rate, needed_samples
from torchsosp.constraints.tallied import Quantities
from torchsosp.statistics.ratios import Ratio, gap_bounds, ratios

_KINDS = {
    "demographic": ["positive_rate"],
    "opportunity": ["recall"],
    "odds": ["false_positive_rate", "recall"],
    "accuracy": ["accuracy"],
    "precision": ["precision"],
}
_BY_PREDICTION = ("precision", "f1")  # a model changes how many samples these count


class GroupParity(Rate, UpperLimited):
    """Each group's true rate is within `bound` of the overall rate.

    Call it with `(logits, group, target=None, *, mask=None, sample_weight=None)`, as for
    `RateBound`. A batch may lack some groups. The value stacks `gap - bound` and `-gap - bound`.
    The last dimension of `gap` has the groups, and the one before it any classes. For "odds" a
    first one has the false and the true positive rate.

    Args:
        bound: the largest gap. Assign to `bound` or `at_most` to change it in mid-run.
        groups: their number, and then `group` holds integers below it; or a list of their names.
        kind: the rate to compare: "demographic" for the share of predictions, "opportunity" for the
            recall, "odds" for that and the false positive rate, "accuracy" or "precision".
        classes: as for `RateBound`.
        class_dim: likewise.
        ignore_index: likewise.
        options: `name`, `price` and `multiplier`, as for `Inequality`.

    Example:
        >>> import torch
        >>> import torchsosp as sosp
        >>> parity = sosp.GroupParity(0.05, groups=2, name="parity")
        >>> group = torch.arange(1000) // 500
        >>> logits = torch.linspace(-1, 1, 1000)  # positive for all of group 1, and none of group 0
        >>> report = sosp.audit([lambda: parity(logits, group)], [parity])
        >>> report.status, [(row.label, row.estimate) for row in report.rows]
        ('violated', [('gap of group 0', -0.5), ('gap of group 1', 0.5)])
    """

    def __init__(
        self,
        bound: float,
        *,
        groups: int | Iterable[Any],
        kind: Literal[
            "demographic", "opportunity", "odds", "accuracy", "precision"
        ] = "demographic",
        classes: int | None = None,
        class_dim: int | None = None,
        ignore_index: int = -100,
        **options: Any,
    ) -> None:
        if kind not in _KINDS:
            raise ValueError(f"Invalid kind={kind!r}: give one of {', '.join(map(repr, _KINDS))}.")
        if groups is None:
            raise ValueError("Invalid groups=None: give their number, or a list of their names.")
        super().__init__(groups, classes, class_dim, ignore_index, at_most=bound, **options)
        self._parity = kind

    @_private.outside_compile  # the checks read the data
    def forward(
        self,
        logits: Tensor,
        group: Any,
        target: Any = None,
        *,
        mask: Any = None,
        sample_weight: Any = None,
    ) -> Call:
        return self._call(logits, group, target, mask, sample_weight)

    def quantities(self, tallies: list[Tensor], risk: float) -> Quantities:
        sums, cells = torch.stack(tallies).sum(0), ratios(tallies)
        # Two groups' gaps come from one difference, and can only be wrong together.
        risk /= 2 * sums[0].numel() / (2 if self._group_count == 2 else 1)
        bounds = sums.new_tensor([gap_bounds(a, b, c, risk) for a, b, c in cells])
        gaps = sums[0] / sums[1] - sums[0].sum(-1, True) / sums[1].sum(-1, True)
        names = self._group_names
        labels = [f"gap of group {name}{among}" for among in self._cell_names() for name in names]
        gaps, lower, upper = map(self._shaped, (gaps, *bounds.T))
        found = Quantities(gaps, lower, upper, labels, *self._limits)
        return _with_design(
            found, [one for cell in cells for one in cell], self._hopeless(cells, risk)
        )

    def extra_repr(self) -> str:
        return f"kind={self._parity!r}, {super().extra_repr()}"

    @property
    def _metrics(self) -> list[str]:
        return _KINDS[self._parity]

    @property
    def _limits(self) -> Limits:
        return -self.bound, self.bound

    def _check_limits(self, at_least: Any, at_most: Any) -> None:
        if not 0 <= at_most < 1:
            raise ValueError(f"Invalid bound={at_most!r}: give a gap from 0 to below 1, as 0.03.")

    def _cells(self, counts: Tensor) -> Tensor:
        return torch.cat([counts, counts.sum(-1, keepdim=True)], -1)

    def _combined(self, rates: Tensor) -> Tensor:
        own, overall = rates.split_with_sizes([self._group_count, 1], -1)
        return own - overall

    def _cell_names(self) -> list[str]:
        if not self.classes:
            return {"opportunity": [", class 1"], "odds": [", class 0", ", class 1"]}.get(
                self._parity, [""]
            )
        named = [f", {metric}" for metric in self._metrics] if self._parity == "odds" else [""]
        each = [f", class {at}" for at in self._listed_classes] or [""]
        return [a + b for a, b in product(named, each)]

    def _hopeless(self, cells: Sequence[tuple[Ratio, ...]], risk: float) -> str:
        """A model that predicts the same for everyone has the narrowest interval."""
        own, others, share = min(cells, key=lambda cell: cell[0].size)
        if self._parity in _BY_PREDICTION or not (own.counts and others.counts):
            return ""
        count, rest = own.counts[1], others.counts[1]
        alike = own._replace(counts=(0, count)), others._replace(counts=(0, rest))
        lower, upper = gap_bounds(*alike, share, risk)
        if max(-lower, upper) <= self.bound:
            return ""
        return f"With {count} samples in a group, no model can show a gap within {self.bound:g}."


class RateBound(Rate):
    """A true rate of a classifier is within bounds.

    Call it with `(logits, target, *, mask=None, sample_weight=None)`, or with `groups` as
    `(logits, group, target, ...)`. The labels are whole numbers of any type, one for each position.
    A position whose `mask` is 0 is left out. The value is `rate - at_most` or `at_least - rate`, or
    both stacked. The rate's dimensions are any classes, and then any groups. A rate that is 0 / 0
    is ignored. An audit takes each row of the first dimension as one independent sample, so do not
    flatten a batch of sequences.

    Args:
        metric: "recall", "precision", "f1", "false_positive_rate", "accuracy", or "positive_rate",
            which needs no `target`.
        at_least: the lower bound, if any.
        at_most: the upper bound, if any. Assign to either to change it in mid-run.
        groups: as for `GroupParity`. The bounds then hold in each group.
        classes: their number. The prediction is then the argmax, and each class has an entry,
            except for "accuracy". Without it, each position has one logit, and the prediction is
            `logit > 0`.
        class_dim: the logits' dimension that has the classes (default: the last if it has their
            number, and else the second, as for `cross_entropy`).
        ignore_index: positions with this target are left out. If it is one of the classes, that
            class has no entry for "recall", "precision" or "f1".
        options: `name`, `price` and `multiplier`, as for `Inequality`.

    Example:
        >>> import torch
        >>> import torchsosp as sosp
        >>> recall = sosp.RateBound("recall", at_least=0.8, name="recall")
        >>> logits, target = torch.linspace(-1, 9, 1000), torch.ones(1000)
        >>> report = sosp.audit([lambda: recall(logits, target)], [recall])
        >>> report.status, report.rows[0].estimate
        ('holds', 0.9)
    """

    _sides_wait = True

    def __init__(
        self,
        metric: Literal[
            "recall", "precision", "f1", "false_positive_rate", "accuracy", "positive_rate"
        ],
        *,
        at_least: float | None = None,
        at_most: float | None = None,
        groups: int | Iterable[Any] | None = None,
        classes: int | None = None,
        class_dim: int | None = None,
        ignore_index: int = -100,
        **options: Any,
    ) -> None:
        if metric not in METRICS:
            raise ValueError(f"Invalid metric={metric!r}: give one of {', '.join(METRICS)}.")
        if at_least is None and at_most is None:
            self._check_limits(None, None)
        super().__init__(
            groups, classes, class_dim, ignore_index, at_least=at_least, at_most=at_most, **options
        )
        self.metric = metric

    @_private.outside_compile  # the checks read the data
    def forward(
        self,
        logits: Tensor,
        *labels: Any,
        mask: Any = None,
        sample_weight: Any = None,
        **named: Any,
    ) -> Call:
        # The positional ones fill the places that no keyword has taken.
        places = ["group", "target"] if self.groups else ["target"]
        free = [place for place in places if place not in named]
        if len(labels) > len(free) or named.keys() - places:
            raise TypeError(
                f"{self.name!r} has groups={self.groups}, so call it with (logits, "
                f"{', '.join(places)}), and optionally mask= and sample_weight=."
            )
        named.update(zip(free, labels, strict=False))
        return self._call(logits, named.get("group"), named.get("target"), mask, sample_weight)

    def quantities(self, tallies: list[Tensor], risk: float) -> Quantities:
        sums = torch.stack(tallies).sum(0)
        cells, risk = [own for own, _, _ in ratios(tallies)], risk / 2 / sums[0].numel()
        bounds = sums.new_tensor([cell.bounds(risk) for cell in cells])
        rates = [self._shaped(x) for x in (sums[0] / sums[1], *bounds.T)]
        if self.metric == "f1":  # from the hits' share among the predicted or labelled
            rates = [2 * share / (1 + share) for share in rates]
        classes = [f" of class {at}" for at in self._listed_classes] or [""]
        groups = [f" in group {name}" for name in self._group_names] if self.groups else [""]
        labels = [self.metric + a + b for a, b in product(classes, groups)]
        found = Quantities(rates[0], rates[1], rates[2], labels, *self._limits)
        fewest = min(round(cell.size) for cell in cells)
        fewest = int(sums[-1].max()) if self.metric in _BY_PREDICTION else fewest
        return _with_design(found, cells, self._hopeless(fewest, risk))

    def extra_repr(self) -> str:
        return f"{self.metric!r}, {super().extra_repr()}"

    @property
    def _metrics(self) -> list[str]:
        return [self.metric]

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "at_most" in state:  # older pickles
            self._stored_limits = vars(self).pop("at_least"), vars(self).pop("at_most")
            self._fixed_sides = sides(self._stored_limits)

    def _check_limits(self, at_least: Any, at_most: Any) -> None:
        given = [limit for limit in (at_least, at_most) if limit is not None]
        if not given or not 0 <= given[0] <= given[-1] <= 1:
            raise ValueError(
                f"Invalid at_least={at_least!r} and at_most={at_most!r}: give one of them or both, "
                "with 0 <= at_least <= at_most <= 1."
            )

    def _hopeless(self, count: int, risk: float) -> str:
        least, most = self.at_least or 0.0, 1.0 if self.at_most is None else self.at_most
        if self.metric == "f1":
            least, most = least / (2 - least), most / (2 - most)
        if count >= (needed := needed_samples(max(least, 1 - most), risk)):
            return ""
        return (
            f"With {count} rows or sequences behind a rate, no model can show its bound: that "
            f"takes {needed}."
        )


def _with_design(found: Quantities, cells: Sequence[Ratio], hopeless: str) -> Quantities:
    found = found._replace(hopeless=hopeless)
    if all(cell.counts for cell in cells):
        return found
    note = "Each row or sequence is one sample, and unequal lengths or weights make them fewer."
    return found._replace(note=note, exact=False)
