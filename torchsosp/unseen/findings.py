"""One constraint's confidence bounds and verdict, from its values on all chunks."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsosp.autodiff.parameters import default_tolerance
from torchsosp.constraints.limited import as_double, excesses
from torchsosp.constraints.modules import Constraint
from torchsosp.constraints.tallied import Quantities, Tallied, of_quantity
from torchsosp.sets.base import ParameterSet
from torchsosp.sets.piece import Piece
from torchsosp.statistics.means import FEWEST_CHUNKS, mean_bounds
from torchsosp.unseen.audit_report import Row, Verdict
from torchsosp.unseen.observation import Observation

ASYMPTOTIC = "asymptotic"
BY_CHUNKS = "asymptotic, by chunks"
_MOST_ROWS, _HUGE = 10_000, 1e300
_MOST_NUMBERS, _FEWEST_JOINED = 2**22, 20


class Finding(NamedTuple):
    """The tensors are in the constraint's own shape and sign."""

    estimate: Tensor
    lower: Tensor
    upper: Tensor
    rows: list[Row]
    note: str
    hopeless: bool = False


def is_sampled(constraint: Constraint, seen: Sequence[Observation]) -> bool:
    """False only on evidence that the value does not depend on which samples were drawn."""
    if not seen:
        return False
    if isinstance(constraint, Tallied):
        return True
    indexed = [one.entries[one.weight > 0] for one in seen if one.entries is not None]
    if len(indexed) == len(seen):  # index= names single samples, unless an entry comes again
        return len(torch.cat(indexed).unique()) < sum(map(len, indexed))
    return not all(one.fixed and one.strict.equal(seen[0].strict) for one in seen)


def finding(
    constraint: Constraint, seen: Sequence[Observation], risk: float, tol: float | None, doubt: str
) -> Finding:
    """`risk` is the chance that any of its bounds is wrong. With a `doubt` there are none."""
    if not seen:
        found = Quantities(as_double(math.nan), as_double(-math.inf), as_double(math.inf))
        return Finding(*found[:3], _rows(constraint.name, found, "none", 0), "no chunk called it.")
    if isinstance(constraint, Tallied):
        return _of_tallies(constraint, seen, risk, doubt)
    if is_sampled(constraint, seen):
        found, basis, tol = _doubted(_sampled(seen, risk), doubt), BY_CHUNKS, 0.0
    else:
        found, basis = _constant(seen), "no sampling"
        tol = default_tolerance(seen[0].epsilon) if tol is None else tol
    if constraint.kind == "semidefinite":
        rows = _rows(constraint.name, _lowest_eigenvalues(found), basis, tol)
        return Finding(-found.estimate, -found.upper, -found.lower, rows, found.note)
    if constraint.kind == "equality":
        never = "A sampled equality can be refuted, but not shown: bound it on both sides."
        note = f"{found.note} {never}".strip() if basis == BY_CHUNKS else found.note
        found = found._replace(at_least=0.0, note=note)
    rows = _rows(constraint.name, of_quantity(found, constraint._stored_limits), basis, tol)
    return Finding(*found[:3], rows, found.note)


def of_set(one: ParameterSet, name: str, tol: float | None) -> Finding:
    point = one.parameter.detach().reshape(-1)
    distance = as_double(dict(Piece([one], 0, point).distances(point)).get(one.name, 0.0))
    tol = default_tolerance(torch.finfo(point.dtype).eps) if tol is None else tol
    found = Quantities(distance, distance, distance)
    return Finding(*found[:3], _rows(name, found, "no sampling", tol), "")


def _of_tallies(
    constraint: Tallied, seen: Sequence[Observation], risk: float, doubt: str
) -> Finding:
    tallies = [one.tally for one in seen if one.tally is not None]
    if len(tallies) < len(seen):
        raise TypeError(f"The forward of {constraint.name!r} must return a Call with a tally.")
    found = constraint.quantities(tallies, risk)
    mean, low, high = map(as_double, found[:3])
    found = _doubted(found._replace(estimate=mean, lower=low, upper=high), doubt)
    pairs = (found.estimate,) * 2, (found.upper, found.lower), (found.lower, found.upper)
    estimate, lower, upper = (excesses(a, b, found.at_least, found.at_most) for a, b in pairs)
    rows = _rows(constraint.name, found, "exact" if found.exact else ASYMPTOTIC, 0.0)
    note = f"{found.note} {found.hopeless}".strip()
    return Finding(estimate, lower, upper, rows, note, bool(found.hopeless))


