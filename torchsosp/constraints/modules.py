"""The three kinds of constraint, as modules, and the checks of their arguments."""

from __future__ import annotations

import inspect
import itertools
from collections.abc import Callable
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from torchsosp.constraints.calls import Call, record
from torchsosp.constraints.limited import (
    SIDES,
    Bound,
    Limited,
    as_double,
    broadcast,
    excesses,
    sides,
)
from torchsosp.linalg.shards import plain

_serial_numbers = itertools.count()


class Constraint(Limited):
    """A value that the optimizer must keep in a cone. `Inequality` describes the arguments."""

    kind: ClassVar[str]
    needs_gradients: ClassVar[bool] = False  # then an audit runs its chunks with them
    _worst_case: ClassVar[bool] = False  # chunks are pooled by their maximum, not their mean
    # Older pickles lack these.
    price: float | Tensor | None = None
    multiplier: float | Tensor | None = None

    def __init__(
        self,
        fn: Callable[..., Tensor] | None = None,
        *,
        name: str | None = None,
        size: int | None = None,
        price: float | Tensor | None = None,
        multiplier: float | Tensor | None = None,
    ) -> None:
        super().__init__()
        if fn is not None and not callable(fn):
            raise TypeError(
                f"fn must be callable, not a {type(fn).__name__}: the value is computed anew at "
                f"each step. Write {type(self).__name__}(lambda: ...)."
            )
        if name is not None and not (isinstance(name, str) and name):
            raise ValueError(f"Invalid name={name!r}: give a string that is not empty.")
        if size is not None and (int(size) != size or size < 1):
            raise ValueError(f"Invalid size={size!r}: give the number of entries, at least 1.")
        self.price, self.multiplier = _checked_options(self.kind, price, multiplier)
        self.fn = fn
        self.name = name or f"{self.kind}_{next(_serial_numbers)}"
        self.size = None if size is None else int(size)
        # A default name depends on what the process built before, so checkpoints cannot rely on it.
        self._default_name = None if name else self.name

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        if self.fn is not None:
            return self.fn(*args, **kwargs)
        if len(args) != 1 or kwargs:
            raise TypeError(
                f"Constraint {self.name!r} has no fn, so call it with its value as the only "
                "argument, besides weight=, index= and strict=."
            )
        return args[0]

    def __call__(
        self, *args: Any, weight: Any = None, index: Any = None, strict: Any = None, **kwargs: Any
    ) -> Any:
        value = super().__call__(*args, **kwargs)
        if not isinstance(value, Call):
            return record(self, Call(value, weight, index, strict))
        if not (weight is None and index is None and strict is None):
            raise TypeError(
                f"{type(self).__name__} sets weight= and strict= itself, and takes no index=: "
                "leave them out, or use Inequality."
            )
        return record(self, value)

    def extra_repr(self) -> str:
        bounds = [f"{side}={getattr(self, side)}, " for side in sides(self._stored_limits)]
        return f"{''.join(bounds)}name={self.name!r}"

    def _signed_call(self, call: Call) -> Call:
        """What the optimizer gets of a call."""
        return call


def _checked_options(kind: str, price: Any, multiplier: Any) -> tuple[Any, Any]:
    """Copies, as numbers or as tensors on the CPU."""

    def read(option: str, given: Any, default: float) -> Tensor:
        try:
            return as_double(default if given is None else given).detach().clone()
        except (TypeError, ValueError, RuntimeError):
            raise TypeError(f"Invalid {option}={given!r}: give a number or a tensor.") from None

    most, first = read("price", price, torch.inf), read("multiplier", multiplier, 0.0)
    if not bool((most >= 0).all()):
        raise ValueError(f"Invalid price={price!r}: it must be at least 0.")
    if not bool(first.isfinite().all()) or (kind == "inequality" and bool((first < 0).any())):
        raise ValueError(
            f"Invalid multiplier={multiplier!r}: it must be finite, and for an inequality "
            "at least 0."
        )
    try:
        affordable = bool((first.abs() <= most).all())
    except RuntimeError:
        raise ValueError(
            "price= and multiplier= must both broadcast to the value's shape."
        ) from None
    if not affordable:
        raise ValueError(f"multiplier={multiplier!r} exceeds price={price!r}: lower it.")
    kept = [value if value.dim() else value.item() for value in (most, first)]
    return None if price is None else kept[0], None if multiplier is None else kept[1]


