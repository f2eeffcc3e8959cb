"""Tests of whether data look like independent samples. Each raises a false alarm very rarely."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy import special
from torch import Tensor

_SURPRISE = 8.0  # nats: beyond what the number of comparisons explains
_VARIED = 50  # distinct values: with fewer, repeats say little
_RUN = 5  # samples in a row
_MOST_COLUMNS = 16
_SORTED_SHARE = 0.1  # of the variance, between chunks
_SORTED_RISK = 1e-4


class Moments(NamedTuple):
    """Of the rows of one chunk, for each column."""

    rows: int
    mean: np.ndarray
    squares: np.ndarray  # of the deviations


def moments(rows: Tensor) -> Moments:
    """The first dimension counts the rows, and the middle ones are averaged."""
    rows = rows.detach().reshape(len(rows), -1, rows.shape[-1] if rows.dim() > 1 else 1)
    array = rows[..., :_MOST_COLUMNS].float().mean(1).cpu().double().numpy()
    return Moments(len(array), array.mean(0), array.var(0) * len(array))


def are_sorted(chunks: Sequence[Moments]) -> bool:
    """Whether chunks differ far more than random ones would, by an analysis of variance."""
    if len({one.mean.shape for one in chunks}) != 1:
        return False
    counts = np.array([one.rows for one in chunks])
    means, between_degrees = np.stack([one.mean for one in chunks]), len(chunks) - 1
    if not between_degrees or (within_degrees := counts.sum() - len(chunks)) < 2 * len(chunks):
        return False
    between = counts @ (means - counts @ means / counts.sum()) ** 2
    within = sum(one.squares for one in chunks)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = np.nan_to_num(between / between_degrees / (within / within_degrees))
    chance = special.fdtrc(between_degrees, within_degrees, ratios) * len(ratios)
    shares = (ratios - 1) / (ratios - 1 + counts.mean())
    # A constant column differs between chunks by its rounding.
    varied = between > 1e-10 * counts.sum() * (means**2).mean(0)
    return bool(((chance < _SORTED_RISK) & (shares > _SORTED_SHARE) & varied).any())


def fingerprints(columns: Sequence[Tensor], sequence: Tensor | None = None) -> Tensor:
    """An integer for each row, or each sequence of rows, that survives a little rounding."""
    prints = np.zeros(len(columns[0]), np.uint64)
    for column in columns if len(prints) else ():
        rows = column.detach().reshape(len(column), -1)[:, :_MOST_COLUMNS].float().cpu().numpy()
        for bits in np.ascontiguousarray(rows).view(np.uint32).T >> 5:
            prints = _mixed(prints, bits.astype(np.uint64))
    if sequence is not None and len(prints):
        starts = np.flatnonzero(np.diff(sequence.cpu().numpy(), prepend=-1))
        prints = np.add.reduceat(prints, starts)
    return torch.from_numpy(prints.view(np.int64))


def has_repeats(chunks: Sequence[Tensor], by_chunk: bool) -> bool:
    """Whether more is repeated than chance explains. If `by_chunk`, each chunk has one print."""
    prints = torch.cat(list(chunks)).numpy().view(np.uint64)
    _, inverse, counts = np.unique(prints, return_inverse=True, return_counts=True)
    if len(counts) in (1, len(prints)) or not len(prints):
        return False
    surprises = np.concatenate([[0], np.cumsum(-np.log(counts / len(prints))[inverse])])
    if by_chunk:
        return _repeats_a_run(prints, surprises, _RUN) or _repeats_a_run(
            prints, surprises, 2 * _RUN
        )
    ends = np.cumsum([len(chunk) for chunk in chunks])
    keys = np.array([hash(chunk.numpy().tobytes()) for chunk in chunks])
    if _is_surprising(keys, np.diff(surprises[ends], prepend=0)):
        return True
    if len(counts) < _VARIED:
        return False
    # Draws from a small population repeat too, but not all equally often.
    usual = np.bincount(counts).argmax()
    return bool(usual > 1 and (counts == usual).mean() > 0.8) or _repeats_a_run(
        prints, surprises, _RUN
    )


def overlap(training: Tensor, held_out: Tensor) -> bool:
    """Whether held-out samples are among the training ones more often than those are themselves."""
    known, counts = np.unique(training.numpy(), return_counts=True)
    if len(known) < _RUN or not len(held_out):
        return False
    expected = (counts[counts > 1].sum() + 1) / (
        len(training) + 2
    )  # as Good and Turing estimate it
    found = np.isin(held_out.numpy(), known).mean()
    error = math.sqrt(expected * (1 - expected) * (1 / len(held_out) + 2 / len(training)))
    return bool(found > expected + 4 * error + 0.02)


def _repeats_a_run(prints: np.ndarray, surprises: np.ndarray, length: int) -> bool:
    if len(prints) <= length:
        return False
    windows = np.lib.stride_tricks.sliding_window_view(prints, length)
    keys = np.zeros(len(windows), np.uint64)
    for column in windows.T:
        keys = _mixed(keys, column)
    varied = (windows != windows[:, :1]).any(1)  # sorting alone makes constant runs
    return _is_surprising(keys[varied], (surprises[length:] - surprises[:-length])[varied])


def _is_surprising(keys: np.ndarray, surprises: np.ndarray) -> bool:
    """Whether any key comes again although its content has so little chance to."""
    _, first, counts = np.unique(keys, return_index=True, return_counts=True)
    comparisons = math.log(max(1, len(keys)))
    return bool(((counts - 1) * (surprises[first] - comparisons) > comparisons + _SURPRISE).any())


def _mixed(state: np.ndarray, more: np.ndarray) -> np.ndarray:
    state = (state ^ more) * np.uint64(0x9E3779B97F4A7C15) + np.uint64(1)
    mixed: np.ndarray = state ^ (state >> np.uint64(29))
    return mixed
