"""Second derivatives through fused attention, in a graph that was built without asking for them."""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import scaled_dot_product_attention

from torchsosp import _private
from torchsosp.autodiff.evaluation import NoSecondDerivative
from torchsosp.autodiff.switches import PLAIN_ATTENTION

Gradients = tuple[Tensor | None, ...]

_AGREEMENT = 0.1  # relative: far above the rounding of bfloat16, and below a wrong mask's error


def make_twice_differentiable(nodes: Iterable[Any]) -> None:
    """A backward pass that builds a graph then takes plain attention's."""
    for node in nodes:
        if node.name().startswith("ScaledDotProduct") and "Attention" in node.name():
            # Read now: under checkpointing, a backward pass may read each only once.
            saved = {key: name.get(node) for key, name in _private.SAVED_ATTENTION.items()}
            inputs = [saved.pop(key) for key in ("query", "key", "value")]
            if all(tensor is not None for tensor in inputs):
                node.register_hook(partial(_replaced, inputs, _options(node, inputs, saved)))


def _options(node: Any, inputs: list[Tensor], saved: dict[str, Any]) -> dict[str, Any]:
    query, key, _ = inputs
    rows, columns = query.shape[-2], key.shape[-2]
    mask, causal = _private.attention_mask(node), bool(saved["is_causal"])
    # The GPU's flash kernel aligns a causal mask with the lower right corner, and the others with
    # the upper left.
    if causal and rows != columns and node.name().startswith("ScaledDotProductFlashAttentionB"):
        mask, causal = query.new_ones(rows, columns, dtype=torch.bool).tril(columns - rows), False
    return {
        **{"attn_mask": mask, "is_causal": causal, "scale": saved["scale"]},
        **{"dropout_p": saved["dropout_p"] or 0.0, "enable_gqa": query.shape[-3] != key.shape[-3]},
    }


def _replaced(
    inputs: list[Tensor], options: dict[str, Any], fused: Gradients, incoming: Gradients
) -> Gradients | None:
    if not torch.is_grad_enabled() or incoming[0] is None:
        return None
    # Views tell the three apart where they are one tensor.
    views = [tensor.view_as(tensor) for tensor in inputs]
    known = {at: g for at, g in enumerate(fused[:3]) if g is not None and views[at].requires_grad}
    if not known:
        return None
    # The kernel's dropout mask cannot be read. Another draw gives a sample of the same curvature.
    device = views[0].device
    devices = [device] if device.type != "cpu" and options["dropout_p"] else []
    with torch.random.fork_rng(devices, device_type=device.type), PLAIN_ATTENTION.held():
        output = scaled_dot_product_attention(views[0], views[1], views[2], **options)
    found = torch.autograd.grad(output, [views[at] for at in known], incoming[0], create_graph=True)
    if not options["dropout_p"]:
        _require_agreement(found, list(known.values()))
    plain = dict(zip(known, found, strict=True))
    return tuple(plain.get(at, gradient) for at, gradient in enumerate(fused))


@torch.no_grad()
def _require_agreement(plain: Iterable[Tensor], fused: list[Tensor]) -> None:
    errors = [(a - b).float() for a, b in zip(plain, fused, strict=True)]
    error, size = (_private.norms([t.float() for t in ts]).norm() for ts in (errors, fused))
    if error > _AGREEMENT * size:
        raise NoSecondDerivative("plain attention does not reproduce the fused kernel's gradient")
