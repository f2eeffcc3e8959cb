"""Tests of whether data look like independent samples. Each raises a false alarm very rarely."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import reduce

import numpy as np
import torch
from scipy import special
from torch import Tensor

_SURPRISE = 8.0  # nats: beyond what the number of comparisons explains
_VARIED = 20  # distinct rows: with fewer, repeats say little
_RUN = 10  # rows in a row
_COPIES = 0.2  # of the rows: fewer narrow an interval by less than a fifth
_MOST_COLUMNS = 16
_SORTED_SHARE = 0.1  # of the variance, between chunks
_SORTED_RISK = 1e-4


def table(rows: Tensor) -> np.ndarray:
    """A few columns of each row. The middle dimensions are averaged."""
    rows = rows.detach().reshape(len(rows), -1, rows.shape[-1] if rows.dim() > 1 else 1)
    return rows[..., :_MOST_COLUMNS].float().mean(1).cpu().numpy()


def differ(tables: Sequence[np.ndarray]) -> bool:
    """Whether chunks differ far more than random ones would, by an analysis of variance."""
    if len({one.shape[1] for one in tables}) != 1:
        return False
    counts, between_degrees = np.array([len(one) for one in tables]), len(tables) - 1
    if not between_degrees or (within_degrees := counts.sum() - len(tables)) < 2 * len(tables):
        return False
    with np.errstate(all="ignore"):
        means = np.stack([one.mean(0, np.float64) for one in tables])
        between = counts @ (means - counts @ means / counts.sum()) ** 2
        within = sum(one.var(0, np.float64) * len(one) for one in tables)
        ratios = np.nan_to_num(between / between_degrees / (within / within_degrees))
    chance = special.fdtrc(between_degrees, within_degrees, ratios) * len(ratios)
    shares = (ratios - 1) / (ratios - 1 + counts.mean())
    # A constant column differs between chunks by its rounding.
    varied = between > 1e-10 * counts.sum() * (means**2).mean(0)
    return bool(((chance < _SORTED_RISK) & (shares > _SORTED_SHARE) & varied).any())


def fingerprints(columns: Sequence[Tensor], sequence: Tensor | None = None) -> np.ndarray:
    """An integer for each row, or each sequence of rows, that survives a little rounding."""
    prints = np.zeros(len(columns[0]), np.uint64)
    for column in columns if len(prints) else ():
        rows = column.detach().reshape(len(column), -1)[:, :_MOST_COLUMNS].float().cpu().numpy()
        for bits in np.ascontiguousarray(rows).view(np.uint32).T >> 5:
            prints = _mixed(prints, bits.astype(np.uint64))
    if sequence is not None and len(prints):
        starts = np.flatnonzero(np.diff(sequence.cpu().numpy(), prepend=-1))
        prints = np.add.reduceat(prints, starts)
    return prints


def halves(inputs: Tensor) -> np.ndarray:
    """For each row, a fingerprint of its even columns, and one of the odd ones."""
    rows = inputs.reshape(len(inputs), -1)
    rows = rows[:, :: 1 + rows.shape[1] // 1024].cpu().double()
    mix = torch.arange(1, rows.shape[1] + 1, dtype=rows.dtype, device="cpu").sin()
    return np.stack([fingerprints([rows[:, at::2] @ mix[at::2]]) for at in (0, 1)], 1)


def has_repeats(chunks: Sequence[np.ndarray], inputs: Sequence[np.ndarray]) -> bool:
    """Whether fingerprints come again as random ones would not. `inputs` are any `halves`."""
    prints = np.concatenate(chunks)
    _, inverse, counts = np.unique(prints, return_inverse=True, return_counts=True)
    if len(counts) in (1, len(prints)):
        return False
    # A row that equals the one before is no surprise, as the data may be sorted.
    surprises = -np.log(counts / len(prints))[inverse] * (prints != np.roll(prints, 1))
    so_far, ends = np.cumsum(np.append(0, surprises)), np.cumsum([0, *map(len, chunks)])
    keys = np.array([hash(chunk.tobytes()) for chunk in chunks])
    if _comes_again(keys, np.diff(so_far[ends])):
        return True
    if len(counts) >= _VARIED:
        # Epochs repeat all rows equally often, and chance does not.
        usual = np.bincount(counts).argmax()
        if usual > 1 and (counts == usual).mean() > 0.8:
            return True
        if inputs and len(counts) < (1 - _COPIES) * len(prints) and _are_copies(inputs):
            return True
    elif len(prints) > len(chunks):
        return False
    runs = so_far[_RUN:] - so_far[:-_RUN]
    return _comes_again(reduce(_mixed, (prints[at:][: len(runs)] for at in range(_RUN))), runs)


def overlap(training: np.ndarray, held_out: np.ndarray) -> bool:
    """Whether held-out samples are among the training ones more often than those are themselves."""
    known, counts = np.unique(training, return_counts=True)
    if len(known) < 5 or not len(held_out):
        return False
    expected = (counts[counts > 1].sum() + 1) / (len(training) + 2)  # Good and Turing's estimate
    error = math.sqrt(expected * (1 - expected) * (1 / len(held_out) + 2 / len(training)))
    return bool(np.isin(held_out, known).mean() > expected + 4 * error + 0.02)


def _are_copies(inputs: Sequence[np.ndarray]) -> bool:
    """Discrete rows that are equal by chance agree far more often in only half of their columns."""
    even, odd = np.concatenate(inputs).T
    *parts, whole = (len(np.unique(one)) for one in (even, odd, _mixed(even, odd)))
    return 2 * _VARIED < whole < (1 - _COPIES) * len(even) and min(parts) > 0.95 * whole


def _comes_again(keys: np.ndarray, surprises: np.ndarray) -> bool:
    """Whether any key comes again although its content has so little chance to."""
    _, first, counts = np.unique(keys, return_index=True, return_counts=True)
    comparisons = math.log(max(1, len(keys)))
    return bool(((counts - 1) * (surprises[first] - comparisons) > comparisons + _SURPRISE).any())


def _mixed(state: np.ndarray, more: np.ndarray) -> np.ndarray:
    state = (3 * state + more) * np.uint64(0x9E3779B97F4A7C15) + np.uint64(1)
    mixed: np.ndarray = state ^ (state >> np.uint64(29))
    return mixed
