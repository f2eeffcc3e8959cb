"""The most bytes that autograd keeps for backward passes at any one time."""

from __future__ import annotations

import weakref
from collections import Counter
from collections.abc import Callable, Iterable

import torch
from torch import Tensor


class _Ledger:
    """Counts each storage once, for as long as some node of a graph keeps it."""

    def __init__(self, ignored: Iterable[Tensor]) -> None:
        self._ignored = {tensor.untyped_storage().data_ptr() for tensor in ignored}
        self._holders: Counter[int] = Counter()
        self._held = self.peak = 0

    def keep(self, tensor: Tensor) -> Tensor:
        kept, storage = tensor.detach(), tensor.untyped_storage()
        address, size = storage.data_ptr(), storage.nbytes()
        if address not in self._ignored:
            self._held += 0 if self._holders[address] else size
            self._holders[address] += 1
            self.peak = max(self.peak, self._held)
            weakref.finalize(kept, self._release, address, size)
        return kept

    def _release(self, address: int, size: int) -> None:
        self._holders[address] -= 1
        self._held -= 0 if self._holders[address] else size


def peak_saved_bytes(work: Callable[[], object], weights: Iterable[Tensor]) -> int:
    """During `work`. The weights are in memory anyway, so they do not count."""
    ledger = _Ledger(weights)
    with torch.autograd.graph.saved_tensors_hooks(ledger.keep, lambda kept: kept):
        work()
    return ledger.peak
