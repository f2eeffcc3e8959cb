"""A user's function as a map between rows of numbers, on any subset of the samples."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchsosp.feasible.batched import noise
from torchsosp.feasible.parts import Part, pullback


class Function(Part):
    """Calls `function(y, *args)` in the shape and dtype of `start`, and checks what it returns."""

    def __init__(self, name: str, function: Callable[..., Tensor], start: Tensor, args: tuple):
        self.name, self._function, self._args = name, function, args
        self._shape, self._dtype = start.shape[1:], start.dtype
        self._probe = start.detach().reshape(len(start), -1)
        self._places: Tensor | None = None  # of our samples, in a batch that cannot be cut
        first = self._call(self._probe)
        self.rows, self.needs_gradient = first.shape[1], first.requires_grad
        self.epsilon = max(torch.finfo(one.dtype).eps for one in (start, first))
        self._at_probe, self._varies = first.detach(), False

    def __call__(self, y: Tensor) -> Tensor:
        if self._places is None:
            return self._call(y).to(y.dtype)
        # A sample that occurs several times takes a call for each.
        count = len(self._probe)
        whole = self._probe.to(y.dtype).repeat(int(self._places.max()) // count + 1, 1)
        batches = whole.index_copy(0, self._places, y).split(count)
        return torch.cat([*map(self._call, batches)]).index_select(0, self._places).to(y.dtype)

    def select(self, index: Tensor) -> Function:
        """Cuts each argument with samples first, if the function then gives the same values.

        It may not: it can close over samples, or take a shared matrix of just that height. Then it
        goes on seeing the whole batch.
        """
        chosen, count = copy.copy(self), len(self._probe)
        index = index if self._places is None else self._places[index] % count
        if self._places is None:
            chosen._probe, chosen._at_probe = self._probe[index], self._at_probe[index]
            chosen._args = tuple(
                arg[index.to(arg.device)]
                if isinstance(arg, Tensor) and arg.shape[:1] == (count,)
                else arg
                for arg in self._args
            )
            if chosen._reproduces():
                return chosen
        chosen = copy.copy(self)
        ordered, order = index.sort(stable=True)
        first = torch.searchsorted(ordered, ordered)
        repeats = torch.arange(len(index), device=index.device) - first
        chosen._places = index.index_add(0, order, count * repeats)
        return chosen

    def require_separate_samples(self, y: Tensor) -> None:
        """Moves half of the samples, which must leave the others' values as they are.

        The moved point stays as the probe of later checks, since y may be special, such as 0.
        """
        self._probe = y + noise(y) * (y.abs() + 1) / 8
        before, self._at_probe = self(y), self(self._probe)
        moved = noise(y.mT).mT < 0.5
        moved[0], moved[-1] = True, False
        mixed = self(torch.where(moved, self._probe, y))
        if not self._same(mixed, torch.where(moved, self._at_probe, before)):
            raise ValueError(
                f"`{self.name}` mixes samples, or is random: one sample's values changed while its "
                "y did not. Reduce over the later dimensions only, as in y.sum(1), and put any "
                "batch norm or dropout in eval mode."
            )
        self._varies = bool(((before - self._at_probe).abs() > 0).any())

    def require_second_derivatives(self) -> None:
        """For g = Jᵀw, a backward pass through the backward pass must give wᵀJg = |g|²."""
        message = (
            f"`{self.name}` must be twice differentiable by autograd. Write it in plain torch "
            "operations, without detach(), NumPy, cdist or once_differentiable functions."
        )
        with torch.enable_grad():
            y = self._probe.clone().requires_grad_()
            values = self._call(y)
            weights = (noise(values) + torch.ones_like(values)).requires_grad_()
            (gradient,) = pullback(values, [y], weights, create_graph=True)
            try:
                change, _ = pullback(gradient, [weights, y], gradient.detach())
            except NotImplementedError as error:
                raise ValueError(message) from error
        square = gradient.square().sum(1)
        wrong = ((weights * change).sum(1) - square).abs() > 0.1 * square
        if 2 * int(wrong.sum()) > len(y) or (self._varies and not values.requires_grad):
            raise ValueError(message)

    def _call(self, y: Tensor) -> Tensor:
        count = len(y)
        values = self._function(y.to(self._dtype).reshape(count, *self._shape), *self._args)
        if not (isinstance(values, Tensor) and values.is_floating_point()):
            found = values.dtype if isinstance(values, Tensor) else type(values).__name__
            raise TypeError(
                f"`{self.name}` must return one floating-point tensor, not {found}. Return values "
                "and not comparisons, and join several with torch.cat(..., dim=1)."
            )
        if values.shape[:1] != (count,) or (self.name == "cost" and values.numel() != count):
            wanted = "a number" if self.name == "cost" else "a row"
            raise ValueError(
                f"`{self.name}` must return {wanted} for each of the {count} samples, with samples "
                f"first, but returned the shape {tuple(values.shape)}."
            )
        return values.reshape(count, values.numel() // count)

    def _reproduces(self) -> bool:
        try:
            with torch.no_grad():
                return self._same(self(self._probe), self._at_probe)
        except Exception:  # whatever the user's code makes of sizes that do not match
            return False

    def _same(self, found: Tensor, expected: Tensor) -> bool:
        if found.shape != expected.shape:
            return False
        size = expected.nan_to_num(0.0, 0.0, 0.0).abs()
        close = (found - expected).abs() <= 64 * self.epsilon * (size + size.mean(0))
        return bool((close | ~(found.isfinite() | expected.isfinite())).all())


def with_ordinary_tensors(function: Callable[..., Tensor], *args: Any) -> Tensor:
    """Copies the tensors of `inference_mode` as the function uses them: autograd refuses them."""
    with _OrdinaryTensors():
        return function(*args)


class _OrdinaryTensors(TorchFunctionMode):
    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return func(*ordinary(args), **{k: ordinary(v) for k, v in (kwargs or {}).items()})


def ordinary(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(ordinary, value))
    return value.clone() if isinstance(value, Tensor) and value.is_inference() else value
