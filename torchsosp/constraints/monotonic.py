"""A ready-made bound on the signs of a model's slopes."""

from __future__ import annotations

import operator
from collections.abc import Iterable
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from torchsosp import _private
from torchsosp.constraints.calls import Call, is_listening
from torchsosp.constraints.every_sample import EverySample

_MOST_MIXING = 0.01  # the share of a slope that may come from other samples' outputs


class Monotonic(EverySample):
    """At every sample, the outputs rise with some columns of the inputs, and fall with others.

    Call it with `(outputs, inputs)`, after `inputs.requires_grad_()` and the forward pass. The
    value is each column's worst slope in the batch, with the increasing ones first, and a row for
    each output if there are several.

    A sample's output must not depend on other samples, so BatchNorm in training mode is refused.
    Give it the outputs of a second forward pass in eval mode, which is the model that is deployed.

    Args:
        increasing: positions in the last dimension of the inputs.
        decreasing: the same.
        options: `exceptions`, `name`, `price` and `multiplier`, as for `EverySample`.

    Example:
        >>> import torch
        >>> import torchsosp as sosp
        >>> monotonic = sosp.Monotonic(increasing=[0], decreasing=[1])
        >>> inputs = torch.rand(8, 2, requires_grad=True)
        >>> outputs = 2 * inputs[:, 0] + 3 * inputs[:, 1]
        >>> monotonic(outputs, inputs).tolist()  # column 0 is met, and column 1 is violated
        [-2.0, 3.0]
    """

    needs_gradients = True
    _calls = 0  # that took slopes

    def __init__(
        self, increasing: Iterable[int] = (), decreasing: Iterable[int] = (), **options: Any
    ) -> None:
        try:
            rising, falling = (list(map(operator.index, one)) for one in (increasing, decreasing))
        except TypeError:
            raise TypeError(
                "Give increasing= and decreasing= as lists of columns: [0, 2]."
            ) from None
        if not 0 < len({*rising, *falling}) == len(rising) + len(falling):
            raise ValueError(
                f"Invalid increasing={rising} and decreasing={falling}: give at least one column, "
                "and each only once."
            )
        super().__init__(equal=False, **options)
        self.increasing, self.decreasing = rising, falling

    @_private.outside_compile
    def forward(self, outputs: Tensor, inputs: Tensor) -> Call:  # type: ignore[override]
        columns = self.increasing + self.decreasing
        self._check(outputs, inputs, columns)
        outputs = outputs.reshape(len(inputs), -1) if len(inputs) else outputs.reshape(0, 1)
        if not (torch.is_grad_enabled() or is_listening()):  # an evaluation records nothing
            slopes = inputs.new_full((1, outputs.shape[1], len(columns)), torch.nan)
        else:
            slopes = torch.stack([self._slopes(one, inputs, columns) for one in outputs.T], 1)
            vars(self)["_calls"] = self._calls + 1
        return super().forward(slopes.squeeze(1))

    def extra_repr(self) -> str:
        return f"increasing={self.increasing}, decreasing={self.decreasing}, name={self.name!r}"

    def _check_limits(self, at_least: Any, at_most: Any) -> None:
        raise ValueError(
            f"{self.name!r} bounds only the signs of slopes, and takes no at_least or at_most. "
            "For another bound, pass the slopes to EverySample."
        )

    def _slopes(self, output: Tensor, inputs: Tensor, columns: list[int]) -> Tensor:
        """With the sign that should be at most 0."""
        slopes = None
        if output.requires_grad and inputs.requires_grad:
            (slopes,) = torch.autograd.grad(
                output.sum(), inputs, create_graph=True, allow_unused=True
            )
        if slopes is None:
            raise ValueError(
                f"{self.name!r} finds no slopes. Call inputs.requires_grad_() before the model, "
                "outside no_grad(), and pass that very tensor."
            )
        index, signs = _selection(tuple(columns), len(self.increasing), slopes.device)
        slopes = slopes[:, index]
        # The test takes a backward pass and a wait, so only calls 1, 2, 4, 8 and so on make it.
        if (self._calls + 1).bit_count() == 1 and len(inputs) > 1:
            (mixed,) = torch.autograd.grad(output[1::2].sum(), inputs, retain_graph=True)
            if mixed[::2, index].abs().max() > _MOST_MIXING * slopes.abs().max():
                raise ValueError(
                    f"{self.name!r} got outputs that depend on other samples, as under BatchNorm "
                    "in training mode, so their slopes are not those of the deployed model. Call "
                    "it on a second forward pass in eval mode, or use LayerNorm."
                )
        return slopes * signs

    def _check(self, outputs: Any, inputs: Any, columns: list[int]) -> None:
        if not (isinstance(outputs, Tensor) and isinstance(inputs, Tensor)):
            raise TypeError(f"{self.name!r} needs two tensors: call it with (outputs, inputs).")
        fits = inputs.dim() == 2 and outputs.shape[:1] == inputs.shape[:1]
        if not (fits and all(-inputs.shape[1] <= at < inputs.shape[1] for at in columns)):
            raise ValueError(
                f"{self.name!r} needs outputs and inputs with a row for each sample, and inputs "
                f"with the columns {columns}, not {tuple(outputs.shape)} and {tuple(inputs.shape)}."
            )


@lru_cache
def _selection(columns: tuple[int, ...], rising: int, device: torch.device) -> tuple[Tensor, ...]:
    """The columns and their signs. They are kept, as an upload waits for the device."""
    signs = [-1] * rising + [1] * (len(columns) - rising)
    return tuple(torch.tensor(numbers, device=device) for numbers in (columns, signs))
