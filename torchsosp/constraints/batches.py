"""The logits, labels, masks and weights that the ready-made constraints are called with."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsosp.constraints.checks import Check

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
    """A batch's positions, flat. `logits` has a last dimension if there are classes."""

    logits: Tensor
    target: Tensor | None
    group: Tensor | None
    weight: Tensor | None
    sequence: Tensor | None  # each position's place in the first dimension, if there are more
    kept: Tensor | None = None  # those that count, if not all; the others have a weight of 0

    def counted(self) -> Samples:
        """Only the positions that count. Their number takes a wait for the device."""
        if self.kept is None or bool(self.kept.all()):
            return self._replace(kept=None)
        logits, *others = (None if column is None else column[self.kept] for column in self[:-1])
        return Samples._make([logits, *others, None])


class Reader:
    """Its errors name the constraint. It never waits for the device, and leaves `checks` to run."""

    def __init__(self, name: str, logits: Any, classes: int | None) -> None:
        self._name, self._classes = name, classes
        self.checks: list[Check] = []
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
            if target.dtype.is_signed:  # or -100 would wrap around
                kept = target != IGNORED if kept is None else kept & (target != IGNORED)
            target = self._labels(target, self._classes or 2, "target", kept)
        if group is not None:
            count, names = (groups, None) if isinstance(groups, int) else (len(groups), groups)
            group = self._labels(self.flat(group, "group", names), count, "group", kept)
        logits = self.logits.reshape(-1, self._classes) if self._classes else self.logits.ravel()
        weight = None if sample_weight is None else self._weights(sample_weight, kept)
        samples = Samples(logits, target, group, weight, self.sequences(), kept)
        if logits.is_cpu:  # there it saves work, and takes no wait
            samples = samples.counted()
        elif kept is not None:  # an ignored logit may be NaN
            rows = kept[:, None] if self._classes else kept
            samples = samples._replace(logits=logits.where(rows, 0))
        self._doubt_probabilities(samples)
        return samples

    def mask(self, mask: Any) -> Tensor:
        def judge(wrong: float) -> None:
            if wrong:
                raise ValueError(
                    f"mask of {self._name!r} must hold only 0 and 1, with 1 where a position "
                    "counts."
                )

        flat = self.flat(mask, "mask")
        if (kept := flat.bool()) is not flat:
            self.checks.append(Check([(kept != flat).any()], judge))
        return kept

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
        if isinstance(given, Tensor) and (names is None or all(isinstance(n, str) for n in names)):
            return self._moved(given.detach())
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
        return self._moved(torch.from_numpy(np.array(numeric, kind)))

    def _moved(self, tensor: Tensor) -> Tensor:
        device = self.logits.device
        lacking = tensor.dtype == torch.float64 and device.type == "mps"
        return (tensor.float() if lacking else tensor).to(device)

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

    def _labels(self, labels: Tensor, count: int, argument: str, kept: Tensor | None) -> Tensor:
        def judge(any_wrong: float) -> None:
            if any_wrong:
                raise ValueError(
                    f"{argument} of {self._name!r} holds {labels[wrong][0].item()!r}, which is out "
                    f"of range: give integers from 0 to {count - 1}."
                )

        if labels.dtype == torch.bool:
            return labels.long()
        valid = labels.long().clamp(0, count - 1)
        wrong = valid != labels if kept is None else (valid != labels) & kept
        self.checks.append(Check([wrong.any()], judge))
        return valid

    def _weights(self, given: Any, kept: Tensor | None) -> Tensor:
        def judge(least: float, most: float) -> None:
            if not (least >= 0 and most < math.inf):
                raise ValueError(f"sample_weight of {self._name!r} must be finite and at least 0.")

        weights = self.flat(given, "sample_weight").to(self.logits.dtype)
        weights = weights if kept is None else weights.where(kept, 0)
        if len(weights):
            self.checks.append(Check(weights.aminmax(), judge))
        return weights.nan_to_num(0, 0, 0).clamp_min(0)  # or GradScaler would skip the error

    def _doubt_probabilities(self, samples: Samples) -> None:
        def suspect(least: float, most: float) -> bool:
            # An untrained model's logits can be that small too, but then they are close together.
            return least >= 0 and most <= 1 and (most - least > 0.5 or not trained)

        def judge(least: float, most: float) -> None:
            if not suspect(least, most):  # with 0 for the ignored ones, which hides nothing
                return
            logits = samples.counted().logits.detach()
            if len(logits) >= MANY and suspect(*torch.stack(logits.aminmax()).tolist()):
                warnings.warn(
                    f"The logits of {self._name!r} all lie between 0 and 1, as probabilities do. "
                    f"{ADVICE}",
                    stacklevel=2,
                )

        trained = samples.logits.requires_grad
        if not self._classes and len(samples.logits) >= MANY:
            self.checks.append(Check(samples.logits.detach().aminmax(), judge))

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
