"""The trainable parameters as one flat vector."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from operator import attrgetter, is_
from typing import Any

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from torchsosp import _private
from torchsosp.linalg.shards import Shards, is_distributed

Pieces = Sequence[Tensor | None]  # one for each parameter; None stands for zero

_KIND, _DEVICE = attrgetter("dtype", "shape"), attrgetter("device")
_LARGE = 2**20  # too many for batched products, which cannot write in place
ONLY_THE_LOOP = (
    "sharded parameters (DTensor, FSDP) work only with SCPD and StochasticBarrierAL, in the loop "
    "optimizer.constrain(loss).backward(); optimizer.step(). Closures, sets, solve, certify, "
    "calibrate and restore_feasibility need all the parameters on each rank: use "
    "DistributedDataParallel, or load the weights into a plain model"
)


class FlatParameters:
    """Reads and writes parameters of any dtypes and memory formats as a vector.

    Args:
        params: frozen ones are left out.
        precise: work in float64 whatever the parameters' dtype, where the device has it.
        names: for error messages (default: positions).

    Attributes:
        tensors: the trainable ones, as they were given.
        shapes, numels: of those.
        sizes, size: of what this process holds of them.
    """

    sharded, shards, has_products = False, Shards(), True

    def __init__(
        self, params: Sequence[Tensor], precise: bool = False, names: Sequence[str] = ()
    ) -> None:
        self._check(params, [repr(name) for name in names] or list(map(str, range(len(params)))))
        self.tensors = [p for p in params if is_trainable(p)]
        self.precise, self.complex = precise, any(p.is_complex() for p in self.tensors)
        self.shapes = [real(p.detach()).shape if p.is_complex() else p.shape for p in self.tensors]
        self.numels = [shape.numel() for shape in self.shapes]
        self.device = self.params[0].device
        self.sizes = [p.numel() for p in self.params]
        self.size = sum(self.sizes)
        dtypes = {p.dtype for p in self.params}
        double = torch.float64 in dtypes or (precise and self.device.type != "mps")
        self.dtype = torch.float64 if double else torch.float32
        self.epsilon = max(torch.finfo(dtype).eps for dtype in dtypes)
        self.coarse = self.epsilon > torch.finfo(torch.float32).eps
        self._exact = dtypes == {self.dtype}
        self._held: Tensor | None = None
        self._stand_in = self.zeros(1).fill_(torch.nan).expand(self.size)
        self.model_dtype = max(dtypes | {torch.float32}, key=lambda dtype: dtype.itemsize)
        self.default_tolerance = default_tolerance(self.epsilon)
        self._kinds = list(map(_KIND, self.tensors))

    @property
    def params(self) -> list[Tensor]:
        """What steps write to. A complex tensor has a last dimension for its two parts."""
        return [real(p.detach()) for p in self.tensors] if self.complex else self.tensors

    @property
    def leaves(self) -> list[Tensor]:
        """What stands for them in a graph."""
        return self.tensors

    def aliases(self) -> list[list[Tensor]]:
        """The same, for each parameter."""
        return [[tensor] for tensor in self.tensors]

    def describes(self, params: Iterable[Tensor], anywhere: bool = False) -> bool:
        """Whether the trainable ones among `params` are still these, and of the same kind.

        If `anywhere`, they may have moved to another device.
        """
        trainable = [p for p in params if p.requires_grad]
        if len(trainable) != len(self.tensors):  # each step asks, and this test is slow
            trainable = [p for p in trainable if is_trainable(p)]
        if len(trainable) != len(self.tensors) or not all(map(is_, trainable, self.tensors)):
            return False
        here = anywhere or list(map(_DEVICE, trainable)) == [self.device] * len(trainable)
        return here and list(map(_KIND, trainable)) == self._kinds

    def positions_in(self, earlier: FlatParameters) -> list[int | None] | None:
        """Each tensor's, if it was there too and its state would still fit.

        None if no state would: the precision, the device or the sharding has changed.
        """
        if (earlier.dtype, earlier.device, earlier.sharded) != (
            self.dtype,
            self.device,
            self.sharded,
        ):
            return None
        known = {(id(p), earlier._kinds[at]): at for at, p in enumerate(earlier.tensors)}
        return [known.get((id(p), kind)) for p, kind in zip(self.tensors, self._kinds, strict=True)]

    def read(self) -> Tensor:
        self._held = self.flatten([p.data for p in self.params])
        return self._held

    def stand_in(self) -> Tensor:
        """Stands for the present point without the cost of a copy: its entries are NaN."""
        self._held = self._stand_in
        return self._held

    def gradients(self) -> list[Tensor | None]:
        """Each `.grad`, dense and in the working dtype."""
        dtype, found = self.dtype, [param.grad for param in self.tensors]
        return [
            g
            if g is None or (g.dtype is dtype and not (g.is_sparse or g.requires_grad))
            else real(g.detach().to_dense()).to(dtype)
            for g in found
        ]

    def stored_gradients(self) -> list[Tensor | None]:
        """The entries of each `.grad` that this process holds, without a dense copy."""
        found: list[Any] = [param.grad for param in self.tensors]
        return [g if g is None else stored(g.to_local() if is_distributed(g) else g) for g in found]

    def has_gradient(self) -> bool:
        found = (param.grad for param in self.tensors if param.grad is not None)
        return any(bool(stored(gradient).any()) for gradient in found)

    def whole(self, flat: Tensor) -> Tensor:
        """The flat vector that all ranks' shards make up."""
        return flat

    def own(self, flat: Tensor) -> Tensor:
        """The inverse of `whole`."""
        return flat

    def distributed(self, rows: Tensor, shape: Sequence[int]) -> Tensor:
        """The tensor of this shape of which each rank holds some rows."""
        return rows

    def add(self, moves: Sequence[Tensor]) -> None:
        """Only without gradients enabled."""
        self._held = None
        _private.add_each(self.params, list(moves))

    def write(self, point: Tensor, force: bool = False) -> None:
        """Writing through `.data` keeps a graph built at another point usable on return to it."""
        if point is self._held and not force:
            return
        self._held = None
        for param, piece in zip(self.params, self.split(point), strict=True):
            param.data.copy_(piece)
        self._held = point

    def rounded(self, point: Tensor) -> Tensor:
        """`point` as the parameters would hold it."""
        return point if self._exact else self.flatten(self.cast(point))

    def split(self, flat: Tensor) -> list[Tensor]:
        """Views in the parameters' shapes."""
        pieces = flat.split_with_sizes(self.sizes)
        return [piece.view(p.shape) for piece, p in zip(pieces, self.params, strict=True)]

    def cast(self, flat: Tensor) -> list[Tensor]:
        """Tensors in the parameters' shapes and dtypes."""
        pieces = self.split(flat)
        if not self._exact:
            pieces = [piece.to(p.dtype) for piece, p in zip(pieces, self.params, strict=True)]
        if not self.complex:
            return pieces
        pairs = zip(pieces, self.tensors, strict=True)
        return [torch.complex(*x.unbind(-1)) if p.is_complex() else x for x, p in pairs]

    def flatten(self, tensors: Sequence[Tensor | None]) -> Tensor:
        """None, which autograd returns for an unused parameter, counts as zero."""
        pieces = [
            torch.zeros(size, dtype=self.dtype, device=self.device)
            if tensor is None
            else real(tensor.to_dense() if tensor.is_sparse else tensor).reshape(-1)
            for tensor, size in zip(tensors, self.sizes, strict=True)
        ]
        flat = torch.cat(pieces)
        return flat if flat.dtype == self.dtype else flat.to(self.dtype)

    def drain(self, tensors: list[Tensor | None]) -> Tensor:
        """`flatten`, but a large model's tensors are freed one by one: the list is emptied."""
        if self.size < _LARGE:
            return self.flatten(tensors)
        flat = torch.empty(self.size, dtype=self.dtype, device=self.device)
        for piece in reversed(self.split(flat)):
            tensor = tensors.pop()
            piece.zero_() if tensor is None else piece.copy_(real(tensor.to_dense()))
        return flat

    def zeros(self, size: int) -> Tensor:
        return torch.zeros(size, dtype=self.dtype, device=self.device)

    def spread(self, values: Sequence[float]) -> Tensor:
        """One number for each parameter, repeated for each of its entries."""
        pairs = zip(values, self.sizes, strict=True)
        return torch.cat([self.zeros(size).fill_(value) for value, size in pairs])

    def _check(self, given: Sequence[Tensor], names: Sequence[str]) -> None:
        params = [p for p in given if is_trainable(p)]
        if not params:
            listed = ", ".join(names[:3]) + ", ..." * (len(names) > 3)
            raise ValueError(
                f"No parameter requires a gradient (looked at: {listed}): call requires_grad_() on "
                "at least one. A lazy module must have been called once."
            )
        names = [name for name, p in zip(names, given, strict=True) if is_trainable(p)]
        for name, param, fault in zip(names, params, self._sharding_faults(params), strict=True):
            if fault := _fault(param) or fault:
                raise TypeError(f"Parameter {name} is {fault}.")
        if len({p.device for p in params}) > 1:
            raise ValueError("The parameters are on several devices: move them to one.")
        if len({id(p) for p in params}) < len(params):
            raise ValueError("A parameter is listed twice: list tied parameters once.")

    def _sharding_faults(self, params: Sequence[Tensor]) -> list[str | None]:
        return [f"sharded, and {ONLY_THE_LOOP}" if is_distributed(p) else None for p in params]


def is_trainable(param: Tensor) -> bool:
    """A lazy module's parameters join in once its first call has made them."""
    return param.requires_grad and not is_lazy(param)


def real(tensor: Tensor) -> Tensor:
    """Torch's gradient by a complex weight holds the gradients by its two parts."""
    return torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor


def stored(gradient: Tensor) -> Tensor:
    """The entries that a dense or sparse gradient holds, as real numbers."""
    return real(gradient.coalesce().values() if gradient.is_sparse else gradient)


def default_tolerance(epsilon: float) -> float:
    return 1e-6 if epsilon < 1e-12 else 1e-4


def joined(tensors: Sequence[Tensor]) -> Tensor:
    return torch.cat([tensor.reshape(-1) for tensor in tensors])


def _fault(param: Tensor) -> str | None:
    legacy = any(kind.__name__ == "ShardedTensor" for kind in type(param).__mro__)
    if legacy or _private.is_legacy_shard(param):
        return "sharded by FullyShardedDataParallel, which is not supported: use fully_shard"
    if param.is_meta:
        return "not initialized: load its weights before this"
    if param.layout != torch.strided:
        return "sparse: store its values as a dense tensor"
    return None
