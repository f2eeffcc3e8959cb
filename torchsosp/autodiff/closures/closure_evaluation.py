"""The evaluation of one closure call. A closure can be called again, at other points too."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torchsosp._state import rollback_on_error
from torchsosp.autodiff import graph
from torchsosp.autodiff.closures.caller import Output
from torchsosp.autodiff.closures.dense_rows import DenseRows
from torchsosp.autodiff.closures.differences import Differences
from torchsosp.autodiff.closures.residual_graph import ResidualGraph
from torchsosp.autodiff.evaluation import (
    Counts,
    Evaluation,
    Product,
)
from torchsosp.autodiff.graph_evaluation import GraphEvaluation, NoDoubleBackward
from torchsosp.autodiff.live import (
    extra_passes,
)
from torchsosp.autodiff.parameters import FlatParameters
from torchsosp.autodiff.residuals import (
    Linearization,
    Rows,
)


class ClosureEvaluation(GraphEvaluation):
    """Where double backward is missing or wrong, differences take its place."""

    def __init__(
        self,
        parameters: FlatParameters,
        point: Tensor,
        output: Output,
        differences: Differences,
        counts: Counts,
    ) -> None:
        super().__init__(parameters, point, output, counts)
        self._differences, recording = differences, output.recording
        self._residuals = ResidualGraph(output.loss, recording, parameters)
        if recording.terms:
            tensors = [term.residuals for term in recording.terms]
            tensors += [one.samples for one in recording.calls.values() if one.samples is not None]
            self.residual_count = sum(tensor.numel() for tensor in tensors)

    def residuals(self) -> Rows:
        return self._residuals.rows

    def linearized(
        self, parameters: FlatParameters, guesses: dict[str, int], random: Callable[[int], Tensor]
    ) -> Linearization:
        parameters.write(self.point)
        return self._residuals.linearized(parameters, guesses, random, self._rows, self._backward)

    def _jvp(self, direction: Tensor) -> Tensor:
        self._check_once()
        if not len(self.values):
            return self.values
        return self._either(super()._jvp, lambda at: at.values, direction)

    def _hessian(
        self, multipliers: Tensor, loss_weight: float, stiffness: Product | None
    ) -> Product:
        # The gradient of the second-order expansion of the penalty carries JᵀDJ.
        def gradient(at: Evaluation) -> Tensor:
            force = stiffness(at.values - self.values) if stiffness else 0.0
            return at._gradient(multipliers + force, loss_weight)

        exact = super()._hessian(multipliers, loss_weight, stiffness)
        return partial(self._either, exact, gradient)

    def _either(
        self, exact: Product, quantity: Callable[[Evaluation], Tensor], direction: Tensor
    ) -> Tensor:
        """The derivative of `quantity` along `direction`: `exact`, or else by differences."""
        if not self._differences.fallback.active:
            try:
                return exact(direction)
            except NoDoubleBackward as error:
                self._differences.give_up(str(error))
        return self._differences.derivative(self, quantity, direction)

    def _jacobian(self) -> Tensor:
        return self._rows(lambda y: self._gradient(y, 0.0), len(self.values))

    def _dense_hessian(self, multipliers: Tensor, loss_weight: float) -> Tensor:
        product = self._hessian(multipliers, loss_weight, None)
        product(torch.zeros_like(self.point))  # builds the graph, or finds that there is none
        return self._rows(product, len(self.point), not self._differences.fallback.active)

    def _rows(self, product: Product, count: int, batched: bool = True) -> Tensor:
        self._parameters.write(self.point)  # which cannot be done under `vmap`
        rows = DenseRows(self._outputs, self.point, self._differences.epsilon)
        return rows(product, count, batched)

    def _check_once(self) -> None:
        if not (fallback := self._differences.fallback).checked:
            with rollback_on_error(fallback):
                fallback.checked = True
                self._check()

    def _check(self) -> None:
        differences = self._differences
        if reason := extra_passes.without_second_derivative(graph.nodes(self._outputs)):
            return differences.give_up(reason)
        names = graph.custom_functions(self._outputs)
        if not names:
            return
        generator = torch.Generator(self.point.device).manual_seed(0)
        direction, y = (
            torch.empty_like(v).normal_(generator=generator) for v in (self.point, self.values)
        )
        direction = differences.tangent(direction)
        # One by one, so that a large term cannot hide a wrong small one.
        checks: list[tuple[Product, Callable[[Evaluation], Tensor]]] = [
            (self._hessian(0 * y, 1.0, None), lambda at: at._gradient(0 * y, 1.0)),
            (self._hessian(y, 0.0, None), lambda at: at._gradient(y, 0.0)),
            (self._jvp, lambda at: at.values),
        ]
        for product, quantity in checks if len(y) else checks[:1]:
            exact = product(direction)
            if not differences.fallback.active and differences.disagree(
                self, quantity, direction, exact
            ):
                differences.give_up(f"double backward through {', '.join(names)} is wrong")
