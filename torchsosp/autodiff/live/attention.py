"""Second derivatives through fused attention, in memory that is linear in the sequence's length."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchsosp import _private
from torchsosp.autodiff.evaluation import NoSecondDerivative
from torchsosp.autodiff.live import extra_passes
from torchsosp.autodiff.switches import plain_arithmetic

Gradients = tuple[Tensor | None, ...]

_AGREEMENT = 0.1  # relative: far above the rounding of bfloat16, and below a wrong mask's error
_FEWEST_SCORES = 2**15  # in a block: smaller ones would only add launches


class _Kernel(NamedTuple):
    """What a node computes besides its query, key and value."""

    mask: Tensor | None
    diagonal: int | None  # of a causal mask
    scale: float


def is_fused(node: Any) -> bool:
    name: str = node.name()
    return name.startswith("ScaledDotProduct") and "Attention" in name


def hook(node: Any, curved: bool) -> Callable[..., Gradients | None]:
    """Makes a fused node's gradients differentiable. Unless `curved`, it is only for transposing.

    A kernel's dropout mask cannot be read, so the second derivatives are those without dropout.
    """
    inputs, kernel = _read(node)
    return partial(_replaced, inputs if curved else [one.detach() for one in inputs], kernel)


def require_agreement(nodes: Iterable[Any]) -> None:
    """Check on one node of each kind that the kernel computes what we take it to."""
    saved = _private.SAVED_ATTENTION
    exact = [node for node in nodes if is_fused(node) and not saved["dropout_p"].get(node)]
    kinds = list({(one.name(), saved["is_causal"].get(one)): one for one in exact}.values())
    found = extra_passes.read_each(kinds, lambda node: (*_read(node), _saved(node, "output")))
    for (query, key, value), kernel, output in found:
        with plain_arithmetic(query.device):
            error = _wide(output.new_zeros(()))
            for heads, shared in _heads(query, key):
                q, k, v = query[heads], key[shared], _wide(value[shared])
                for rows, weights in _weights(q, k, kernel, heads, query.numel()):
                    error += (weights @ v - output[heads][rows]).square().sum()
            if error.sqrt() > _AGREEMENT * _wide(output).norm():
                raise NoSecondDerivative("plain attention does not reproduce the fused kernel")


def _saved(node: Any, name: str) -> Any:
    if (found := _private.SAVED_ATTENTION[name].get(node)) is None:
        raise NoSecondDerivative(f"fused attention does not show its {name}")
    return found


def _read(node: Any) -> tuple[list[Tensor], _Kernel]:
    query, key, _ = inputs = [_saved(node, name) for name in ("query", "key", "value")]
    # The GPU's flash kernel aligns a causal mask with the lower right corner, and the others with
    # the upper left.
    right = node.name().startswith("ScaledDotProductFlashAttentionB")
    diagonal = (key.shape[-2] - query.shape[-2]) * right if _saved(node, "is_causal") else None
    if (mask := _private.attention_mask(node)) is not None:
        mask = mask.detach().expand(*query.shape[:-1], key.shape[-2])
    scale = _private.SAVED_ATTENTION["scale"].get(node)
    return inputs, _Kernel(mask, diagonal, query.shape[-1] ** -0.5 if scale is None else scale)


def _replaced(
    inputs: list[Tensor], kernel: _Kernel, fused: Gradients, incoming: Gradients
) -> Gradients | None:
    if incoming[0] is None:
        return None
    pairs = zip(fused[:3], inputs, strict=True)
    known = [torch.zeros_like(one) if g is None else g.detach() for g, one in pairs]
    found = _Gradients.apply(incoming[0], *inputs, known, kernel)
    return *(g if g is None else new for g, new in zip(fused, found, strict=False)), *fused[3:]


class _Gradients(torch.autograd.Function):
    """The kernel's own gradients, with a backward pass that goes through the scores in blocks."""

    @staticmethod
    def forward(ctx: Any, *arguments: Any) -> Any:
        *tensors, known, ctx.kernel = arguments
        ctx.save_for_backward(*tensors)
        return tuple(known)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, *changes: Tensor) -> Any:
        _, query, key, _ = tensors = ctx.saved_tensors
        wanted = ctx.needs_input_grad[0], *[any(ctx.needs_input_grad[1:4])] * 3
        found = [torch.empty_like(x) if on else None for x, on in zip(tensors, wanted, strict=True)]
        with plain_arithmetic(query.device):
            for heads, shared in _heads(query, key):
                places = heads, heads, shared, shared, heads, shared, shared
                own = [x[at] for x, at in zip((*tensors, *changes), places, strict=True)]
                targets = [x if x is None else x[at] for x, at in zip(found, places, strict=False)]
                blocks = _weights(own[1], own[2], ctx.kernel, heads, query.numel())
                _second_order(own, blocks, ctx.kernel.scale, targets)
        return *found, None, None