def require_floating(value: Any, name: str) -> None:
    if not isinstance(value, Tensor) or not value.is_floating_point():
        raise TypeError(
            f"Constraint {name!r} must be a floating-point tensor computed from the parameters, "
            f"not {getattr(value, 'dtype', type(value).__name__)}. Pass a measurement without a "
            "gradient as strict=."
        )


def checked_index(
    constraint: Constraint, entries: Any, value: Tensor
) -> tuple[tuple[int, ...], Tensor]:
    """The constraint's whole shape, and the rows that this batch saw."""
    name, size = constraint.name, constraint.size
    if size is None:
        raise ValueError(f"Constraint {name!r} got index= but has no size: build it with size=.")
    index = torch.as_tensor(entries, device=value.device)
    integers = not (index.is_floating_point() or index.dtype == torch.bool) or not index.numel()
    if not integers or index.shape != value.shape[: index.dim()]:
        raise ValueError(
            f"index= of constraint {name!r} must hold one integer for each row of its value, of "
            f"shape {tuple(value.shape)}, but is {index.dtype} of shape {tuple(index.shape)}."
        )
    if not bool(((index >= 0) & (index < size)).all()):
        raise ValueError(f"index= of constraint {name!r} must lie between 0 and {size - 1}.")
    return (size, *value.shape[index.dim() :]), index.reshape(-1).long()


def needs_no_arguments(constraint: Constraint) -> bool:
    """Whether the optimizer can evaluate the constraint by itself."""
    overridden = type(constraint).forward is not Constraint.forward
    fn = constraint.forward if overridden else constraint.fn
    if fn is None:
        return False
    try:
        signature = inspect.signature(fn.forward if isinstance(fn, nn.Module) else fn)
        signature.bind()
    except (TypeError, ValueError):
        return False
    return all(p.kind is not p.VAR_POSITIONAL for p in signature.parameters.values())


class Equality(Constraint):
    """Every entry of the value is 0.

    Give the constraint to an optimizer, and call it wherever you compute the loss. A call returns
    the value c and records it. The Lagrangian is f + λᵀc, with a multiplier of either sign for each
    entry. On minibatches, the constraint is on the mean of the value over the data.

    A call also takes the keywords `weight=`, `index=` and `strict=`, as for `Inequality`.

    Args:
        fn: computes the value from the arguments of a call. Without it the argument is the value.
            If it takes no arguments, the optimizer calls it whenever the closure does not.
        name: the key in `multipliers` and in the logs (default: a unique one).
        size: the number of entries, when each batch sees only those that `index=` lists.
        price: the most that a unit of violation is worth, in the loss's units. |λ| never exceeds
            it, so an entry that would cost more stays violated. A number, or a tensor that
            broadcasts to the value's shape.
        multiplier: the first λ, as a number or such a tensor (default: 0).

    Example:
        >>> import torch
        >>> import torchsosp as sosp
        >>> x = torch.zeros(2, requires_grad=True)
        >>> total = sosp.Equality(lambda: x.sum() - 1, name="total")
        >>> optimizer = sosp.SCPD([x], [total])
        >>> result = optimizer.solve(lambda: x.square().sum(), progress=False)
        >>> [round(entry, 2) for entry in x.tolist()]
        [0.5, 0.5]
        >>> round(optimizer.multipliers["total"].item(), 2)
        -1.0
    """

    kind = "equality"


