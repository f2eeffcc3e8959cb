"""Whether the constraints hold on the population that some chunks of data were drawn from."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from torchsosp.autodiff.distributed import processes
from torchsosp.autodiff.switches import FULL_ACCURACY
from torchsosp.constraints.modules import Constraint
from torchsosp.constraints.restrictions import Constraints, Restriction, listed_restrictions
from torchsosp.errors import require_between, require_non_negative
from torchsosp.sets.base import ParameterSet
from torchsosp.unseen.audit_report import Audit, combined
from torchsosp.unseen.doubts import doubt
from torchsosp.unseen.findings import ASYMPTOTIC, BY_CHUNKS, finding, is_sampled, of_set
from torchsosp.unseen.observation import Observed, observe

_CAVEATS = (
    (ASYMPTOTIC, "Asymptotic bounds cannot allow for large values too rare to be in the data."),
    (BY_CHUNKS, "A ratio or a maximum inside a chunk is averaged, and is not that of all data."),
)
# They are told of each finished audit and of what it covered, as the TensorBoard log is.
observers: list[Callable[[Audit, Sequence[Restriction]], None]] = []


def audit(
    chunks: Any,
    constraints: Constraints,
    *,
    confidence: float = 0.95,
    tol: float | None = None,
    process_group: Any = None,
) -> Audit:
    """Confidence bounds on all entries together. It changes nothing, and takes no gradients.

    The rows or sequences must be independent draws from the data that matter, and the model must
    not have been trained on them. Call `model.eval()` first. Where the audit sees that this is not
    so, or has too few of them, it answers "undecided" and says why.

    Args:
        chunks: `sosp.chunks(...)`, or a list of closures or of (closure, size) pairs. Each calls
            the constraints on its data, and need not return anything. The ready-made constraints
            need only one chunk, and your own need five.
        constraints: those to judge. Calls of others are ignored.
        confidence: the chance that all the bounds are right.
        tol: the violation allowed where there is no sampling (default: as for `certify`).
        process_group: the ranks that hold the data together (default: all).

    Returns:
        An `Audit`, which is true if every constraint holds. Print it for a table.

    Example:
        >>> import torch
        >>> import torchsosp as sosp
        >>> accuracy = sosp.RateBound("accuracy", at_least=0.85)
        >>> def verdict(count):  # of a model that is right on 90% of the samples
        ...     batch = torch.linspace(-1, 9, count), torch.ones(count)
        ...     return sosp.audit(sosp.chunks(accuracy, [batch]), [accuracy]).status
        >>> verdict(50), verdict(1000)
        ('undecided', 'holds')
    """
    restrictions = listed_restrictions(constraints)
    with processes.within(processes.checked_group(process_group)):
        return announced(audited(chunks, restrictions, confidence, tol), restrictions)


def announced(report: Audit, restrictions: Sequence[Restriction]) -> Audit:
    for observer in list(observers):
        observer(report, restrictions)
    return report


@FULL_ACCURACY.held()
def audited(
    chunks: Any,
    restrictions: Sequence[Restriction],
    confidence: float,
    tol: float | None,
    observed: list[Observed] | None = None,
) -> Audit:
    require_between(0.5, 1, confidence=confidence)
    require_non_negative(tol=tol)
    if not restrictions:
        raise ValueError("There is nothing to audit: the list of constraints is empty.")
    constraints = [one for one in restrictions if isinstance(one, Constraint)]
    observed = observe(chunks, constraints) if observed is None else observed
    seen = [[c.calls[at] for c in observed if at in c.calls] for at in range(len(constraints))]
    sampled = list(map(is_sampled, constraints, seen))
    risk = (1 - confidence) / max(1, sum(sampled))
    found = {}
    for at, constraint in enumerate(constraints):
        reason = doubt(constraint, at, observed) if sampled[at] else ""
        found[constraint.name] = finding(constraint, seen[at], risk, tol, reason)
    for at, one in enumerate(restrictions):
        if isinstance(one, ParameterSet):  # their names need not differ
            name = f"{one.name} {at}" if one.name in found else one.name
            found[name] = of_set(one, name, tol)
    rows = tuple(row for one in found.values() for row in one.rows)
    verdicts = {name: combined([row.verdict for row in one.rows]) for name, one in found.items()}
    notes = [f"{name}: {one.note}" for name, one in found.items() if one.note]
    notes += [note for basis, note in _CAVEATS if any(row.basis.startswith(basis) for row in rows)]
    estimates = {name: one.estimate for name, one in found.items()}
    lower = {name: one.lower for name, one in found.items()}
    upper = {name: one.upper for name, one in found.items()}
    status = combined(list(verdicts.values()))
    hopeless = any(one.hopeless for one in found.values())
    return Audit(
        status, estimates, lower, upper, confidence, verdicts, tuple(notes), rows, hopeless
    )
