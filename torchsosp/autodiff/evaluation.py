"""The loss and constraints at one point, and products with their derivatives."""

from __future__ import annotations

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property

import torch
from torch import Tensor

from torchsosp._state import Stateful
from torchsosp.autodiff import graph
from torchsosp.autodiff.parameters import FlatParameters
from torchsosp.autodiff.recording import Readings
from torchsosp.errors import NonFiniteError

Product = Callable[[Tensor], Tensor]

# Batched backward passes hold about this many numbers for each activation.
_BATCH_NUMBERS = 2**20


class Counts(Stateful):
    def __init__(self) -> None:
        self.closure_calls = 0
        self.hessian_products = 0


class Evaluation(ABC):
    """With f the loss, c the constraint values and J their Jacobian, all at `point`.

    Attributes:
        loss: f, with any weight decay.
        closure_loss: what the closure returned.
        values: c, and 0 for entries that were not seen.
        strict: the values that drive the multipliers.
        weight: the samples behind each entry; 0 if it was not seen.
    """

    def __init__(
        self, point: Tensor, loss: Tensor, closure_loss: Tensor, readings: Readings, counts: Counts
    ) -> None:
        self.point = point
        self.loss = loss.detach().to(point.dtype, copy=True)
        self.closure_loss = closure_loss.detach().clone()
        self.values = readings.values.detach()
        self.strict = self.values if readings.strict is None else readings.strict
        self.weight = readings.weight
        self._counts = counts

    def gradient(self, multipliers: Tensor, loss_weight: float = 1.0) -> Tensor:
        """loss_weight ∇f + Jᵀ multipliers."""
        return _finite(self._gradient(multipliers, loss_weight), "gradient")

    def vjp(self, multipliers: Tensor) -> Tensor:
        return self.gradient(multipliers, 0.0)

    def jvp(self, direction: Tensor) -> Tensor:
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
        size = len(self.point)
        self._counts.hessian_products += size
        rows = self._rows(self._hessian(multipliers, loss_weight, None), size)
        return _finite((rows + rows.T) / 2, "Hessian")

    @cached_property
    def _dense_jacobian(self) -> Tensor:
        if not len(self.values):
            return self.point.new_zeros(0, len(self.point))
        return _finite(self._rows(lambda y: self._gradient(y, 0.0), len(self.values)), "Jacobian")

    def _rows(self, product: Product, count: int) -> Tensor:
        return torch.stack([product(self._units(i, i + 1, count)[0]) for i in range(count)])

    def _units(self, start: int, stop: int, size: int) -> Tensor:
        units = self.point.new_zeros(min(stop, size) - start, size)
        units.diagonal(start).fill_(1)
        return units

    @abstractmethod
    def _gradient(self, multipliers: Tensor, loss_weight: float) -> Tensor: ...

    @abstractmethod
    def _jvp(self, direction: Tensor) -> Tensor: ...

    @abstractmethod
    def _hessian(
        self, multipliers: Tensor, loss_weight: float, stiffness: Product | None
    ) -> Product: ...


class GraphEvaluation(Evaluation):
    """Differentiates the retained graph of one closure call."""

    def __init__(
        self,
        parameters: FlatParameters,
        point: Tensor,
        loss: Tensor,
        closure_loss: Tensor,
        readings: Readings,
        counts: Counts,
    ) -> None:
        super().__init__(point, loss, closure_loss, readings, counts)
        self._parameters = parameters
        self._outputs = (loss, readings.values)

    def _gradient(self, multipliers: Tensor, loss_weight: float) -> Tensor:
        return self._parameters.flatten(self._first_pass(multipliers, loss_weight))

    def _jvp(self, direction: Tensor) -> Tensor:
        probe, pulled_back = self._transposed_jacobian
        (product,) = self._backward(pulled_back, self._parameters.cast(direction), [probe])
        return torch.zeros_like(self.values) if product is None else product

    @cached_property
    def _transposed_jacobian(self) -> tuple[Tensor, Sequence[Tensor | None]]:
        """Jᵀu is linear in u, so a backward pass through it gives products with J."""
        probe = torch.zeros_like(self.values, requires_grad=True)
        return probe, self._first_pass(probe, 0.0, create_graph=True)

    def _hessian(
        self, multipliers: Tensor, loss_weight: float, stiffness: Product | None
    ) -> Product:
        parameters = self._parameters
        if stiffness is not None and len(self.values):
            # The added term is zero, and its derivative brings JᵀDJ into the same backward pass.
            with torch.enable_grad():
                multipliers = multipliers + stiffness(self._outputs[1] - self.values)
        gradients = self._first_pass(multipliers, loss_weight, create_graph=True)
        return lambda direction: parameters.flatten(
            self._backward(gradients, parameters.cast(direction), parameters.params)
        )

    def _first_pass(
        self, multipliers: Tensor, loss_weight: float, create_graph: bool = False
    ) -> Sequence[Tensor | None]:
        loss, values = self._outputs
        outputs = [loss if loss_weight else None, values if len(values) else None]
        with torch.enable_grad():
            seeds = [torch.full_like(loss, loss_weight), multipliers[: len(values)]]
        gradients = self._backward(outputs, seeds, self._parameters.params, create_graph)
        if loss_weight and all(gradient is None for gradient in gradients):
            raise ValueError(
                "Nothing in the closure depends on the optimizer's parameters. Pass the parameters "
                "of the model that the closure calls."
            )
        return gradients

    def _backward(
        self,
        outputs: Sequence[Tensor | None],
        seeds: Sequence[Tensor],
        inputs: Sequence[Tensor],
        create_graph: bool = False,
    ) -> Sequence[Tensor | None]:
        # An output without a graph is constant, as the gradient of a linear function is.
        live = [
            (output, seed)
            for output, seed in zip(outputs, seeds, strict=True)
            if output is not None and output.requires_grad
        ]
        if not live:
            return [None] * len(inputs)
        self._parameters.write(self.point)
        roots, cotangents = zip(*live, strict=True)
        return torch.autograd.grad(
            roots, inputs, cotangents, True, create_graph=create_graph, allow_unused=True
        )

    def _rows(self, product: Product, count: int) -> Tensor:
        batch = _BATCH_NUMBERS // max(graph.largest_activation(self._outputs), len(self.point))
        if min(batch, count) < 3:
            return super()._rows(product, count)
        self._parameters.write(self.point)
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "There is a performance drop")
                starts = range(0, count, batch)
                batched = torch.vmap(product)
                return torch.cat([batched(self._units(i, i + batch, count)) for i in starts])
        except RuntimeError:
            # Not every backward pass can be batched. A real fault comes up again here.
            return super()._rows(product, count)


def _finite(derivative: Tensor, what: str) -> Tensor:
    if not math.isfinite(derivative.sum()):
        raise NonFiniteError(
            f"The {what} is NaN or infinite although the loss and constraints are finite. Look "
            "for sqrt, log, a power or a norm at 0 (write x.square().sum(), not x.norm() ** 2), "
            "eigh or svd with repeated values, or a NaN in the unused branch of torch.where."
        )
    return derivative
