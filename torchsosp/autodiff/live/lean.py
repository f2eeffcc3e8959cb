"""Stand-ins for the double backward of those kernels for which torch's holds many copies."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchsosp import _private
from torchsosp.autodiff.live import attention, extra_passes

_ACTIVATIONS: dict[str, Callable[..., Tensor]] = {
    "GeluBackward0": F.gelu,
    "SiluBackward0": F.silu,
    "MishBackward0": F.mish,
}
_MOST_BLOCKS = 16  # torch's formulas hold about ten temporaries of a block's size
_FEWEST_ENTRIES = 2**16  # in a block: smaller ones would only add launches


class _Kernel(NamedTuple):
    """The backward pass of a function that treats each row of its input alone."""

    gradients: Callable[..., Sequence[Tensor]]  # from the upstream one, the input and the rest
    axes: int  # of a row
    statistics: Sequence[Tensor] = ()  # that the forward pass kept of each row


@contextmanager
def twice_differentiable(nodes: Sequence[Any], curved: bool) -> Iterator[None]:
    """Around a backward pass that builds a graph. Unless `curved`, it is only for transposing."""

    def hook(node: Any) -> Callable[..., Any] | None:
        with suppress(_private.Unavailable):  # torch's own is as exact
            return _hook(node, curved)
        return None

    with ExitStack() as stack:
        for node, found in zip(nodes, extra_passes.read_each(nodes, hook), strict=True):
            if found:
                stack.callback(node.register_hook(found).remove)
        yield


def _hook(node: Any, curved: bool) -> Callable[..., Any] | None:
    def saved(names: str) -> list[Any]:
        found = [_private.SAVED_FOR_LEAN[name].require(node) for name in names.split()]
        return [x.detach() if isinstance(x, Tensor) and not curved else x for x in found]

    name = node.name()
    if attention.is_fused(node):
        return attention.hook(node, curved)
    if name.startswith("NllLoss"):
        return _linear
    if name.startswith("LogSoftmaxB"):
        result, dim = saved("result dim")
        dim -= 2**64 * (dim >= 2**63)  # it is unsigned
        return partial(_replaced, _LogSoftmax, dim, [result])
    if curved and name in _ACTIVATIONS:
        function = _ACTIVATIONS[name]
        if function is F.gelu:
            function = partial(F.gelu, approximate=saved("approximate")[0])
        return partial(_replaced, _InBlocks, _Kernel(partial(_slope, function), 0), saved("self"))
    if name.startswith("NativeLayerNormB"):
        shape, *inputs, mean, scale = saved("normalized_shape input weight bias result1 result2")
        kernel = _Kernel(partial(_layer_norm, shape), len(shape), (mean.detach(), scale.detach()))
        return partial(_replaced, _InBlocks, kernel, inputs)
    return None


def _slope(function: Callable[[Tensor], Tensor], upstream: Tensor, x: Tensor) -> Sequence[Tensor]:
    x.requires_grad_()
    return torch.autograd.grad(function(x), x, upstream, create_graph=True)


def _layer_norm(shape: Sequence[int], upstream: Tensor, x: Tensor, *rest: Any) -> Any:
    wanted = [True, *(one is not None for one in rest[-2:])]  # the weight and the bias
    return torch.ops.aten.native_layer_norm_backward(upstream, x, shape, *rest, wanted)


def _linear(found: Sequence[Any], incoming: Sequence[Any]) -> Any:
    """Torch would fill a tensor of the logits' size with this second derivative's zeros."""
    constant = not any(g is not None and g.requires_grad for g in incoming)
    return tuple(g if g is None else g.detach() for g in found) if constant else None


def _replaced(
    kind: Any, option: Any, saved: Sequence[Any], found: Sequence[Any], incoming: Sequence[Any]
) -> Any:
    """The gradients that torch has `found`, with the graph of this `kind` of function."""
    if incoming[0] is None or all(g is None for g in found):
        return None
    return kind.apply(option, [g if g is None else g.detach() for g in found], incoming[0], *saved)


class _LogSoftmax(torch.autograd.Function):
    """Its gradient, without several more copies of a language model's logits."""

    @staticmethod
    def forward(ctx: Any, dim: int, known: list[Tensor], upstream: Tensor, result: Tensor) -> Any:
        ctx.save_for_backward(result, upstream.sum(dim, keepdim=True))
        ctx.dim = dim
        return tuple(known)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, change: Tensor) -> Any:
        result, total = ctx.saved_tensors
        weighted = result.exp().mul_(change)
        mean = weighted.sum(ctx.dim, keepdim=True)
        by_result = weighted.mul_(-total) if ctx.needs_input_grad[3] else None
        del weighted
        return None, None, change - mean if ctx.needs_input_grad[2] else None, by_result


class _InBlocks(torch.autograd.Function):
    """A `_Kernel`'s gradients, which torch differentiates for one block of rows at a time."""

    @staticmethod
    def forward(ctx: Any, kernel: _Kernel, known: list[Tensor | None], *inputs: Any) -> Any:
        ctx.save_for_backward(*inputs)
        ctx.set_materialize_grads(False)
        ctx.kernel = kernel
        return tuple(known)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, *changes: Any) -> Any:
        kernel, (upstream, x, *shared) = ctx.kernel, ctx.saved_tensors
        count = max(1, min(_MOST_BLOCKS, x.numel() // _FEWEST_ENTRIES))

        def blocks(*tensors: Any) -> Iterator[Sequence[Any]]:
            rows = (
                one if one is None else one[None].flatten(0, -1 - kernel.axes) for one in tensors
            )
            parts = ([None] * count if one is None else one.tensor_split(count) for one in rows)
            return zip(*parts, strict=True)

        wanted = ctx.needs_input_grad[2:]
        pairs = zip((upstream, x), wanted, strict=False)
        by_rows = [one.new_zeros(one.shape) if on else None for one, on in pairs]
        shared = list(map(_leaf, shared, wanted[2:]))
        for block in blocks(upstream, x, *by_rows, changes[0], *kernel.statistics):
            own, (seed, *statistics) = list(map(_leaf, block[:2], wanted)), block[4:]
            own[0].grad, own[1].grad = block[2:4]  # so the pass adds to `by_rows`
            with torch.enable_grad():
                found = kernel.gradients(*own, *statistics, *shared)
            pairs = zip(found, (seed, *changes[1:]), strict=True)
            if seeded := [(g, s) for g, s in pairs if s is not None and g.requires_grad]:
                outputs, seeds = zip(*seeded, strict=True)
                torch.autograd.backward(outputs, seeds)
        return None, None, *by_rows, *(one if one is None else one.grad for one in shared)


def _leaf(tensor: Tensor | None, wanted: bool) -> Any:
    return tensor if tensor is None else tensor.detach().requires_grad_(wanted)
