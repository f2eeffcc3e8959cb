"""The logits, labels, masks and weights that the ready-made constraints are called with."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsosp.constraints.checks import Check

MANY = 16  # samples: fewer logits may look like probabilities by chance
ADVICE = "Pass the logits, from before the sigmoid or softmax."

# How the names of autograd's nodes begin.
_PROBABILITIES = ("SigmoidBackward", "SoftmaxBackward")
_LOGARITHMS = ("LogSigmoidBackward", "LogSoftmaxBackward")
_LINEAR = ("AddBackward", "Addmm", "Addmv", "Mm", "Mv", "Linear", "Convolution")
_RESHAPING = ("View", "UnsafeView", "Squeeze", "Unsqueeze", "ToCopy", "Clone")
_PICKING = ("Select", "Slice", "Index", "Unbind")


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
    """Its errors name the constraint. It never waits for the device, and leaves `checks` to run.

    Attributes:
        logits: with a row for each position, or without `classes` a number.
        shape: of the positions.
        are_linear: whether the graph shows that the logits come straight from a linear layer.
    """

    def __init__(self, name: str, logits: Any, classes: int | None, class_dim: int | None) -> None:
        require_logits(logits, name)
        origin = _last_operation(logits)
        if origin.startswith(_PROBABILITIES if classes else _PROBABILITIES + _LOGARITHMS):
            raise ValueError(f"{name!r} got probabilities or their logarithms. {ADVICE}")
        self._name, self._classes, self._given_shape = name, classes, tuple(logits.shape)
        self.checks: list[Check] = []
        self.are_linear = origin.startswith(_LINEAR)
        if logits.element_size() < 4:
            logits = logits.float()
        if classes and (dim := self._class_dim(class_dim)) != -1:
            logits = logits.movedim(dim, -1)
        trailing = bool(classes) or (logits.dim() > 1 and logits.shape[-1] == 1)
        self.shape: torch.Size = logits.shape[:-1] if trailing else logits.shape
        self.logits: Tensor = logits.reshape(-1, classes) if classes else logits.ravel()

    def samples(
        self,
        target: Any,
        group: Any,
        groups: int | Sequence[Any],
        mask: Any,
        sample_weight: Any,
        ignore_index: int,
    ) -> Samples:
        # Two columns are two classes, unless some argument shows that they are two positions.
        two_columns = not self._classes and self.shape[1:] == (2,)
        others = target, group, mask, sample_weight
        if two_columns and all(np.shape(x)[1:2] != (2,) for x in others):
            self._refuse_shape("logits", self.shape)
        kept = None if mask is None else self.mask(mask)
        if target is not None:
            target = _comparable(self.flat(target, "target"))
            if target.dtype != torch.bool or ignore_index in (0, 1):
                kept = target != ignore_index if kept is None else kept & (target != ignore_index)
            target = self._labels(target, self._classes or 2, "target", kept)
        if group is not None:
            count, names = (groups, None) if isinstance(groups, int) else (len(groups), groups)
            group = _comparable(self.flat(group, "group", names))
            group = self._labels(group, count, "group", kept)
        weight = None if sample_weight is None else self._weights(sample_weight, kept)
        samples = Samples(self.logits, target, group, weight, self._sequences(), kept)
        if self.logits.is_cpu:  # there it saves work, and takes no wait
            samples = samples.counted()
        elif kept is not None:  # an ignored logit may be NaN
            rows = kept[:, None] if self._classes else kept
            samples = samples._replace(logits=self.logits.where(rows, 0))
        # With classes, probabilities have the same argmax as their logits. Under no_grad() one
        # batch's values cannot tell them apart, and an audit has its own check.
        unclear = torch.is_grad_enabled() and not (self._classes or self.are_linear)
        if unclear and len(samples.logits) >= MANY:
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

    def flat(self, given: Any, argument: str, names: Sequence[Any] | None = None) -> Tensor:
        """One number for each position. One for each sequence is repeated along it."""
        tensor, shape = self._tensor(given, argument, names), self.shape
        if tensor.shape == (*shape, 1) or (not shape and tensor.numel() == 1):
            tensor = tensor.reshape(shape)
        if tensor.shape == shape:
            return tensor.reshape(-1)
        # Without classes, labels that lack a dimension more likely mean that classes= is missing.
        if self._classes and tensor.dim():
            tensor = tensor.view(*tensor.shape, *[1] * (len(shape) - tensor.dim()))
        sides = zip(tensor.shape[1:], shape[1:], strict=False)
        fits = tensor.dim() == len(shape) and tensor.shape[:1] == shape[:1]
        if not (fits and all(own in (1, side) for own, side in sides)):
            self._refuse_shape(argument, tensor.shape)
        return tensor.expand(shape).reshape(-1)

    def _class_dim(self, given: int | None) -> int:
        """The last one as in a language model, or else the second as in `cross_entropy`."""
        shape = self._given_shape
        dims = [given] if given is not None else [-1, 1] if len(shape) > 2 else [-1]
        fitting = [at for at in dims if size_along(shape, at) == self._classes]
        if not fitting:
            raise ValueError(
                f"{self._name!r} has classes={self._classes}, so its logits must have that many in "
                f"dimension {' or '.join(map(str, dims))}, not shape {shape}."
            )
        if len(fitting) > 1:
            warn_of_unclear_classes(self._name, shape)
        return fitting[0]

    def _sequences(self) -> Tensor | None:
        if len(self.shape) < 2:
            return None
        first = torch.arange(self.shape[0], device=self.logits.device)
        return first[:, None].expand(-1, self.shape[1:].numel()).reshape(-1)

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
                    f"of range: give integers from 0 to {count - 1}, not probabilities. Leave "
                    "positions out with mask=, or with a target that equals ignore_index=."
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
            return least >= 0 and least + 0.5 < most <= 1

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

        self.checks.append(Check(samples.logits.detach().aminmax(), judge))

    def _refuse_shape(self, argument: str, found: Sequence[int]) -> None:
        layout = (
            "If the classes are in another dimension, name it with class_dim=."
            if self._classes
            else "Without classes= it needs one logit for each sample."
        )
        raise ValueError(
            f"{argument} of {self._name!r} has shape {tuple(found)}, and the logits "
            f"{self._given_shape}: give one number for each sample. Of one-hot rows or class "
            f"probabilities, give the argmax. {layout}"
        )


def require_logits(logits: Any, name: str) -> None:
    if not isinstance(logits, Tensor) or not logits.is_floating_point():
        found = getattr(logits, "dtype", type(logits).__name__)
        raise TypeError(f"{name!r} needs the model's logits, a floating-point tensor, not {found}.")


def checked_integer(value: Any, argument: str, least: float = -math.inf) -> int:
    number = value.item() if isinstance(value, Tensor) and value.numel() == 1 else value
    if not isinstance(number, Integral) or isinstance(number, bool) or int(number) < least:
        wanted = f"their number, an int of at least {least}" if least > 0 else "an int"
        raise ValueError(f"Invalid {argument}={value!r}: give {wanted}.")
    return int(number)


def size_along(shape: Sequence[int], dim: int) -> int:
    """0 if there is no such dimension."""
    return shape[dim] if -len(shape) <= dim < len(shape) else 0


def warn_of_unclear_classes(name: str, shape: Sequence[int]) -> None:
    warnings.warn(
        f"{name!r} got logits of shape {tuple(shape)}, and takes the last dimension for the "
        "classes. Build it with class_dim=-1 to confirm that, or with class_dim=1 if they are "
        "second, as for cross_entropy.",
        stacklevel=2,
    )


def _comparable(labels: Tensor) -> Tensor:
    """In a narrower type, a number such as -100 would wrap around to a true label."""
    return labels if labels.is_floating_point() or labels.dtype == torch.bool else labels.long()


def _last_operation(tensor: Tensor) -> str:
    """The last one that changed its numbers. Empty without a graph."""
    node = tensor.grad_fn
    while node is not None and node.name().startswith(_RESHAPING + _PICKING):
        node = node.next_functions[0][0]
    return "" if node is None else node.name()
