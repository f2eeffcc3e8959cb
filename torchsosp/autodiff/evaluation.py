"""The loss and constraints at one point, and products with their derivatives."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchsosp._state import Stateful, declare
from torchsosp.autodiff.parameters import FlatParameters
from torchsosp.autodiff.recording import Readings
from torchsosp.autodiff.residuals import Linearization, Rows
from torchsosp.autodiff.usage import Use, Work
from torchsosp.constraints.checks import Check, run_checks
from torchsosp.constraints.layout import Layout
from torchsosp.errors import NonFiniteError

Product = Callable[[Tensor], Tensor]


class NoSecondDerivative(RuntimeError):
    """A graph that cannot be built again has no double backward. The argument says why."""


class Depth(IntEnum):
    """What a minibatch step's measurement may ask of its batch. Each includes those before it."""

    SLOPES = 0  # only what its `Slopes` give
    GRADIENTS = 1
    PRODUCTS = 2


_depth: ContextVar[Depth | None] = ContextVar("depth", default=None)


@contextmanager
def measuring(depth: Depth) -> Iterator[None]:
    """Inside, derivatives spare the graph and the memory, as the step's own pass is yet to come.

    It holds for all evaluations, as a batch's may be made of others.
    """
    token = _depth.set(depth)
    try:
        yield
    finally:
        _depth.reset(token)


def is_measuring() -> bool:
    return _depth.get() is not None


def is_out_of_memory(error: BaseException) -> bool:
    """Only some devices have a class for it."""
    text = str(error).lower()
    named = "out of memory" in text or "allocate memory" in text
    return named or isinstance(error, MemoryError | torch.cuda.OutOfMemoryError)


class Counts(Stateful):
    _saved = declare("closure_calls hessian_products gradients jacobian_products")

    def __init__(self) -> None:
        self.closure_calls = 0
        self.hessian_products = 0
        self.gradients = self.jacobian_products = 0


class Pull(NamedTuple):
    """A constraint's gradient n against the loss's gradient f."""

    length: float  # |n|
    force: float  # of the loss on the coordinates that n pulls on: Σ |f n| / |n|
    opposed: float  # the part of that against the constraint: -Σ f n / |n|, or 0
    slope: float  # |f|


class Slopes(ABC):
    """Sizes of first derivatives, from which the multipliers get their units.

    Attributes:
        of_weights: whether they are by the weights, and not by some activations.
    """

    of_weights = True

    @abstractmethod
    def along(self, weights: Tensor) -> Pull:
        """For n = Jᵀ weights."""

    def release(self) -> None:
        """Free the loss's gradient, which a subclass may have cached."""
        vars(self).pop("_loss_gradient", None)


class WeightSlopes(Slopes):
    def __init__(self, evaluation: Evaluation, parameters: FlatParameters) -> None:
        self._at, self._shards = evaluation, parameters.shards

    def along(self, weights: Tensor) -> Pull:
        slope, normal = self._loss_gradient, self._at.vjp(weights)
        length = self._shards.length(normal)
        products = normal.div_(length or 1.0).mul_(slope)
        signed, force = self._shards.total(
            torch.stack([products.sum(), products.abs_().sum()])
        ).tolist()
        return Pull(length, force, max(0.0, -signed), self._shards.length(slope))

    @cached_property
    def _loss_gradient(self) -> Tensor:
        return self._at.gradient(torch.zeros_like(self._at.values))


