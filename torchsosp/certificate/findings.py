"""One constraint's confidence bounds and verdict, from its values on all chunks."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor

from torchsosp.autodiff.observation import Observation
from torchsosp.autodiff.parameters import default_tolerance
from torchsosp.certificate.audit_report import Row, Verdict
from torchsosp.constraints.modules import Constraint, needs_no_arguments
from torchsosp.constraints.tallied import Quantities, Tallied, excesses
from torchsosp.statistics.means import FEWEST_CHUNKS, mean_bounds, require_chunks

ASYMPTOTIC = "asymptotic"


class Finding(NamedTuple):
    """The tensors are in the constraint's own shape and sign."""

    estimate: Tensor
    lower: Tensor
    upper: Tensor
    rows: list[Row]
    note: str


def is_sampled(constraint: Constraint, seen: Sequence[Observation], chunks: int) -> bool:
    """False if nothing suggests that the value depends on which samples were drawn."""
    if not seen or needs_no_arguments(constraint):
        return False
    if any(one.weighted or one.tally is not None for one in seen):
        return True
    if constraint.size is not None and bool((_stacked(seen)[1].sign().sum(0) <= 1).all()):
        return len(seen) == 1 and bool(seen[0].weight.all())  # else index= names single samples
    first = seen[0]
    same = all(one.values.equal(first.values) and one.strict.equal(first.strict) for one in seen)
    return not (same and len(seen) == chunks > 1)


def finding(
    constraint: Constraint, seen: Sequence[Observation], chunks: int, risk: float, tol: float | None
) -> Finding:
    """`risk` is the chance that any of its bounds is wrong."""
    if not seen:
        nan, inf = (
            torch.tensor(x, dtype=torch.float64, device="cpu") for x in (math.nan, math.inf)
        )
        found, basis = Quantities(nan, -inf, inf, note="no chunk called it."), "none"
        return Finding(nan, -inf, inf, _rows(constraint.name, found, basis, 0.0), found.note)
    if isinstance(constraint, Tallied):
        found = constraint._quantities([one.tally for one in seen if one.tally is not None], risk)
        pairs = (found.estimate,) * 2, (found.upper, found.lower), (found.lower, found.upper)
        estimate, lower, upper = (excesses(a, b, found.at_least, found.at_most) for a, b in pairs)
        rows = _rows(constraint.name, found, "exact", 0.0)
        return Finding(estimate, lower, upper, rows, found.note)
    if is_sampled(constraint, seen, chunks):
        require_chunks(chunks, f"the sampling error of {constraint.name!r}")
        found, basis, tol = _sampled(seen, risk), ASYMPTOTIC, 0.0
    else:
        found, basis = _constant(seen), "no sampling"
        tol = default_tolerance(seen[0].epsilon) if tol is None else tol
    if constraint.kind == "semidefinite":
        rows = _rows(constraint.name, _lowest_eigenvalues(found), basis, tol)
        return Finding(-found.estimate, -found.upper, -found.lower, rows, found.note)
    if constraint.kind == "equality":
        never = "A sampled equality can be refuted, but not shown: bound it on both sides."
        note = f"{found.note} {never}".strip() if basis == ASYMPTOTIC else found.note
        found = found._replace(at_least=0.0, note=note)
    return Finding(*found[:3], _rows(constraint.name, found, basis, tol), found.note)


def _stacked(seen: Sequence[Observation]) -> tuple[Tensor, Tensor]:
    return torch.stack([one.strict for one in seen]), torch.stack([one.weight for one in seen])


def _sampled(seen: Sequence[Observation], risk: float) -> Quantities:
    values, weights = _stacked(seen)
    mean, notes = mean_bounds(values, weights, risk / 2 / max(1, values.shape[1])), []
    if not bool(mean.upper.isfinite().all()):
        notes.append(
            f"An entry that is in fewer than {FEWEST_CHUNKS} chunks, or mostly in one or two, "
            "cannot be bounded."
        )
    if bool(mean.heavy_tailed.any()):
        notes.append(
            "A few chunks make most of the spread. With heavy tails the bounds cannot be relied "
            "on: clip the values, or bound a rate."
        )
    estimate, lower, upper = (part.view(seen[0].shape) for part in mean[:3])
    return Quantities(estimate, lower, upper, note=" ".join(notes))


def _constant(seen: Sequence[Observation]) -> Quantities:
    values, weights = _stacked(seen)
    value = values.gather(0, weights.argmax(0, keepdim=True))[0]
    value = value.where(weights.sum(0) > 0, math.nan).view(seen[0].shape)
    return Quantities(value, value.nan_to_num(-math.inf), value.nan_to_num(math.inf))


def _lowest_eigenvalues(found: Quantities) -> Quantities:
    """No error within the entries' bounds has a larger norm than the matrix of those bounds."""
    widths = (found.upper - found.estimate).maximum(found.estimate - found.lower)
    known = widths.isfinite().all(-1).all(-1)
    lowest = torch.linalg.eigvalsh(-found.estimate.nan_to_num(0.0))[..., 0]
    radius = torch.linalg.eigvalsh(widths.nan_to_num(0.0, 0.0))[..., -1].where(known, math.inf)
    labels = [f"lowest eigenvalue{label}" for label in _indices(lowest)]
    return Quantities(lowest, lowest - radius, lowest + radius, labels, 0.0, None)


def _indices(tensor: Tensor) -> list[str]:
    return [str(list(at)) if at else "" for at in product(*map(range, tensor.shape))]


def _rows(name: str, found: Quantities, basis: str, tol: float) -> list[Row]:
    least = -math.inf if found.at_least is None else found.at_least
    most = math.inf if found.at_most is None else found.at_most
    labels = [f": {label}" for label in found.labels] or _indices(found.estimate)
    figures = torch.stack(found[:3], -1).view(-1, 3).tolist()

    def verdict(lower: float, upper: float) -> Verdict:
        if lower > most + tol or upper < least - tol:
            return "violated"
        return "holds" if least - tol <= lower and upper <= most + tol else "undecided"

    return [
        Row(name, label, estimate, lower, upper, least, most, verdict(lower, upper), basis)
        for label, (estimate, lower, upper) in zip(labels, figures, strict=True)
    ]
