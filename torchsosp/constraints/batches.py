"""Checks of the logits and labels that the constraints on rates are called with."""

from __future__ import annotations

import warnings
from typing import Any

import torch
from torch import Tensor

_SQUASHING = ("SigmoidBackward", "SoftmaxBackward", "LogSigmoidBackward", "LogSoftmaxBackward")
_RESHAPING = ("View", "Squeeze", "Unsqueeze", "Select", "Slice", "Index", "ToCopy", "Clone")
_MANY = 16  # samples: fewer logits may all lie between 0 and 1 by chance


def checked_logits(logits: Any, name: str) -> Tensor:
    """As a vector, in at least single precision."""
    if not isinstance(logits, Tensor) or not logits.is_floating_point():
        found = getattr(logits, "dtype", type(logits).__name__)
        raise TypeError(f"{name!r} needs the model's logits, a floating-point tensor, not {found}.")
    if not (logits.dim() == 1 or logits.shape[1:] == (1,)):
        raise ValueError(
            f"{name!r} needs one logit for each sample, of shape (n,) or (n, 1), not "
            f"{tuple(logits.shape)}. For two classes pass logits[:, 1] - logits[:, 0]."
        )
    advice = "Pass the logits, from before the sigmoid or softmax: a positive is logit > 0."
    if _is_squashed(logits):
        raise ValueError(f"{name!r} got probabilities or their logarithms. {advice}")
    if len(logits) >= _MANY:
        least, most = torch.stack(logits.detach().aminmax()).tolist()
        # An untrained model's logits can be that small too, but then they are close together.
        if least >= 0 and most <= 1 and (most - least > 0.5 or not logits.requires_grad):
            warnings.warn(
                f"The logits of {name!r} all lie between 0 and 1, as probabilities do. {advice}",
                stacklevel=2,
            )
    return logits.reshape(-1).to(torch.promote_types(logits.dtype, torch.float32))


def indicators(labels: Any, classes: int, logits: Tensor, argument: str, name: str) -> Tensor:
    """A row for each class, with 1 for its samples and 0 for the others."""
    labels = torch.as_tensor(labels, device=logits.device).detach()
    if labels.shape not in ((len(logits),), (len(logits), 1)):
        raise ValueError(
            f"{argument} of {name!r} has shape {tuple(labels.shape)}, but there are {len(logits)} "
            "logits: give one integer for each sample, not a one-hot row."
        )
    rows = labels.reshape(-1) == torch.arange(classes, device=logits.device)[:, None]
    if not bool(rows.any(0).all()):
        raise ValueError(
            f"{argument} of {name!r} holds {labels.reshape(-1)[~rows.any(0)][0].item()!r}, which "
            f"is out of range: give integers from 0 to {classes - 1}."
        )
    return rows.to(logits.dtype)


def _is_squashed(tensor: Tensor) -> bool:
    node = tensor.grad_fn
    while node is not None and node.name().startswith(_RESHAPING):
        node = node.next_functions[0][0]
    return node is not None and node.name().startswith(_SQUASHING)