def _doubted(found: Quantities, doubt: str) -> Quantities:
    if not doubt:
        return found
    infinite = torch.full_like(found.estimate, math.inf)
    return found._replace(lower=-infinite, upper=infinite, note=doubt)


def _summed(seen: Sequence[Observation]) -> tuple[Tensor, Tensor]:
    """Each entry's weighted sum and its weight, over these calls."""
    sums, weights = seen[0].strict.new_zeros(2, math.prod(seen[0].shape))
    for one in seen:
        entries = torch.arange(len(sums), device="cpu") if one.entries is None else one.entries
        sums.index_add_(0, entries, one.strict * one.weight)
        weights.index_add_(0, entries, one.weight)
    return sums, weights


def _sampled(seen: Sequence[Observation], risk: float) -> Quantities:
    # Where a row of all entries for each chunk would not fit, chunks are joined.
    count = max(_FEWEST_JOINED, _MOST_NUMBERS // max(1, math.prod(seen[0].shape)))
    rows = [_summed(seen[first::count]) for first in range(min(count, len(seen)))]
    sums, weights = map(torch.stack, zip(*rows, strict=True))
    values = (sums / weights).nan_to_num_(0.0)
    mean = mean_bounds(values, weights, risk / 2 / max(1, values.shape[1]), FEWEST_CHUNKS)
    estimate, lower, upper = (part.view(seen[0].shape) for part in mean[:3])
    return Quantities(estimate, lower, upper, note=mean.note)


def _constant(seen: Sequence[Observation]) -> Quantities:
    sums, weights = _summed(seen[:1] if seen[0].entries is None else seen)
    value = (sums / weights).view(seen[0].shape)
    return Quantities(value, value.nan_to_num(-math.inf), value.nan_to_num(math.inf))


def _lowest_eigenvalues(found: Quantities) -> Quantities:
    """No error within the entries' bounds has a larger norm than the matrix of those bounds."""
    widths = (found.upper - found.estimate).maximum(found.estimate - found.lower)
    known = widths.isfinite().all(-1).all(-1)
    lowest = torch.linalg.eigvalsh(-found.estimate.nan_to_num(0.0))[..., 0]
    radius = torch.linalg.eigvalsh(widths.nan_to_num(0.0, 0.0))[..., -1].where(known, math.inf)
    labels = [f"lowest eigenvalue{label}" for label in _indices(lowest)]
    return Quantities(lowest, lowest - radius, lowest + radius, labels, 0.0, None)


def _indices(tensor: Tensor, flat: Tensor | None = None) -> list[str]:
    positions = np.arange(tensor.numel()) if flat is None else flat.numpy()
    if not tensor.dim():
        return [""]
    return list(map(str, np.stack(np.unravel_index(positions, tensor.shape), 1).tolist()))


def _rows(name: str, found: Quantities, basis: str, tol: float) -> list[Row]:
    least = as_double(-math.inf if found.at_least is None else found.at_least)
    most = as_double(math.inf if found.at_most is None else found.at_most)
    table = torch.stack(torch.broadcast_tensors(*found[:3], least, most), -1).view(-1, 5)
    kept = torch.arange(len(table), device="cpu")
    if len(table) > _MOST_ROWS:
        _, low, high, least, most = table.T
        refuted = (low > most + tol) | (high < least - tol)
        excess = torch.maximum(high - most, least - low).nan_to_num(_HUGE, _HUGE)
        kept = excess.where(~refuted, math.inf).topk(_MOST_ROWS).indices.sort().values
    figures = table[kept].tolist()
    named = found.labels and [found.labels[at] for at in kept.tolist()]
    labels = named or _indices(found.estimate, kept)

    def verdict(lower: float, upper: float, least: float, most: float) -> Verdict:
        if lower > most + tol or upper < least - tol:
            return "violated"
        return "holds" if least - tol <= lower and upper <= most + tol else "undecided"

    return [
        Row._make([name, label, *row, verdict(*row[1:]), basis])
        for label, row in zip(labels, figures, strict=True)
    ]
