"""Second derivatives through fused attention, in a graph that was built without asking for them."""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial
from typing import Any

import torch
from torch import Tensor

Gradients = tuple[Tensor | None, ...]


def make_twice_differentiable(nodes: Iterable[Any]) -> None:
    """A backward pass that builds a graph then takes plain attention's, without any dropout."""
    for node in nodes:
        if node.name().startswith("ScaledDotProduct") and hasattr(node, "_saved_query"):
            # Read now: under checkpointing, a backward pass may read each only once.
            inputs = node._saved_query, node._saved_key, node._saved_value
            mask = getattr(node, "_saved_attn_mask", getattr(node, "_saved_attn_bias", None))
            options = {"attn_mask": mask, "is_causal": node._saved_is_causal}
            node.register_hook(partial(_replaced, inputs, {**options, "scale": node._saved_scale}))


def _replaced(
    inputs: tuple[Tensor, ...], options: dict[str, Any], fused: Gradients, incoming: Gradients
) -> Gradients | None:
    if not torch.is_grad_enabled() or incoming[0] is None:
        return None
    # Views tell the three apart where they are one tensor.
    query, key, value = views = [tensor.view_as(tensor) for tensor in inputs]
    output, _ = torch.ops.aten._scaled_dot_product_attention_math(
        query, key, value, enable_gqa=query.shape[-3] != key.shape[-3], **options
    )
    wanted = [at for at, view in enumerate(views) if view.requires_grad and fused[at] is not None]
    if not wanted:
        return None
    found = torch.autograd.grad(
        output, [views[at] for at in wanted], incoming[0], create_graph=True
    )
    plain = dict(zip(wanted, found, strict=True))
    return tuple(plain.get(at, gradient) for at, gradient in enumerate(fused))
