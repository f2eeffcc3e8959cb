"""Gradients and products with second derivatives, from the graph of one forward pass."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cache, cached_property, partial
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from torchsosp.autodiff import graph, usage
from torchsosp.autodiff.closures.caller import Output
from torchsosp.autodiff.evaluation import (
    Counts,
    Evaluation,
    NoSecondDerivative,
    Product,
    is_measuring,
    is_out_of_memory,
)
from torchsosp.autodiff.live import (
    attention,
    custom_functions,
    extra_passes,
    half_precision,
    lean,
    segments,
)
from torchsosp.autodiff.parameters import FlatParameters, Pieces, real
from torchsosp.autodiff.residuals import has_uncollected

_UNSUPPORTED = (
    "not implemented",
    "differentiate twice",
    "double backward",
    "sparse",
    "numpy()",
    "ill-defined",
)


class NoDoubleBackward(NoSecondDerivative):
    """An operation in the graph lacks one."""


class GraphEvaluation(Evaluation):
    def __init__(
        self, parameters: FlatParameters, point: Tensor, output: Output, counts: Counts
    ) -> None:
        with torch.enable_grad():
            readings = output.recording.joined()
        super().__init__(point, output.loss, output.closure_loss, readings, counts)
        self._parameters = parameters
        self._outputs = (output.loss, readings.values)
        self._recording = recording = output.recording
        self.sums, self.checks = recording.sums(), recording.checks

    def errors(self) -> Tensor | None:
        if (node := usage.last_layer(loss := self._outputs[0])) is None:
            return None
        edge: Any = GradientEdge(node, 0)
        (found,) = self._backward([loss], [torch.ones_like(loss)], [edge])
        return None if found is None else real(found) * len(found)

    def has_uncollected_residuals(self) -> bool:
        return has_uncollected(self._outputs[0])

    def by_parameter(
        self,
        parameters: FlatParameters,
        multipliers: Tensor,
        only: Sequence[int] | None = None,
        last: bool = False,
    ) -> Pieces:
        if only is None:
            pieces = self._first_pass(multipliers, 1.0, retain_graph=not last)
        else:
            # The joined values would send zeros back through every other constraint's graph.
            outputs, seeds = self._recording.separately(only, multipliers)
            pieces = _dense(self._backward(outputs, seeds, parameters.tensors))
        dtype = parameters.dtype
        return [p if p is None or p.dtype == dtype else real(p).to(dtype) for p in pieces]

    def _usage(self, parameters: FlatParameters) -> Tensor:
        work, looked_up, multiplied, heads, stacked = usage.of(self._outputs)
        uses: list[float] = []
        for tensors in parameters.aliases():
            ids = set(map(id, tensors))
            square = sum(heads.get(one, 0.0) for one in ids)
            uses += [bool(ids & looked_up), bool(ids & multiplied), square, bool(ids & stacked)]
        return torch.tensor([*work, *uses], dtype=parameters.dtype, device=parameters.device)

    def _gradient(self, multipliers: Tensor, loss_weight: float) -> Tensor:
        gradient, scale = self._scaled_gradient(multipliers, loss_weight)
        return gradient if scale == 1 else gradient.div_(scale)

    def _scaled_gradient(self, multipliers: Tensor, loss_weight: float) -> tuple[Tensor, float]:
        def run(scale: float) -> Tensor:
            seeds = multipliers if scale == 1 else scale * multipliers
            if self._segments is None:
                return self._parameters.flatten(self._first_pass(seeds, scale * loss_weight))
            with self._spared():
                return self._segments.gradient(self._seeds(seeds, scale * loss_weight))

        return half_precision.in_range(run, lambda one: [one]) if self._half else (run(1.0), 1.0)

    def _scale(self, multipliers: Tensor, loss_weight: float) -> float:
        """Of the seeds, so that the first pass of a product fits into float16."""
        return self._scaled_gradient(multipliers, loss_weight)[1] if self._half else 1.0

    def _in_range(self, product: Product, scale: float = 1.0) -> Product:
        """The same for its second pass. The `product` is too large by `scale`."""

        def scaled(direction: Tensor) -> Tensor:
            found, own = half_precision.in_range(lambda s: product(s * direction), lambda x: [x])
            return found / own / scale

        return scaled if self._half else product

    @cached_property
    def _nodes(self) -> list[Any]:
        return graph.in_order(one.grad_fn for one in self._outputs)

    @property
    def _half(self) -> bool:
        """Not for a sharded model, whose ranks must all make the same passes."""
        return is_measuring() and self._has_float16 and self._direct

    @cached_property
    def _has_float16(self) -> bool:
        return half_precision.is_used(self._nodes)

    @cached_property
    def _direct(self) -> bool:
        return not graph.leaves(self._nodes).isdisjoint(map(id, self._parameters.tensors))

    @cached_property
    def _single_use(self) -> str | None:
        return next(filter(None, map(extra_passes.single_use, self._nodes)), None)

    def _jvp(self, direction: Tensor) -> Tensor:
        self._check_once()
        exact = self._in_range(self._exact_jvp)
        return self._twice(exact, direction) if len(self.values) else self.values

    def _hessian(
        self, multipliers: Tensor, loss_weight: float, stiffness: Product | None
    ) -> Product:
        self._check_once()
        scale = self._scale(multipliers, loss_weight)
        scaled = None if stiffness is None else lambda change: scale * stiffness(change)
        exact = self._exact_hessian(scale * multipliers, scale * loss_weight, scaled)
        return partial(self._twice, self._in_range(exact, scale))

    @abstractmethod
    def _check_once(self) -> None:
        """A custom autograd function can give a wrong double backward without any error."""

    def _twice(self, product: Product, direction: Tensor) -> Tensor:
        try:
            return product(direction)
        except Exception as error:
            message = str(error).partition("\n")[0]
            if "vmap" in message or is_out_of_memory(error) or not self._lacks_it(error):
                raise
            raise NoDoubleBackward(f"double backward failed ({message[:120]})") from None

    def _lacks_it(self, error: Exception) -> bool:
        """A custom function that was not written for double backward can fail in any way."""
        if isinstance(error, NoSecondDerivative | Warning):
            return False
        named = any(text in str(error).partition("\n")[0].lower() for text in _UNSUPPORTED)
        if isinstance(error, NotImplementedError) or (named and isinstance(error, RuntimeError)):
            return True
        return bool(graph.custom_functions(self._outputs))

    def _exact_jvp(self, direction: Tensor) -> Tensor:
        if self._segments is not None:
            with self._spared():
                return self._segments.changes(self._parameters.cast(direction))[1]
        probe, pulled_back = self._transposed_jacobian
        (product,) = self._backward(pulled_back, self._parameters.cast(direction), [probe])
        return torch.zeros_like(self.values) if product is None else product

    @cached_property
    def _transposed_jacobian(self) -> tuple[Tensor, Pieces]:
        """Jᵀu is linear in u, so a backward pass through it gives products with J."""
        probe = torch.zeros_like(self.values, requires_grad=True)
        return probe, self._first_pass(probe, 0.0, create_graph=True)

    def _exact_hessian(
        self, multipliers: Tensor, loss_weight: float, stiffness: Product | None
    ) -> Product:
        parameters, values = self._parameters, self._outputs[1]
        if (pieces := self._segments) is not None:
            seeds = self._seeds(multipliers, loss_weight)

            def by_segments(direction: Tensor) -> Tensor:
                with self._spared():
                    return pieces.hessian(seeds, stiffness if len(values) else None, direction)

            return by_segments

        @cache
        def gradients() -> Pieces:
            seed = multipliers
            if stiffness is not None and len(self.values):
                # The added term is zero, and its derivative brings JᵀDJ into the same pass.
                with torch.enable_grad():
                    seed = multipliers + stiffness(values - self.values)
            return self._first_pass(seed, loss_weight, create_graph=True)

        return lambda direction: parameters.drain(
            list(self._backward(gradients(), parameters.cast(direction), parameters.tensors))
        )

    def _seeds(self, multipliers: Tensor, loss_weight: float) -> Pieces:
        loss, values = self._outputs
        own = torch.ones_like(loss) * loss_weight if loss_weight else None
        return own, multipliers[: len(values)] if len(values) else None

    def _first_pass(
        self,
        multipliers: Tensor,
        loss_weight: float,
        create_graph: bool = False,
        retain_graph: bool = True,
    ) -> Pieces:
        with torch.enable_grad():
            pairs = zip(self._outputs, self._seeds(multipliers, loss_weight), strict=True)
            seeded = [(output, seed) for output, seed in pairs if seed is not None]
            outputs, seeds = [one for one, _ in seeded], [seed for _, seed in seeded]
            params = self._parameters.tensors
            gradients = _dense(self._backward(outputs, seeds, params, create_graph, retain_graph))
        if loss_weight and all(gradient is None for gradient in gradients):
            raise ValueError(
                "Nothing in the closure depends on the optimizer's parameters. Pass the parameters "
                "of the model that the closure calls."
            )
        return gradients

    def _backward(
        self,
        outputs: Pieces,
        seeds: Sequence[Tensor],
        inputs: Sequence[Tensor],
        create_graph: bool = False,
        retain_graph: bool = True,
    ) -> Pieces:
        # An output without a graph is constant, as the gradient of a linear function is.
        live = [
            (output, seed)
            for output, seed in zip(outputs, seeds, strict=True)
            if output is not None and output.requires_grad
        ]
        if not live:
            return [None] * len(inputs)
        roots, cotangents = zip(*live, strict=True)
        with self._spared(create_graph):
            return torch.autograd.grad(
                roots, inputs, cotangents, retain_graph, create_graph, allow_unused=True
            )

    @contextmanager
    def _spared(self, create_graph: bool = False) -> Iterator[None]:
        """Around a backward pass. A measurement's must leave the graph as it was."""
        self._parameters.write(self.point)
        with ExitStack() as stack:
            if is_measuring():
                if self._single_use:
                    raise NoSecondDerivative(self._single_use)
                params = self._parameters.tensors
                stack.enter_context(custom_functions.on_copies(self._nodes, params))
                if create_graph:
                    stack.enter_context(lean.twice_differentiable(self._attention, True))
            yield

    @cached_property
    def _attention(self) -> list[Any]:
        """The nodes of its fused kernels."""
        attention.require_agreement(found := list(filter(attention.is_fused, self._nodes)))
        return found

    @property
    def _segments(self) -> segments.Segments | None:
        """A measurement takes few products, so it builds each one's graph anew to save memory."""
        return self._segmented if is_measuring() and self.has_products and self._direct else None

    @cached_property
    def _segmented(self) -> segments.Segments | None:
        if self._single_use:
            return None
        _ = self._attention  # which checks it
        return segments.of(self._outputs, self._nodes, self._parameters)


def _dense(gradients: Pieces) -> Pieces:
    return [g.to_dense() if g is not None and g.is_sparse else g for g in gradients]
