"""Counts of a block's operations, which do not depend on the machine."""

from __future__ import annotations

import weakref
from typing import Any

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from torch.utils.flop_counter import flop_registry

# An H100 SXM, from NVIDIA's data sheet: dense operations and bytes in a second.
HALF_RATE, FULL_RATE, BANDWIDTH = 989e12, 67e12, 3.35e12


class Counter(TorchDispatchMode):
    """Attributes:
    launches: the operations that are not views.
    products: the seconds of the matrix products, at an H100's peak rates.
    roofline: the seconds of all operations, each bound by arithmetic or by memory traffic.
    peak: the most bytes that were alive, of those allocated inside.
    """

    def __init__(self) -> None:
        super().__init__()
        self.launches, self.products, self.roofline, self.peak = 0, 0.0, 0.0, 0
        self._live: dict[int, int] = {}

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = op(*args, **(kwargs or {}))
        read, written = (_tensors(one) for one in ((args, kwargs), result))
        if op.is_view or not read + written or op is torch.ops.aten._unsafe_view.default:
            return result
        rate = HALF_RATE if (read + written)[0].itemsize == 2 else FULL_RATE
        arithmetic = _operations(op, args, kwargs or {}, result) / rate
        self.launches, self.products = self.launches + 1, self.products + arithmetic
        self.roofline += max(arithmetic, sum(one.nbytes for one in read + written) / BANDWIDTH)
        given = {id(one.untyped_storage()) for one in read}
        for storage in (one.untyped_storage() for one in written):
            if id(storage) not in given and id(storage) not in self._live:
                self._live[id(storage)] = storage.nbytes()
                weakref.finalize(storage, self._live.pop, id(storage))
                self.peak = max(self.peak, sum(self._live.values()))
        return result


def _tensors(tree: Any) -> list[torch.Tensor]:
    return [leaf for leaf in tree_leaves(tree) if isinstance(leaf, torch.Tensor)]


def _operations(op: Any, args: Any, kwargs: Any, result: Any) -> float:
    if op.overloadpacket in flop_registry:
        return flop_registry[op.overloadpacket](*args, **kwargs, out_val=result)
    if "attention" in op.name():  # causal, so half of the pairs; a backward pass has five products
        query, products = (args[1], 5) if "backward" in op.name() else (args[0], 2)
        return query.numel() * query.shape[-2] * products
    return 4 * args[0].numel() * args[0].shape[-1] if "linalg_qr" in op.name() else 0
