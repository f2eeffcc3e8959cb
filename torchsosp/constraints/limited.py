"""The bounds `at_least` and `at_most` of a constraint, which may be assigned in mid-run."""

from __future__ import annotations

import inspect
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar, cast

import numpy as np
import torch
from torch import Tensor, nn

Bound = float | Tensor | None
Limits = tuple[Bound, Bound]  # in the order of SIDES

SIDES = "at_least", "at_most"


def sides(limits: Sequence[Bound]) -> tuple[str, ...]:
    return tuple(side for side, bound in zip(SIDES, limits, strict=True) if bound is not None)


def excesses(low: Tensor, high: Tensor, at_least: Bound, at_most: Bound) -> Tensor:
    """`high - at_most` and `at_least - low`, stacked if there are both."""
    parts = [] if at_most is None else [high - placed(at_most, high)]
    parts += [] if at_least is None else [placed(at_least, low) - low]
    return parts[0] if len(parts) == 1 else torch.stack(parts)


def from_excess(value: Tensor, at_least: Bound, at_most: Bound) -> Tensor:
    """The quantity behind the first part of `excesses`. Without bounds, the value itself."""
    if at_most is not None:
        return value + placed(at_most, value)
    return value if at_least is None else placed(at_least, value) - value


def limits_of_entry(limits: Limits, shape: Sequence[int], entry: int) -> Limits:
    """The one bound behind a flat entry of `excesses`, whose result has this shape."""
    index = tuple(map(int, np.unravel_index(entry, shape)))
    at_least, at_most = (x.expand(shape)[index] if isinstance(x, Tensor) else x for x in limits)
    if at_least is None or at_most is None:
        return at_least, at_most
    return (at_least, None) if index[0] else (None, at_most)


def placed(bound: float | Tensor, like: Tensor) -> float | Tensor:
    if not isinstance(bound, Tensor):
        return bound
    return (bound.cpu() if like.is_cpu else bound).to(like.device, like.dtype)


def as_double(given: Any) -> Tensor:
    """On the CPU, as MPS has no float64."""
    given = given.cpu() if isinstance(given, Tensor) else given
    return torch.as_tensor(given, dtype=torch.float64, device="cpu")


