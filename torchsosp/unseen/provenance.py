"""Where a closure's tensors come from, as evidence of whether a value depends on the data."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils.weak import WeakIdKeyDictionary

from torchsosp import _private
from torchsosp.autodiff.closures.habits import VIEWS

# A result has the highest of its operands. Weights turn data into scores, until those are squashed.
_CONSTANT, WEIGHTS, _DATA, SQUASHED, SCORES = range(5)
_SQUASHING = ("sigmoid", "softmax", "softplus", "exp", "expit", "erf", "ndtr")  # how names end
_CONSTANTS = ("eye", "ones", "zeros", "full")
_RANDOM = ("rand", "dropout", "bernoulli", "normal", "uniform", "multinomial", "gumbel", "poisson")
_LAYERS = ("linear", "conv1d", "conv2d", "conv3d", "embedding", "matmul", "mm")


class Provenance(TorchFunctionMode):
    """Follows the operations inside it.

    Attributes:
        read: the tensors that they used, and that were made outside.
        random: whether a dropout was active.
        inputs: the data that went into the first layer.
        outputs: the result of the last layer.
        summed: the largest tensor of data whose rows were summed or averaged.
    """

    def __init__(self, constants: Sequence[Any] = (), keep_reads: bool = False) -> None:
        super().__init__()
        # Each tensor that is made here will get an entry too.
        self._sources = WeakIdKeyDictionary(dict.fromkeys(_tensors(constants), _CONSTANT))
        self._keep_reads, self.random = keep_reads, False
        self.read: list[tuple[Tensor, int]] = []
        self.inputs: Tensor | None = None
        self.outputs: Tensor | None = None
        self.summed: Tensor | None = None

    def source(self, tensor: Any) -> int:
        if not isinstance(tensor, Tensor):
            return _DATA
        outside = WEIGHTS if isinstance(tensor, nn.Parameter) else _DATA
        return int(self._sources.get(tensor, outside))

    def read_the_same(self, other: Provenance) -> bool:
        """And nothing that an earlier forward pass left behind."""
        pairs = zip(self.read, other.read, strict=False)
        same = len(self.read) == len(other.read) and all(
            a is b and v == w for (a, v), (b, w) in pairs
        )
        return same and all(one.grad_fn is None or _is_view(one) for one, _ in self.read)

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs, name = kwargs or {}, getattr(func, "__name__", "")
        result, given = func(*args, **kwargs), list(_tensors([args, list(kwargs.values())]))
        if self._keep_reads:
            outside = (one for one in given if one not in self._sources)
            self.read += [(one, _version(one)) for one in outside]
        sources = [*map(self.source, given)] or [_CONSTANT if name in _CONSTANTS else _DATA]
        if (source := max(sources)) >= _DATA:
            source = SCORES if name in _LAYERS or WEIGHTS in sources else source
            source = SQUASHED if name.rstrip("_").endswith(_SQUASHING) else source
        for one in _tensors(args[:1] if name == "__setitem__" else result):
            if one in self._sources or not any(one is other for other in given):
                self._sources[one] = _DATA if name.startswith(_RANDOM) else source
        if name.startswith("dropout") and kwargs.get("training") and kwargs.get("p"):
            self.random = True
        if sources[0] >= _DATA and name in (*_LAYERS, "sum", "mean") and _has_rows(given[0]):
            self._note_rows(name, given[0], result)
        return result

    def _note_rows(self, name: str, operand: Tensor, result: Tensor) -> None:
        keeps_rows = result.shape[:1] == operand.shape[:1]
        if name in ("sum", "mean"):
            if not keeps_rows and (self.summed is None or operand.numel() > self.summed.numel()):
                self.summed = operand.detach()
        elif keeps_rows and _has_rows(result):
            self.inputs = operand.detach() if self.inputs is None else self.inputs
            self.outputs = result.detach()


def _has_rows(tensor: Tensor) -> bool:
    """And they can be read, as those of a sparse tensor or inside `vmap` cannot."""
    special = tensor.is_nested or tensor.is_complex() or tensor.layout != torch.strided
    transformed = _private.IS_TRANSFORMED.get(default=lambda _: False)(tensor)
    return bool(tensor.dim() and tensor.numel()) and not (special or transformed)


def _tensors(value: Any) -> Iterator[Tensor]:
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _tensors(item)


def _version(tensor: Tensor) -> int:
    return 0 if torch.is_inference(tensor) else int(_private.VERSION.get(tensor, 0))


def _is_view(tensor: Tensor) -> bool:
    """Of a parameter, which it then follows."""
    node: Any = tensor.grad_fn
    while node is not None and node.name().startswith(VIEWS):
        node = node.next_functions[0][0]
    return hasattr(node, "variable")
