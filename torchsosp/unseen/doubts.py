"""The assumptions of an audit that can be checked."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch

from torchsosp.constraints.batches import ADVICE, MANY
from torchsosp.constraints.modules import Constraint
from torchsosp.constraints.tallied import Tallied
from torchsosp.statistics import independence
from torchsosp.statistics.means import FEWEST_CHUNKS, FEWEST_ROWS, too_few
from torchsosp.unseen.observation import Observation, Observed

_NEAR_ZERO, _PILE = -0.05, 0.02  # logarithms of probabilities pile up just below 0
_REPEATED = (
    "Data are repeated, so they are not independent samples. List each row once. Lambdas made in a "
    "loop all see its last value: use sosp.chunks or functools.partial."
)
BOTH_LISTS = (
    "Some data are in both lists. The held-out chunks must be data that the model was not trained "
    "on: set some aside before training."
)


def doubt(constraint: Constraint, at: int, observed: Sequence[Observed]) -> str:
    """Why the samples of the constraint `at` this position prove nothing; empty if they may."""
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
    return _of_scores(seen) if isinstance(constraint, Tallied) else _of_rows(chunks, inputs)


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
    if len(tables) < max(2, len(chunks)):
        return ""
    prints = [independence.fingerprints([torch.from_numpy(one)]) for one in tables]
    # Repeats within a chunk do no harm. Nor do rows that all chunks have, such as a whole graph's.
    rows, uses = np.unique(np.concatenate([np.unique(one) for one in prints]), return_counts=True)
    prints = [one[uses[rows.searchsorted(one)] < len(prints)] for one in prints]
    if ((uses > 1) & (uses < len(prints))).any() and independence.has_repeats(prints, inputs):
        return _REPEATED
    # Many chunks may differ, as sequences do. They are then the rows, and must not be sorted.
    parts = tables
    if len(tables) >= FEWEST_ROWS and independence.differ(tables):
        parts = np.array_split(np.stack([one.mean(0) for one in tables]), FEWEST_CHUNKS)
    if independence.differ(parts):
        return (
            "The chunks differ far more than random ones do, as if sorted. Shuffle the rows first. "
            f"If each chunk is one sequence, it takes {FEWEST_ROWS} of them, in random order."
        )
    count = sum(max(len(one), int(chunk.size)) for one, chunk in zip(tables, chunks, strict=True))
    return too_few(count, FEWEST_ROWS) if count < FEWEST_ROWS else ""


def _of_scores(seen: Sequence[Observation]) -> str:
    """Probabilities all count as positive predictions, and their logarithms as negative ones."""
    scores = [one.scores for one in seen if one.scores is not None]
    if len(logits := np.concatenate([[], *(own for own, _ in scores)])) < MANY:
        return ""
    squashed, piled = any(was for _, was in scores), _PILE < (logits > _NEAR_ZERO).mean() < 1
    if 0 <= logits.min() <= logits.max() <= 1 or (logits.max() <= 0 and (squashed or piled)):
        return f"The logits look like probabilities or their logarithms. {ADVICE}"
    return ""