class Limited(nn.Module):
    """Checks each assignment to `at_least` or `at_most`.

    They are not properties, because a user's subclass may have an attribute, buffer or parameter of
    either name, and subtract it itself. That one is left alone.
    """

    name: str
    at_least: Any
    at_most: Any
    _takes_tensors: ClassVar[bool] = True
    _sides_wait: ClassVar[bool] = False  # its sides may change until it is first used
    _stored_limits: Limits = None, None
    _fixed_sides: tuple[str, ...] = ()  # those that the constructor got
    _called_limits: Limits = None, None  # at the last call that an optimizer may take up
    _seen_shape: tuple[int, ...] | None = None  # the quantity's, once an optimizer has seen it

    if not TYPE_CHECKING:  # or every misspelt attribute would pass

        def __getattr__(self, name: str) -> Any:
            if not self._is_bound(name):
                return super().__getattr__(name)
            # `c.at_most *= 2` edits in place, and the last step's stats still need the old tensor.
            copies = [x.clone() if isinstance(x, Tensor) else x for x in self._stored_limits]
            self._stored_limits = tuple(copies)
            return copies[SIDES.index(name)]

        def __setattr__(self, name: str, value: Any) -> None:
            if not self._is_bound(name):
                super().__setattr__(name, value)
            elif name == "at_least":
                self._store_limits(value, self._stored_limits[1])
            else:
                self._store_limits(self._stored_limits[0], value)

    @property
    def _is_stacked(self) -> bool:
        return self._stored_limits[0] is not None and self._stored_limits[1] is not None

    def _quantity_behind(self, value: Tensor, limits: Limits) -> Tensor:
        """What the logs show for one entry's signed value."""
        return from_excess(value, *limits)

    def _is_bound(self, name: str) -> bool:
        if name not in SIDES:
            return False
        return bool(self._fixed_sides) or not (name in vars(self) or self._subclass_uses(name))

    def _subclass_uses(self, name: str) -> bool:
        """Whether a class of the user's defines this attribute, or has a method that names it."""
        for cls in type(self).__mro__:
            if not cls.__module__.startswith("torchsosp."):
                methods = map(inspect.unwrap, filter(inspect.isfunction, vars(cls).values()))
                if name in vars(cls) or any(name in one.__code__.co_names for one in methods):
                    return True
        return False

    def _store_limits(self, at_least: Any, at_most: Any) -> None:
        """Raises and changes nothing if they are invalid, or could not take effect."""
        limits = self._plain_bound("at_least", at_least), self._plain_bound("at_most", at_most)
        given, fixed = sides(limits), self._fixed_sides
        if given and self._sides_wait and self._seen_shape is None:
            fixed = given
        if given != fixed and (fixed or len(given) > 1):
            raise ValueError(
                f"{self.name!r} was built with {' and '.join(fixed) or 'no bound'}, and cannot "
                f"have {' and '.join(given) or 'none'}: each side has its own multipliers. Build "
                "it with the sides that it will need, and give a loose bound to switch one off."
            )
        if given:
            self._check_limits(*limits)
        tensors = [as_double(x) for x in limits if x is not None]
        if not all(bool(one.isfinite().all()) for one in tensors):
            raise ValueError(f"A bound of {self.name!r} is NaN or infinite: give a finite one.")
        if self._seen_shape is not None:
            self._require_fit(limits, self._seen_shape)
        if len(tensors) == 2 and not _is_ordered(*tensors):
            raise ValueError(
                f"Invalid at_least={at_least!r} and at_most={at_most!r}: give bounds that "
                "broadcast together, with at_least <= at_most. Move the outer one first."
            )
        self._stored_limits, self._fixed_sides = limits, fixed

    def _check_limits(self, at_least: Any, at_most: Any) -> None:
        """The class's own conditions. At least one bound is given."""
        raise ValueError(
            f"{type(self).__name__} {self.name!r} takes no at_least or at_most. Subtract the "
            "target from its value, or use Inequality."
        )

    def _plain_bound(self, side: str, given: Any) -> Bound:
        """A number, or a copy of a tensor on its own device."""
        if given is None:
            return None
        try:
            bound = given if isinstance(given, Tensor) else as_double(given)
        except (TypeError, ValueError, RuntimeError):
            bound = None
        if bound is None or bound.is_complex() or not (self._takes_tensors or bound.numel() == 1):
            wanted = "a number or a tensor" if self._takes_tensors else "a number"
            raise TypeError(f"Invalid {side}={given!r} for {self.name!r}: give {wanted}.")
        if bound.requires_grad:
            raise ValueError(
                f"{side} of {self.name!r} has a gradient, which a bound would lose. Detach it, or "
                "subtract it from the quantity."
            )
        return bound.clone() if bound.dim() and self._takes_tensors else float(bound)

    def _require_fit(self, limits: Limits, shape: Sequence[int]) -> None:
        for side, bound in zip(SIDES, limits, strict=True):
            if isinstance(bound, Tensor):
                broadcast(bound, shape, side, self.name)


class UpperLimited(Limited):
    """A constraint with one number, `bound`, which is another name for `at_most`."""

    _takes_tensors = False
    _fixed_sides = ("at_most",)

    @property
    def bound(self) -> float:
        return cast(float, self._stored_limits[1])

    @bound.setter
    def bound(self, value: float) -> None:
        self.at_most = value

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "bound" in state:  # older pickles
            self._stored_limits = None, vars(self).pop("bound")


def broadcast(tensor: Tensor, shape: Sequence[int], keyword: str, name: str) -> Tensor:
    try:
        return tensor.expand(shape)
    except RuntimeError:
        raise ValueError(
            f"{keyword}= of constraint {name!r} has shape {tuple(tensor.shape)}: give one that "
            f"broadcasts to the value's shape {tuple(shape)}."
        ) from None


def _is_ordered(low: Tensor, high: Tensor) -> bool:
    try:
        return bool((low <= high).all())
    except RuntimeError:
        return False