class Inequality(Constraint):
    """Every entry of a quantity is within bounds. Without any, it is at most 0.

    Give the constraint to an optimizer, and call it with the quantity wherever you compute the
    loss. A call records and returns the value c: `quantity - at_most` or `at_least - quantity`, or
    both stacked in that order. The Lagrangian is f + λᵀc, with a multiplier λ ≥ 0 for each entry.
    On minibatches, the constraint is on the mean of the quantity over the data.

    You may assign to `at_most` and `at_least` at any time, and the optimizer's checkpoint holds
    them. The sides stay those that the constructor got; if it got none, one may come later.

    A call takes three keywords besides the arguments of `fn`:

    - `weight`: how many samples stand behind each entry. An entry of weight 0 is ignored.
    - `index`: which of the `size` entries the quantity holds.
    - `strict`: a measurement of the quantity without a gradient, such as a true error rate, that
      drives the multiplier in its place. In training, None after an earlier one means that there is
      no new measurement.

    Args:
        fn: computes the quantity from the arguments of a call. Without it the argument is the
            quantity. If it takes no arguments, the optimizer calls it if the closure does not.
        at_least: the lower bound: a number, or a tensor that broadcasts to the quantity's shape.
            With `size`, that is the shape of all its entries.
        at_most: the upper bound, likewise.
        name: the key in `multipliers` and in the logs (default: a unique one).
        size: the number of entries, when each batch sees only those that `index=` lists.
        price: the most that a unit of violation is worth, in the loss's units. λ never exceeds it,
            so a bound that would cost more stays violated. A number, or a tensor that broadcasts to
            the value's shape.
        multiplier: the first λ, as a number or such a tensor (default: 0).

    Example:
        >>> import torch
        >>> import torchsosp as sosp
        >>> x = torch.zeros(1, requires_grad=True)
        >>> cap = sosp.Inequality(at_most=1.0, name="cap")
        >>> def closure():
        ...     cap(x)
        ...     return (x - 3).square().sum()
        >>> optimizer = sosp.SCPD([x], [cap])
        >>> result = optimizer.solve(closure, progress=False)
        >>> round(x.item(), 2), round(optimizer.multipliers["cap"].item(), 2)
        (1.0, 4.0)
        >>> cap.at_most = 2.0
        >>> result = optimizer.solve(closure, progress=False)
        >>> round(x.item(), 2), round(optimizer.multipliers["cap"].item(), 2)
        (2.0, 2.0)
    """

    kind = "inequality"

    def __init__(
        self,
        fn: Callable[..., Tensor] | None = None,
        *,
        at_least: Bound = None,
        at_most: Bound = None,
        name: str | None = None,
        size: int | None = None,
        price: float | Tensor | None = None,
        multiplier: float | Tensor | None = None,
    ) -> None:
        super().__init__(fn, name=name, size=size, price=price, multiplier=multiplier)
        self._fixed_sides = self._fixed_sides or sides((at_least, at_most))
        self._store_limits(at_least, at_most)

    def _check_limits(self, at_least: Any, at_most: Any) -> None:
        """Any finite bounds will do."""

    def _signed_call(self, call: Call) -> Call:
        at_least, at_most = self._stored_limits
        if at_least is None and at_most is None:
            return call
        require_floating(call.value, self.name)
        # Half precision would round the bound.
        value = plain(call.value).to(torch.promote_types(call.value.dtype, torch.float32))
        limits = [self._for_batch(side, value, call.entries) for side in (0, 1)]
        strict = call.strict
        if strict is not None:
            strict = torch.as_tensor(plain(strict), dtype=value.dtype, device=value.device)
            strict = broadcast(strict, value.shape, "strict", self.name)
            strict = excesses(strict, strict, *limits)
        return Call(excesses(value, value, *limits), call.weight, call.entries, strict)

    def _for_batch(self, side: int, value: Tensor, entries: Any) -> Bound:
        """A tensor has a bound for each of all the rows, of which `index=` picks this batch's."""
        bound = self._stored_limits[side]
        if not isinstance(bound, Tensor):
            return bound
        if entries is None:
            return broadcast(bound, value.shape, SIDES[side], self.name)
        shape, rows = checked_index(self, entries, value)
        whole = broadcast(bound, shape, SIDES[side], self.name)
        return whole[rows.to(whole.device)].reshape(value.shape)


class Semidefinite(Constraint):
    """A symmetric matrix, or each of a batch in the last two dimensions, is positive semidefinite.

    The matrix X may be any smooth function of the parameters. Its multiplier Z is positive
    semidefinite too, and the Lagrangian is f − ⟨Z, X⟩. A call's `weight=` is as for `Inequality`,
    with one entry for each matrix. If the matrix is itself a parameter, the set
    `PositiveSemidefinite` keeps it so at every step.

    Args:
        fn: computes the matrix from the arguments of a call. Without it the argument is the matrix.
            If it takes no arguments, the optimizer calls it whenever the closure does not.
        name: the key in `multipliers` and in the logs (default: a unique one).

    Example:
        >>> import torch
        >>> import torchsosp as sosp
        >>> t = torch.tensor(5.0, requires_grad=True)
        >>> matrix = torch.tensor([[2.0, 1.0], [1.0, 2.0]])
        >>> above = sosp.Semidefinite(lambda: t * torch.eye(2) - matrix)
        >>> result = sosp.SCPD([t], [above]).solve(lambda: 1 * t, progress=False)
        >>> round(t.item(), 2)  # the largest eigenvalue
        3.0
    """

    kind = "semidefinite"

    def __init__(self, fn: Callable[..., Tensor] | None = None, *, name: str | None = None) -> None:
        super().__init__(fn, name=name)