class Evaluation(ABC):
    """With f the loss, c the constraint values and J their Jacobian, all at `point`.

    Attributes:
        loss: f, with any weight decay.
        closure_loss: what the closure returned.
        values: c, and 0 for entries that were not seen.
        strict: the values that drive the multipliers.
        weight: the samples behind each entry; 0 if it was not seen.
        residual_count: those of `mean_square` and `EverySample`; 0 without a `mean_square`.
        sums: the counts behind the rates, in a minibatch step that has any.
    """

    residual_count = 0
    sums: Tensor | None = None

    def __init__(
        self, point: Tensor, loss: Tensor, closure_loss: Tensor, readings: Readings, counts: Counts
    ) -> None:
        self.point = point
        self.loss = loss.detach().to(point.dtype, copy=True)
        self.closure_loss = closure_loss.detach().clone()
        self.values = readings.values.detach()
        self.strict = self.values if readings.strict is None else readings.strict
        self.weight = readings.weight
        self.checks: list[Check] = []  # of the batch's data, which have yet to run
        self._counts = counts

    @property
    def has_gradients(self) -> bool:
        """Whether backward passes to the weights are allowed, besides the step's own."""
        return _depth.get() != Depth.SLOPES

    @property
    def has_products(self) -> bool:
        """Whether there is more than `gradient` and `vjp`."""
        return _depth.get() in (None, Depth.PRODUCTS)

    @property
    def readings(self) -> Readings:
        return Readings(
            self.values, None if self.strict is self.values else self.strict, self.weight
        )

    def gradient(self, multipliers: Tensor, loss_weight: float = 1.0) -> Tensor:
        """loss_weight ∇f + Jᵀ multipliers."""
        self._counts.gradients += 1
        return _finite(self._gradient(multipliers, loss_weight), "gradient")

    @cached_property
    def loss_gradient(self) -> Tensor:
        """∇f. It is kept, so do not change it in place."""
        return self.gradient(0 * self.values)

    def by_parameter(
        self,
        parameters: FlatParameters,
        multipliers: Tensor,
        only: Sequence[int] | None = None,
        last: bool = False,
    ) -> Sequence[Tensor | None]:
        """The Lagrangian's gradient, uncopied where that is possible, and not checked for NaN.

        Args:
            only: leave out the loss. The multipliers are 0 but for constraints at these positions.
            last: no other derivative follows, so the graph may be freed.
        """
        return parameters.split(self._gradient(multipliers, float(only is None)))

    def vjp(self, multipliers: Tensor) -> Tensor:
        return self.gradient(multipliers, 0.0)

    def jvp(self, direction: Tensor) -> Tensor:
        self._counts.jacobian_products += 1
        return _finite(self._jvp(direction), "Jacobian product")

    def jacobian(self) -> Tensor:
        return self._dense_jacobian

    def hessian(
        self, multipliers: Tensor, loss_weight: float = 1.0, stiffness: Product | None = None
    ) -> Product:
        """Products with ∇²(loss_weight f + multipliersᵀc) + JᵀDJ.

        D is `stiffness`: symmetric, linear and made of torch operations.
        """
        product = self._hessian(multipliers, loss_weight, stiffness)

        def counted(direction: Tensor) -> Tensor:
            self._counts.hessian_products += 1
            return _finite(product(direction), "Hessian product")

        return counted

    def dense_hessian(self, multipliers: Tensor, loss_weight: float = 1.0) -> Tensor:
        self._counts.hessian_products += len(self.point)
        rows = self._dense_hessian(multipliers, loss_weight)
        return _finite((rows + rows.T) / 2, "Hessian")

    def errors(self) -> Tensor | None:
        """The loss's gradient by the last layer's outputs, with the samples first, if any."""
        return None

    def has_uncollected_residuals(self) -> bool:
        """Whether this rank's loss has a `mean_square` from the user's own forward pass."""
        return False

    def residuals(self) -> Rows:
        raise NotImplementedError("only if there is a `residual_count`")

    def linearized(
        self, parameters: FlatParameters, guesses: dict[str, int], random: Callable[[int], Tensor]
    ) -> Linearization:
        """`guesses` remembers how each Jacobian was found, and `random` draws the probes.

        Raises `TooLargeError`, on all ranks alike.
        """
        raise NotImplementedError("only if there is a `residual_count`")

    def usage(self, parameters: FlatParameters) -> tuple[Work, list[Use]]:
        """The operations of a forward and backward pass, and what each parameter is used as.

        Chunks and ranks are summed, so that the answer is that of the whole batch.
        """
        total, half, *uses = self._usage(parameters).tolist()
        return Work(total, half), [
            Use(
                table=bool(looked_up) and not multiplied,
                features=0 if looked_up else (square / (multiplied or 1)) ** 0.5,
                stacked=bool(stacked),
            )
            for looked_up, multiplied, square, stacked in zip(*[iter(uses)] * 4, strict=True)
        ]

    def _usage(self, parameters: FlatParameters) -> Tensor:
        """A `Work`, and then for each parameter its four entries in a `Usage`."""
        return parameters.zeros(2 + 4 * len(parameters.shapes))

    def require_finite(self, layout: Layout) -> None:
        run_checks(self.checks)
        both = self.values if self.strict is self.values else self.values + self.strict
        if math.isfinite(self.loss.item() + both.sum().item()):
            return
        named = layout.named(both)
        culprits = [f"constraint {k!r}" for k, v in named.items() if not math.isfinite(v.sum())]
        if not math.isfinite(self.loss) or not culprits:
            culprits.insert(0, "the loss")
        raise NonFiniteError(
            f"NaN or infinity in {' and '.join(culprits)} at the current parameters. Check this "
            "batch's data; for a group that is missing from it, pass weight=0."
        )

    @cached_property
    def _dense_jacobian(self) -> Tensor:
        if not len(self.values):
            return self.point.new_zeros(0, len(self.point))
        return _finite(self._jacobian(), "Jacobian")

    def _jacobian(self) -> Tensor:
        raise NotImplementedError("only for a closure")

    def _dense_hessian(self, multipliers: Tensor, loss_weight: float) -> Tensor:
        raise NotImplementedError("only for a closure")

    @abstractmethod
    def _gradient(self, multipliers: Tensor, loss_weight: float) -> Tensor: ...

    @abstractmethod
    def _jvp(self, direction: Tensor) -> Tensor: ...

    @abstractmethod
    def _hessian(
        self, multipliers: Tensor, loss_weight: float, stiffness: Product | None
    ) -> Product: ...


def _finite(derivative: Tensor, what: str) -> Tensor:
    require_finite_derivative(float(derivative.sum()), what)
    return derivative


def require_finite_derivative(total: float, what: str) -> None:
    if not math.isfinite(total):
        raise NonFiniteError(
            f"The {what} is NaN or infinite although the loss and constraints are finite. Look "
            "for sqrt, log, a power or a norm at 0 (write x.square().sum(), not x.norm() ** 2), "
            "eigh or svd with repeated values, or a NaN in the unused branch of torch.where."
        )
