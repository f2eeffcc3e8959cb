"""Derivatives of the ordinary loop's graph with respect to this rank's rows."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from torchsosp.autodiff import graph
from torchsosp.autodiff.closures.caller import Output
from torchsosp.autodiff.distributed import processes
from torchsosp.autodiff.distributed.averaged import AveragedEvaluation, Part
from torchsosp.autodiff.distributed.sharded_parameters import ShardedParameters
from torchsosp.autodiff.evaluation import Counts, NoSecondDerivative, Product
from torchsosp.autodiff.live import extra_passes
from torchsosp.autodiff.live.frontier import Frontier
from torchsosp.autodiff.live.live_evaluation import LiveEvaluation
from torchsosp.autodiff.parameters import FlatParameters, Pieces
from torchsosp.constraints.layout import Layout
from torchsosp.linalg.shards import plain


class GatheredEvaluation(LiveEvaluation):
    """One rank's batch, as a function of the whole parameters."""

    def __init__(self, sharded: ShardedParameters, output: Output, counts: Counts) -> None:
        self.sharded = sharded
        pairs = zip(sharded.params, sharded.shapes, strict=True)
        outline = FlatParameters([p.new_empty(()).expand(s).requires_grad_() for p, s in pairs])
        super().__init__(outline, outline.stand_in(), output, counts)

    def reduced_gradient(self, multipliers: Tensor, loss_weight: float) -> Tensor:
        """This rank's rows of the mean over ranks. FSDP gathers one layer at a time for it."""
        loss, values = self._outputs
        # Even with a weight of 0 the loss takes part, so that all ranks visit the same layers.
        outputs, seeds = [loss], [torch.full_like(loss, loss_weight)]
        if values.requires_grad:
            outputs, seeds = [loss, values], [*seeds, multipliers[: len(values)]]
        sharded = self.sharded
        with sharded.wrappers().aside(gathered=False):
            torch.autograd.backward(outputs, seeds, retain_graph=True, inputs=sharded.leaves)
            return sharded.flatten(sharded.gradients())

    def frontier(self, compiled: bool) -> tuple[Frontier, str | None]:
        """A pass that stopped halfway would leave FSDP's hooks waiting, so none is made."""
        barred = extra_passes.barriers(graph.nodes(self._outputs), compiled)
        roots = [one.grad_fn for one in self._outputs if one.grad_fn is not None]
        nothing = Frontier(self._outputs, [], roots, False, 1.0, self._counts)
        nothing.of_weights = not barred
        return nothing, min(barred.values(), default=None)

    def _scale(self, multipliers: Tensor, loss_weight: float) -> float:
        return 1.0  # finding one takes passes whose number would differ between ranks

    def _backward(
        self,
        outputs: Pieces,
        seeds: Sequence[Tensor],
        inputs: Sequence[Tensor],
        create_graph: bool = False,
        retain_graph: bool = True,
    ) -> Pieces:
        """A weight is in the graph as FSDP's copy, and as itself if a constraint reads it."""
        if not self.sharded.has_products:
            raise NoSecondDerivative("the sharded model is too large to gather on each rank")
        wrappers = self.sharded.wrappers()
        with wrappers.aside(gathered=True):
            if inputs is not self._parameters.tensors:
                return super()._backward(outputs, seeds, inputs, create_graph, retain_graph)
            copies, leaves = wrappers.unsharded(), self.sharded.leaves
            found = super()._backward(outputs, seeds, leaves, create_graph, retain_graph)
        of_copies = iter(found[len(copies) :])
        indirect = [None if copy is None else next(of_copies) for copy in copies]
        with torch.set_grad_enabled(create_graph):
            pairs = zip(map(plain, found[: len(copies)]), indirect, strict=True)
            return [b if a is None else a if b is None else a + b for a, b in pairs]


class ShardedEvaluation(AveragedEvaluation):
    """The mean over ranks."""

    def __init__(self, own: GatheredEvaluation, layout: Layout, counts: Counts) -> None:
        super().__init__(own.point, [Part(lambda: own, 1)], layout, counts, live=True)
        self._own = own
        self._whole = AveragedEvaluation(own.point, self._parts, layout, counts, live=True)

    def _gradient(self, multipliers: Tensor, loss_weight: float) -> Tensor:
        own = self._own
        shares = multipliers * own.weight / self._divisor * processes.count()
        return self._agreed(own.reduced_gradient(shares, loss_weight))

    def _jvp(self, direction: Tensor) -> Tensor:
        return self._whole._jvp(self._own.sharded.whole(direction))

    def _hessian(
        self, multipliers: Tensor, loss_weight: float, stiffness: Product | None
    ) -> Product:
        product, sharded = (
            self._whole._hessian(multipliers, loss_weight, stiffness),
            self._own.sharded,
        )
        return lambda direction: self._agreed(sharded.own(product(sharded.whole(direction))))

    def _agreed(self, rows: Tensor) -> Tensor:
        """A NaN in any rank's rows must stop all ranks."""
        return rows.add_(self._own.sharded.shards.total(rows.sum()) * 0)
