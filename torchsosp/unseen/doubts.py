"""The assumptions of an audit that can be checked."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import torch

from torchsosp.constraints.batches import ADVICE, MANY
from torchsosp.constraints.modules import Constraint
from torchsosp.constraints.tallied import Tallied
from torchsosp.statistics import independence
from torchsosp.statistics.means import FEWEST_ROWS, too_few_rows
from torchsosp.unseen.observation import Observation, Observed

_NEAR_ZERO = -0.05  # logarithms of probabilities pile up below 0
_REPEATED = (
    "Data are repeated, so they are not independent samples. List each row once. Lambdas made in a "
    "loop all see its last value: use sosp.chunks or functools.partial."
)
BOTH_LISTS = (
    "Some data are in both lists. The held-out chunks must be data that the model was not trained "
    "on: set some aside before training."
)


def doubt(
    constraint: Constraint,
    at: int,
    observed: Sequence[Observed],
    with_graph: Callable[[], Sequence[Observed]],
) -> str:
    """Why the samples of this constraint say nothing of the population; empty if none is known.

    Args:
        at: its position in `observed`.
        with_graph: runs a chunk again with gradients, which show how its logits were made.
    """
    if layers := sorted({name for chunk in observed for name in chunk.training}):
        return (
            f"The model is in training mode ({', '.join(layers)}), and will not predict like this "
            "once it is deployed. Call model.eval() first."
        )
    if any(chunk.resampled for chunk in observed):
        return (
            "The loader's sampler draws with replacement or by weights, so its rows are not those "
            "of the population. Use a loader without that sampler."
        )
    chunks = [chunk for chunk in observed if at in chunk.calls]
    seen, inputs = [c.calls[at] for c in chunks], [c.inputs for c in chunks if c.inputs is not None]
    if independence.has_repeats([one.prints for one in seen], inputs):
        return _REPEATED
    if isinstance(constraint, Tallied):
        return _of_scores(seen, at, with_graph)
    return _of_rows(chunks, inputs)


def require_unseen(training: Sequence[Observed], held_out: Sequence[Observed]) -> None:
    for at in {at for chunk in held_out for at, one in chunk.calls.items() if not one.fixed}:
        both = [
            [c.calls[at].prints for c in chunks if at in c.calls] for chunks in (training, held_out)
        ]
        if all(both) and independence.overlap(*map(np.concatenate, both)):
            raise ValueError(BOTH_LISTS)


def _of_rows(chunks: Sequence[Observed], inputs: Sequence[np.ndarray]) -> str:
    """A plain constraint gives only a mean for each chunk, so look at the rows behind it."""
    tables = [chunk.rows for chunk in chunks if chunk.rows is not None]
    if len(tables) < len(chunks) or all(np.array_equal(one, tables[0]) for one in tables):
        return ""  # each chunk may pick its own part of one result, as of a whole graph
    prints = [independence.fingerprints([torch.from_numpy(one[:, :2])]) for one in tables]
    if independence.has_repeats(prints, inputs):
        return _REPEATED
    if independence.differ(tables) and (
        len(tables) < FEWEST_ROWS or independence.are_in_order(tables)
    ):
        return (
            "The chunks differ far more than random ones do, as if sorted. Shuffle the rows first. "
            f"If each chunk is one sequence, it takes {FEWEST_ROWS} of them, in random order."
        )
    rows = sum(max(len(one), int(chunk.size)) for one, chunk in zip(tables, chunks, strict=True))
    return too_few_rows(rows) if rows < FEWEST_ROWS else ""


def _of_scores(
    seen: Sequence[Observation], at: int, with_graph: Callable[[], Sequence[Observed]]
) -> str:
    """Probabilities all count as positive predictions, and their logarithms as negative ones."""
    ranges = [one.scores for one in seen if one.scores is not None]
    if not ranges or sum(len(one.prints) for one in seen) < MANY:
        return ""
    least, most = min(one[0] for one in ranges), max(one[1] for one in ranges)
    if not (most <= 0 or 0 <= least <= most <= 1):
        return ""
    again = [chunk.calls[at].scores for chunk in with_graph() if at in chunk.calls]
    if any(one and one[2] for one in again) and most - max(least, 0) < 0.5:
        return ""  # a sigmoid or softmax in that graph would have raised
    if least >= 0 or most > _NEAR_ZERO > least:
        return f"The logits look like probabilities or their logarithms. {ADVICE}"
    return ""
