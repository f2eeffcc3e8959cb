"""The outcome of an audit, and its table."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from itertools import groupby
from typing import Any, Literal, NamedTuple

from torch import Tensor

from torchsosp.certificate.plain import plain

Verdict = Literal["holds", "violated", "undecided"]

_MEANINGS = {
    "holds": "every constraint is met on data like these",
    "violated": "a constraint is not met on data like these",
    "undecided": "these data do not show that every constraint is met",
}
_HEADER = ("constraint", "estimate", "interval", "required", "verdict", "basis")
_ORDER = ("violated", "undecided", "holds")
_MOST_ROWS = 12  # for one constraint


class Row(NamedTuple):
    """One quantity, in its natural units. A limit that is absent is infinite."""

    constraint: str
    label: str
    estimate: float
    lower: float
    upper: float
    at_least: float
    at_most: float
    verdict: Verdict
    basis: str

    @property
    def slack(self) -> float:
        slack = min(self.estimate - self.at_least, self.at_most - self.estimate)
        return -math.inf if math.isnan(slack) else slack

    @property
    def data_needed(self) -> float:
        """The factor at which the interval, shrinking as a square root, would clear the limit."""
        upper_is_nearer = self.at_most - self.estimate < self.estimate - self.at_least
        end = self.upper if upper_is_nearer == (self.slack > 0) else self.lower
        ratio = (end - self.estimate) / self.slack if 0 < abs(self.slack) < math.inf else math.inf
        return ratio * ratio

    def cells(self) -> tuple[str, ...]:
        if self.at_least == self.at_most:
            required = f"= {self.at_most:g}"
        elif math.isinf(self.at_least):
            required = f"at most {self.at_most:g}"
        elif math.isinf(self.at_most):
            required = f"at least {self.at_least:g}"
        else:
            required = f"{self.at_least:g} to {self.at_most:g}"
        estimate = "not seen" if math.isnan(self.estimate) else f"{self.estimate:.4g}"
        interval = f"{self.lower:.4g} to {self.upper:.4g}"
        label = self.label if self.label[:1] in ("", "[") else f": {self.label}"
        return self.constraint + label, estimate, interval, required, self.verdict, self.basis


def combined(verdicts: list[Verdict]) -> Verdict:
    return min(verdicts, key=_ORDER.index, default="holds")


@dataclass(frozen=True, eq=False)
class Audit:
    """Confidence bounds on the constraints' values in the population, valid all together.

    Attributes:
        status: "holds", "violated" or "undecided".
        estimates: name → value on the audited data, in the constraint's shape; NaN for an entry
            that no chunk had. Strict measurements take the place of smooth values.
        lower: the same for the lower bounds, which are infinite where nothing can be said.
        upper: the same for the upper bounds.
        confidence: the chance that all the bounds are right.
        verdicts: name → that constraint's own status.
        notes: what limits the bounds, in words.
        rows: the table, in natural units such as the rate itself. Each has `constraint`, `label`,
            `estimate`, `lower`, `upper`, `at_least`, `at_most`, `verdict` and `basis`. A constraint
            has at most its worst 10,000.
        hopeless: whether no model could pass on so few samples.

    Its truth value is that of `status == "holds"`.

    Example:
        >>> import torch
        >>> import torchsosp as sosp
        >>> rate = sosp.RateBound("positive_rate", at_most=0.2, name="rate")
        >>> report = sosp.audit([lambda: rate(torch.linspace(-9, 1, 1000))], [rate])
        >>> bool(report), report.verdicts
        (True, {'rate': 'holds'})
        >>> row = report.rows[0]
        >>> round(row.lower, 2), row.estimate, round(row.upper, 2)
        (0.08, 0.1, 0.12)
    """

    status: Verdict
    estimates: dict[str, Tensor]
    lower: dict[str, Tensor]
    upper: dict[str, Tensor]
    confidence: float = 0.95
    verdicts: dict[str, Verdict] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    rows: tuple[Row, ...] = field(default=(), repr=False)
    hopeless: bool = False

    def __bool__(self) -> bool:
        return self.status == "holds"

    def to_dict(self) -> dict[str, Any]:
        """The fields, ready for JSON. NaN and infinity become None."""
        return dict(plain(self))

    def __str__(self) -> str:
        table: list[tuple[str, ...]] = [_HEADER]
        left_out = []
        for name, own in groupby(self.rows, lambda row: row.constraint):
            rows = list(own)
            if len(rows) > _MOST_ROWS:
                left_out.append(f"{name}: only the worst {_MOST_ROWS} of {len(rows)} are shown.")
                rows.sort(key=lambda row: (_ORDER.index(row.verdict), row.slack))
            table += [row.cells() for row in rows[:_MOST_ROWS]]
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines = ["  " + "  ".join(map(str.ljust, cells, widths)).rstrip() for cells in table]
        title = f"{self.status}: {_MEANINGS[self.status]} ({100 * self.confidence:g}% confidence)"
        return "\n".join([title, *lines, *left_out, *self.notes, *self._advice()])

    def _advice(self) -> list[str]:
        rows = [row for row in self.rows if row.verdict == "undecided"]
        if not rows or "violated" in self.verdicts.values():
            return []
        beyond = [row.data_needed for row in rows if -math.inf < row.slack < 0]
        factor = min(beyond) if beyond else max(row.data_needed for row in rows)
        if not factor < 1e4:  # a note says what a missing bound takes, or the estimate is the limit
            return []
        outcome = "violated" if beyond else "holds"
        return [
            f"If the estimates stay as they are, about {max(factor, 1.1):,.1f} times as much data "
            f'would decide for "{outcome}".'
        ]
