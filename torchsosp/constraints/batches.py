"""The logits, labels, masks and weights that the ready-made constraints are called with."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

IGNORED = -100  # as in torch's cross_entropy
MANY = 16  # samples: fewer logits may all lie between 0 and 1 by chance

_PROBABILITIES = ("SigmoidBackward", "SoftmaxBackward")
_LOGARITHMS = ("LogSigmoidBackward", "LogSoftmaxBackward")
_RESHAPING = (
    "View",
    "Squeeze",
    "Unsqueeze",
    "Select",
    "Slice",
    "Index",
    "ToCopy",
    "Clone",
    "Unbind",
)
ADVICE = "Pass the logits, from before the sigmoid or softmax."


class Samples(NamedTuple):
    """The positions that count, flat. `logits` has a last dimension if there are classes."""

    logits: Tensor
    target: Tensor | None
    group: Tensor | None
    weight: Tensor | None
    sequence: Tensor | None  # each position's place in the first dimension, if there are more


class Reader:
    """Its errors name the constraint."""

    def __init__(self, name: str, logits: Any, classes: int | None) -> None:
        self._name, self._classes = name, classes
        self.logits = logits = checked_logits(
            logits, name, _PROBABILITIES + _LOGARITHMS * (not classes)
        )
        if classes and logits.shape[-1:] != (classes,):
            raise ValueError(
                f"{name!r} has classes={classes}, so its logits must have that many in their last "
                f"dimension, not shape {tuple(logits.shape)}."
            )
        trailing = bool(classes) or (logits.dim() > 1 and logits.shape[-1] == 1)
        self.shape = logits.shape[:-1] if trailing else logits.shape

    def samples(
        self,
        target: Any,
        group: Any,
        groups: int | Sequence[Any],
        mask: Any,
        sample_weight: Any,
    ) -> Samples:
        if (
            not self._classes
            and self.shape[1:] == (2,)
            and all(x is None for x in (target, group, mask))
        ):
            self._refuse_shape("logits", self.shape)
        kept = None if mask is None else self.mask(mask)
        if target is not None:
            target = self.flat(target, "target")
            kept = target != IGNORED if kept is None else kept & (target != IGNORED)
        names = None if isinstance(groups, int) else groups
        columns = [
            self.logits.reshape(-1, self._classes) if self._classes else self.logits.reshape(-1),
            target,
            None if group is None else self.flat(group, "group", names),
            None if sample_weight is None else self.flat(sample_weight, "sample_weight"),
            self.sequences(),
        ]
        if kept is not None and not bool(kept.all()):
            columns = [None if column is None else column[kept] for column in columns]
        logits, target, group, weight, sequence = columns
        assert logits is not None
        count = groups if isinstance(groups, int) else len(groups)
        return Samples(
            self._without_probabilities(logits),
            self._labels(target, self._classes or 2, "target"),
            self._labels(group, count, "group"),
            None if weight is None else self._weights(weight).to(logits.dtype),
            sequence,
        )

    def mask(self, mask: Any) -> Tensor:
        flat = self.flat(mask, "mask")
        if flat.dtype != torch.bool and not bool(((flat == 0) | (flat == 1)).all()):
            raise ValueError(
                f"mask of {self._name!r} must hold only 0 and 1, with 1 where a position counts."
            )
        return flat.bool()

    def sequences(self) -> Tensor | None:
        if len(self.shape) < 2:
            return None
        first = torch.arange(self.shape[0], device=self.logits.device)
        return first[:, None].expand(-1, self.shape[1:].numel()).reshape(-1)

    def flat(self, given: Any, argument: str, names: Sequence[Any] | None = None) -> Tensor:
        """One number for each position. One for each sequence is repeated along it."""
        tensor, shape = self._tensor(given, argument, names), self.shape
        if tensor.shape == (*shape, 1) or (not shape and tensor.numel() == 1):
            tensor = tensor.reshape(shape)
        # Without classes, labels that lack a dimension more likely mean that classes= is missing.
        if self._classes and tensor.dim():
            tensor = tensor.view(*tensor.shape, *[1] * (len(shape) - tensor.dim()))
        sides = zip(tensor.shape[1:], shape[1:], strict=False)
        fits = tensor.dim() == len(shape) and tensor.shape[:1] == shape[:1]
        if not (fits and all(own in (1, side) for own, side in sides)):
            self._refuse_shape(argument, tensor.shape)
        return tensor.expand(shape).reshape(-1)

    def _tensor(self, given: Any, argument: str, names: Sequence[Any] | None) -> Tensor:
        device = self.logits.device
        if isinstance(given, Tensor) and (names is None or all(isinstance(n, str) for n in names)):
            return given.detach().to(device)
        try:
            # A Series would be indexed by its labels, so it goes through NumPy.
            array = np.asarray(given.cpu() if isinstance(given, Tensor) else given)
            numeric = np.asarray(array.tolist()) if array.dtype == object else array
            if names is not None:
                numeric = self._positions(numeric, names)
            if numeric.dtype.kind not in "biuf":
                raise TypeError(f"it holds {array.flat[0]!r}")
        except (TypeError, RuntimeError, ValueError) as error:
            remedy = "numbers, or name the groups as in groups=['f', 'm']"
            raise TypeError(
                f"{argument} of {self._name!r} cannot be read, as {error}. Give "
                f"{'those names' if names else remedy if argument == 'group' else 'numbers'}."
            ) from None
        kind = np.int64 if numeric.dtype.kind in "iu" else numeric.dtype
        return torch.from_numpy(np.array(numeric, kind)).to(device)

    @staticmethod
    def _positions(array: np.ndarray, names: Sequence[Any]) -> np.ndarray:
        """Integers are positions, unless the names are numbers too."""
        if array.dtype.kind in "iu" and all(isinstance(name, str) for name in names):
            return array
        known, values = {name: at for at, name in enumerate(names)}, array.ravel().tolist()
        try:
            return np.array([known[value] for value in values], np.int64).reshape(array.shape)
        except KeyError as missing:
            raise TypeError(f"{missing} is not among groups={list(names)}") from None

    def _labels(self, labels: Tensor | None, count: int, argument: str) -> Tensor | None:
        if labels is None:
            return None
        whole = labels.long()
        wrong = (whole != labels) | (whole < 0) | (whole >= count)
        if bool(wrong.any()):
            raise ValueError(
                f"{argument} of {self._name!r} holds {labels[wrong][0].item()!r}, which is out of "
                f"range: give integers from 0 to {count - 1}."
            )
        return whole

    def _weights(self, weights: Tensor) -> Tensor:
        if not bool(((weights >= 0) & weights.isfinite()).all()):
            raise ValueError(f"sample_weight of {self._name!r} must be finite and at least 0.")
        return weights

    def _without_probabilities(self, logits: Tensor) -> Tensor:
        if not self._classes and len(logits) >= MANY:
            least, most = torch.stack(logits.detach().aminmax()).tolist()
            # An untrained model's logits can be that small too, but then they are close together.
            if least >= 0 and most <= 1 and (most - least > 0.5 or not logits.requires_grad):
                warnings.warn(
                    f"The logits of {self._name!r} all lie between 0 and 1, as probabilities do. "
                    f"{ADVICE}",
                    stacklevel=2,
                )
        return logits

    def _refuse_shape(self, argument: str, found: Sequence[int]) -> None:
        hint = (
            " Without classes= it needs one logit for each sample."
            if not self._classes and len(self.shape) > 1
            else ""
        )
        raise ValueError(
            f"{argument} of {self._name!r} has shape {tuple(found)}, and the logits "
            f"{tuple(self.logits.shape)}: give one number for each sample, not a one-hot row.{hint}"
        )


def checked_logits(logits: Any, name: str, refused: tuple[str, ...] = _PROBABILITIES) -> Tensor:
    """In at least single precision. `refused` are the last operations that make no logits."""
    if not isinstance(logits, Tensor) or not logits.is_floating_point():
        found = getattr(logits, "dtype", type(logits).__name__)
        raise TypeError(f"{name!r} needs the model's logits, a floating-point tensor, not {found}.")
    node = logits.grad_fn
    while node is not None and node.name().startswith(_RESHAPING):
        node = node.next_functions[0][0]
    if node is not None and node.name().startswith(refused):
        raise ValueError(f"{name!r} got probabilities or their logarithms. {ADVICE}")
    return logits.to(torch.promote_types(logits.dtype, torch.float32))
