"""Evaluations in the ordinary loop, where the user runs the forward and the backward pass."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import NamedTuple, NoReturn

import torch
from torch import Tensor

from torchsosp import _private
from torchsosp.autodiff import graph
from torchsosp.autodiff.distributed import processes
from torchsosp.autodiff.evaluation import (
    Counts,
    Evaluation,
    NoSecondDerivative,
    Product,
    is_out_of_memory,
)
from torchsosp.autodiff.graph_evaluation import GraphEvaluation
from torchsosp.autodiff.live import extra_passes
from torchsosp.autodiff.live.frontier import Frontier
from torchsosp.autodiff.parameters import real
from torchsosp.autodiff.recording import Readings
from torchsosp.constraints.layout import Layout

_DETACHED = "the graph does not reach the weights in one backward pass"
_HALF_SCALE = 2.0**8  # most often fits the gradients of a mean loss into float16
_MISSING = 0.05  # of a gradient's square: more than bfloat16 rounds away
_KEPT = "point", "loss", "closure_loss", "values", "strict", "weight", "sums", "checks", "_counts"


class LiveEvaluation(GraphEvaluation):
    """The user's own graph. It cannot be built again, so differences are no way out."""

    _twice_differentiable = False

    def term(self, multipliers: Tensor) -> Tensor:
        """multipliersᵀc, with its graph if gradients are enabled."""
        values = self._outputs[1]
        size = values.shape[0]
        return values.dot(multipliers if multipliers.shape[0] == size else multipliers[:size])

    @property
    def called(self) -> frozenset[int]:
        """The positions of the constraints in this part of the batch."""
        return frozenset(self._recording.readings)

    def unnoticed(self) -> AbstractContextManager[None]:
        """Around the optimizer's own backward passes."""
        return extra_passes.unnoticed(self._nodes, self._parameters.tensors)

    def frontier(self, compiled: bool) -> tuple[Frontier, str | None]:
        """With the reason, if it stops short of the weights. `compiled` graphs may have to."""
        barred = extra_passes.barriers(self._nodes, compiled)
        leaves, readings = self._parameters.leaves, self._recording.readings.values()
        live = [self._outputs[0], *(one.values for one in readings if one.values.requires_grad)]
        detached = not (barred or all(graph.reaches(output, leaves) for output in live))
        reason = next(iter(barred.values()), _DETACHED if detached else None)
        scale = _HALF_SCALE if self._has_float16 else 1.0
        return Frontier(self._outputs, leaves, barred, detached, scale, self._counts), reason

    def _check_once(self) -> None:
        if self._twice_differentiable:
            return
        if reason := extra_passes.without_second_derivative(self._nodes):
            raise NoSecondDerivative(reason)
        names = graph.custom_functions(self._outputs)
        if names and not all(map(self._transposes, range(len(self._outputs)))):
            raise NoSecondDerivative(f"double backward through {', '.join(names)} is missing")
        self._twice_differentiable = True

    def _transposes(self, which: int) -> bool:
        """Whether an output's backward pass is differentiable, as a kernel's may silently not be.

        For its gradient g = Jᵀs, the transpose must give sᵀJg = |g|².
        """
        output, tensors = self._outputs[which], self._parameters.tensors
        if not (output.requires_grad and output.numel()):
            return True
        generator, whole = torch.Generator().manual_seed(0), self._segments is None
        seed = (torch.rand(output.shape, generator=generator, device="cpu") + 1).to(output)
        with torch.enable_grad():
            found = self._backward([output], [seed.requires_grad_()], tensors, whole)
            found = [g if g is None else g.to_dense() for g in found]
        pairs = zip(found, tensors, strict=True)
        direction = [torch.zeros_like(x) if g is None else g.detach() for g, x in pairs]
        try:
            if self._segments is None:
                (change,) = self._backward(found, direction, [seed])
            else:
                with self._spared():
                    change = self._segments.changes(direction)[which]
        except RuntimeError as error:
            if is_out_of_memory(error):
                raise
            return False
        square = _private.norms([real(one).float() for one in direction]).square().sum()
        transposed = 0 if change is None else (seed * change).sum()
        return not abs(transposed - square) > _MISSING * square


class Live(NamedTuple):
    own: LiveEvaluation
    shared: Evaluation  # over all processes

    def added(self, multipliers: Tensor) -> Tensor:
        """What makes this rank's loss a Lagrangian, once gradients are averaged over ranks."""
        if self.shared is not self.own:
            share = (self.own.weight / self.shared.weight).nan_to_num_(0.0)
            multipliers = multipliers * share * processes.count()
        with torch.enable_grad():
            return self.own.term(multipliers)


class Spent(Evaluation):
    """What is left of evaluations once their graphs are gone."""

    entries: Tensor | None = None  # those of the layout at the time

    @staticmethod
    def of(evaluation: Evaluation, layout: Layout) -> Spent:
        spent = Spent.__new__(Spent)  # the tensors are detached copies already
        vars(spent).update({name: getattr(evaluation, name) for name in _KEPT})
        spent.entries = layout.entries
        return spent

    @staticmethod
    def pooled(parts: Sequence[Spent], layout: Layout, point: Tensor) -> Spent:
        """The parts of one batch, each counted by its weight. The weight is their mean."""
        if len(parts) == 1 and parts[0].values.shape[0] == layout.size:
            parts[0].point = point
            return parts[0]
        found = [
            [layout.placed(x, p.entries) for x in (p.values, p.strict, p.weight)] for p in parts
        ]
        values, strict, total = found[0]
        measured = any(part.strict is not part.values for part in parts)
        for more_values, more_strict, weight in found[1:]:
            total = total + weight
            # Unlike a sum, this leaves a value that is the same in all parts exactly as it is.
            share = (weight / total).nan_to_num_(0.0)
            values, strict = values.lerp(more_values, share), strict.lerp(more_strict, share)
        loss = torch.stack([part.loss for part in parts]).mean()
        reported = torch.stack([part.closure_loss.reshape(()) for part in parts]).mean()
        readings = Readings(values, strict if measured else None, total / len(parts))
        whole = Spent(point, loss, reported, readings, Counts())
        whole.checks = [check for part in parts for check in part.checks]
        if sums := [part.sums for part in parts if part.sums is not None]:
            whole.sums = torch.stack(sums).sum(0)
        return whole

    def _gone(self, *_: object) -> NoReturn:
        raise RuntimeError("The graph of this evaluation has been freed.")

    def _gradient(self, multipliers: Tensor, loss_weight: float) -> Tensor:
        self._gone()

    def _jvp(self, direction: Tensor) -> Tensor:
        self._gone()

    def _hessian(
        self, multipliers: Tensor, loss_weight: float, stiffness: Product | None
    ) -> Product:
        self._gone()