def _second_order(
    tensors: list[Tensor], blocks: Iterable[tuple[Any, Tensor]], scale: float, targets: list[Any]
) -> None:
    """Write the output's change for changes dq, dk and dv, and the gradients of g · that.

    The `targets` are those four, or None where they are not wanted.
    """
    g, q, k, v, dq, dk, dv = map(_operand, tensors)
    # The softmax ignores what all keys share, and that would swamp the rest in bfloat16.
    k = k - k.mean(-2, keepdim=True)
    change, by_q, by_k, by_v = targets
    sum_k, sum_v = (_wide(torch.zeros_like(one)) for one in (k, v))

    def centered(scores: Tensor, weights: Tensor) -> Tensor:
        return scores.sub_((scores * weights).sum(-1, keepdim=True))

    for rows, weights in blocks:
        weights = weights.to(q.dtype)
        moved = centered((dq[rows] @ k.mT).add_(q[rows] @ dk.mT).mul_(scale), weights).mul_(weights)
        if change is not None:
            change[rows] = moved @ v + weights @ dv
        if by_q is not None:
            sum_v += (moved.mT @ g[rows]).sum_to_size(v.shape)
            slope = centered(g[rows] @ v.mT, weights)
            bend = moved.mul_(slope).addcmul_(weights, g[rows] @ dv.mT)
            bend.addcmul_(weights, bend.sum(-1, keepdim=True), value=-1)
            slope.mul_(weights)
            by_q[rows] = (bend @ k + slope @ dk) * scale
            sum_k.add_((bend.mT @ q[rows] + slope.mT @ dq[rows]).sum_to_size(k.shape), alpha=scale)
    if by_q is not None:
        _private.copy_each([by_k, by_v], [sum_k, sum_v])


def _heads(query: Tensor, key: Tensor) -> Iterator[tuple[Any, Any]]:
    """The index of each group of the query's heads, and of the key's head that they share."""
    group, rest = query.shape[-3] // key.shape[-3], (slice(None), slice(None))
    for at in range(key.shape[-3]):
        yield (..., slice(at * group, (at + 1) * group), *rest), (..., slice(at, at + 1), *rest)


def _weights(
    q: Tensor, k: Tensor, kernel: _Kernel, heads: Any, room: int
) -> Iterator[tuple[Any, Tensor]]:
    """The index of each block of rows, and its softmax. A few blocks hold `room` numbers."""
    length, columns, k = q.shape[-2], k.shape[-2], _wide(k)
    count = max(1, max(room // 2, _FEWEST_SCORES) // (math.prod(q.shape[:-2]) * columns))
    for start in range(0, length, count):
        rows = ..., slice(start, start + count), slice(None)
        scores = (_wide(q[rows]) * kernel.scale) @ k.mT
        if kernel.mask is not None:
            mask = kernel.mask[heads][rows]
            scores += mask.to(scores).log() if mask.dtype == torch.bool else mask
        if kernel.diagonal is not None:
            later = scores.new_ones(scores.shape[-2:], dtype=torch.bool)
            scores.masked_fill_(later.triu(start + kernel.diagonal + 1), -math.inf)
        scores = scores.softmax(-1).nan_to_num_(0.0)  # a row may be masked entirely
        yield rows, scores


def _wide(tensor: Tensor) -> Tensor:
    return tensor if tensor.dtype == torch.float64 else tensor.float()


def _operand(tensor: Tensor) -> Tensor:
    """In the type for fast products. Unlike float16, bfloat16 has the range of float32."""
    return tensor if tensor.dtype == torch.bfloat16 else _wide(tensor)
