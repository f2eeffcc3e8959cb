"""This rank's rows of the parameters of a model under `fully_shard`."""

from __future__ import annotations

import weakref
from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchsosp.autodiff.distributed.fsdp import Wrappers
from torchsosp.autodiff.parameters import FlatParameters, joined
from torchsosp.linalg.shards import RowShards, is_distributed

_GATHERED = 2**27  # the most parameters for products, which take whole vectors on every rank


class ShardedParameters(FlatParameters):
    """Flat vectors and `params` hold this rank's rows. `tensors` are the `DTensor`s."""

    tensors: list[Any]
    sharded = True

    def __init__(self, params: Sequence[Tensor], names: Sequence[str] = ()) -> None:
        super().__init__(params, names=names)
        mesh = self.tensors[0].device_mesh
        self.shards = RowShards(mesh.get_group(mesh.ndim - 1))
        self.has_products = sum(self.numels) <= _GATHERED
        # A term on the weights themselves may have a replicated gradient, which FSDP cannot add to.
        for tensor in self.tensors:
            hook = tensor.register_hook(partial(_placed, tensor.placements))
            weakref.finalize(self, hook.remove)

    @property
    def params(self) -> list[Tensor]:
        # Not kept, as FSDP pads and replaces them when it starts and when it loads weights.
        with torch.no_grad():
            return [tensor.to_local().detach() for tensor in self.tensors]

    @property
    def leaves(self) -> list[Tensor]:
        return [*self.tensors, *(one for one in self.wrappers().unsharded() if one is not None)]

    def aliases(self) -> list[list[Tensor]]:
        pairs = zip(self.tensors, self.wrappers().unsharded(), strict=True)
        return [[tensor] if copy is None else [tensor, copy] for tensor, copy in pairs]

    def wrappers(self) -> Wrappers:
        return Wrappers(self.tensors)

    def gradients(self) -> list[Tensor | None]:
        found = (tensor.grad for tensor in self.tensors)
        return [None if g is None else g.detach().to_local().to(self.dtype) for g in found]

    def has_gradient(self) -> bool:
        found = [g for g in (*self.gradients(), *self.wrappers().unreduced()) if g is not None]
        return bool(self.shards.total(self.zeros(1).fill_(any(bool(g.any()) for g in found))))

    def whole(self, flat: Tensor) -> Tensor:
        return joined(self.shards.whole(self.split(flat), self.shapes))

    def own(self, flat: Tensor) -> Tensor:
        pairs = zip(flat.split_with_sizes(self.numels), self.shapes, strict=True)
        return joined([self.shards.own(piece.view(shape)) for piece, shape in pairs])

    def distributed(self, rows: Tensor, shape: Sequence[int]) -> Tensor:
        like, stride = self.tensors[0], torch.empty(*shape, device="meta").stride()
        from torch.distributed.tensor import DTensor

        return DTensor.from_local(
            rows, like.device_mesh, like.placements, shape=torch.Size(shape), stride=stride
        )

    def _sharding_faults(self, params: Sequence[Any]) -> list[str | None]:
        unmanaged = Wrappers(params).unmanaged
        mesh = next(param.device_mesh for param in params if is_distributed(param))
        return [
            "not under fully_shard, while others are sharded: apply fully_shard to the whole "
            "model, or give this tensor to a second optimizer"
            if id(param) in unmanaged
            else _placement_fault(param, mesh)
            for param in params
        ]


def _placed(placements: Any, gradient: Any) -> Any:
    return None if gradient is None else gradient.redistribute(placements=placements)


def _placement_fault(param: Any, mesh: Any) -> str | None:
    *outer, inner = param.placements
    if not (inner.is_shard(0) and all(one.is_replicate() for one in outer)):
        return (
            f"placed as {param.placements}, but only sharding by rows is supported: leave out "
            "tensor parallelism and shard_placement_fn"
        )
    if param.device_mesh != mesh:
        return "on another device mesh than the others: use one optimizer for each mesh"
    if param.device.type != mesh.device_type:
        return "offloaded to the CPU: leave out CPUOffloadPolicy"
    return None
