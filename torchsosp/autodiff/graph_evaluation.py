"""Derivatives from the retained graph of one closure call."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cache, cached_property, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from torchsosp._state import rollback_on_error
from torchsosp.autodiff import graph, usage
from torchsosp.autodiff.closures.caller import Output
from torchsosp.autodiff.closures.differences import Differences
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
from torchsosp.autodiff.parameters import FlatParameters, real
from torchsosp.autodiff.residuals import (
    LOSS,
    Linearization,
    Rows,
    Term,
    has_rest,
    has_uncollected,
    weighted,
    weights_in,
)
from torchsosp.autodiff.row_block import RowBlock
from torchsosp.autodiff.sample_jacobian import SampleJacobian
from torchsosp.autodiff.switches import ignoring

Gradients = Sequence[Tensor | None]

# Batched backward passes hold about this many numbers for each activation.
_BATCH_NUMBERS = 2**20
# Under `vmap`, torch's backward pass of `cdist` gives every row the result of the first.
_WRONG_IN_BATCHES = ("CdistBackward",)
_FEW_ROWS = 32  # a backward pass for each of so many is worth no warning
_UNSUPPORTED = (
    "not implemented",
    "differentiate twice",
    "double backward",
    "sparse",
    "numpy()",
    "ill-defined",
)


class _Scaled(NamedTuple):
    residuals: Tensor
    scale: float
    held: float  # the part of `scale` that trial points must not change


class GraphEvaluation(Evaluation):
    def __init__(
        self,
        parameters: FlatParameters,
        point: Tensor,
        output: Output,
        differences: Differences,
        counts: Counts,
    ) -> None:
        with torch.enable_grad():
            readings = output.recording.joined()
        super().__init__(point, output.loss, output.closure_loss, readings, counts)
        self._parameters, self._differences = parameters, differences
        self._outputs = (output.loss, readings.values)
        self._recording = recording = output.recording
        self.sums, self.checks = recording.sums(), recording.checks
        if recording.terms:
            tensors = [term.residuals for term in recording.terms]
            tensors += [one.samples for one in recording.calls.values() if one.samples is not None]
            self.residual_count = sum(tensor.numel() for tensor in tensors)

    def errors(self) -> Tensor | None:
        if (node := usage.last_layer(loss := self._outputs[0])) is None:
            return None
        edge: Any = GradientEdge(node, 0)
        (found,) = self._backward([loss], [torch.ones_like(loss)], [edge])
        return None if found is None else real(found) * len(found)

    def has_uncollected_residuals(self) -> bool:
        return has_uncollected(self._outputs[0])

    def residuals(self) -> Rows:
        return self._residuals

    @cached_property
    def _residuals(self) -> Rows:
        def joined(parts: Iterable[Tensor]) -> Tensor:
            flat = (one.detach().reshape(-1).to(self._parameters.dtype) for one in parts)
            return torch.cat([self.values[:0], *flat])

        def rows(terms: Sequence[_Scaled]) -> Tensor:
            return joined(k * one.detach().to(self._parameters.dtype) for one, k, _ in terms)

        every = {LOSS: self._scaled, **self._samples}
        weights = {
            at: joined(held * weights_in(one).to(self._parameters.dtype) for one, _, held in terms)
            for at, terms in every.items()
        }
        return Rows(rows(self._scaled), {k: rows(x) for k, x in self._samples.items()}, weights)

    def linearized(
        self, parameters: FlatParameters, guesses: dict[str, int], random: Callable[[int], Tensor]
    ) -> Linearization:
        recording, slow = self._recording, False
        stacked, epsilon = partial(self._rows, batched=True), parameters.epsilon
        parameters.write(self.point)

        def jacobian(name: str, tensor: Tensor, per_sample: bool = True) -> RowBlock:
            nonlocal slow
            finder = SampleJacobian(tensor, parameters, stacked, epsilon)
            found, guess = finder.compute(guesses.get(name, 0), random(tensor.numel()))
            guesses[name] = guess or 0
            slow |= per_sample and guess is None and tensor.numel() > _FEW_ROWS
            return found

        def blocks(name: str, terms: Sequence[_Scaled]) -> list[RowBlock]:
            return [jacobian(f"{name} {n}", x).scaled(k) for n, (x, k, _) in enumerate(terms)]

        loss = blocks("term", self._scaled)
        samples = {at: blocks(f"constraint {at}", terms) for at, terms in self._samples.items()}
        entries = {}
        for block in recording.called_blocks():
            if block.position not in samples:
                with torch.enable_grad():
                    values = recording.readings[block.position].values.view(block.shape or (1,))
                entries[block.position] = jacobian(f"constraint {block.position}", values, False)
        return Linearization(loss, samples, entries, self._rest_gradient(), slow)

    @cached_property
    def _samples(self) -> dict[int, list[_Scaled]]:
        found = {
            at: self._misfit(at) if call.samples is None else [_Scaled(call.samples, 1.0, 1.0)]
            for at, call in sorted(self._recording.calls.items())
        }
        return {at: terms for at, terms in found.items() if terms}

    def _misfit(self, position: int) -> list[_Scaled]:
        """If this is one upper bound on mean squares: rows whose mean square changes as it does."""
        recording = self._recording
        value = recording.readings[position].values
        if value.numel() != 1 or not value.requires_grad or not recording.is_inequality(position):
            return []
        terms = weighted(value, recording.terms)
        if not terms or has_rest(value, [term for term, _ in terms], self._parameters.tensors):
            return []
        count = sum(term.residuals.numel() for term, _ in terms)
        scales = [(w.item() * count / term.residuals.numel()) ** 0.5 for term, w in terms]
        return [_Scaled(term.residuals, k, k) for (term, _), k in zip(terms, scales, strict=True)]

    @cached_property
    def _terms(self) -> list[tuple[Term, Tensor]]:
        return weighted(self._outputs[0], self._recording.terms)

    @property
    def _scaled(self) -> list[_Scaled]:
        """Each term's residuals, and the factor that makes it half their squares."""
        found = []
        for (_, residuals), weight in self._terms:
            scale = (2 * weight.item() / residuals.numel()) ** 0.5
            found.append(_Scaled(residuals, scale, 1.0 if weight.requires_grad else scale))
        return found

    def _rest_gradient(self) -> Tensor:
        loss, parameters = self._outputs[0], self._parameters
        terms = [term for term, _ in self._terms]
        if not has_rest(loss, terms, parameters.tensors):
            return parameters.zeros(parameters.size)
        outputs = [loss, *(term.mean_square for term in terms)]
        seeds = [torch.ones_like(loss), *(-weight.detach() for _, weight in self._terms)]
        return parameters.flatten(self._backward(outputs, seeds, parameters.tensors))

    def by_parameter(
        self,
        parameters: FlatParameters,
        multipliers: Tensor,
        only: Sequence[int] | None = None,
        last: bool = False,
    ) -> Gradients:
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
        exact = self._in_range(exact, scale)

        def approximate(direction: Tensor) -> Tensor:
            # The gradient of the second-order expansion of the penalty carries JᵀDJ.
            def gradient(at: Evaluation) -> Tensor:
                force = stiffness(at.values - self.values) if stiffness else 0.0
                return at._gradient(multipliers + force, loss_weight)

            return self._differences.derivative(self, gradient, direction)

        return lambda direction: self._twice(exact, direction, approximate)

    def _jacobian(self) -> Tensor:
        return self._rows(lambda y: self._gradient(y, 0.0), len(self.values), batched=True)

    def _dense_hessian(self, multipliers: Tensor, loss_weight: float) -> Tensor:
        product = self._hessian(multipliers, loss_weight, None)
        product(torch.zeros_like(self.point))  # builds the graph, or finds that there is none
        return self._rows(product, len(self.point), not self._differences.fallback.active)

    def _twice(
        self, exact: Product, direction: Tensor, approximate: Product | None = None
    ) -> Tensor:
        """`exact` needs double backward. `approximate` defaults to the change of the values."""
        if not self._by_differences:
            try:
                return exact(direction)
            except Exception as error:
                message = str(error).partition("\n")[0]
                if "vmap" in message or is_out_of_memory(error) or not self._lacks_it(error):
                    raise
                self._give_up(f"double backward failed ({message[:120]})")
        if approximate is not None:
            return approximate(direction)
        return self._differences.derivative(self, lambda at: at.values, direction)

    def _lacks_it(self, error: Exception) -> bool:
        """A custom function that was not written for double backward can fail in any way."""
        if isinstance(error, NoSecondDerivative | Warning):
            return False
        named = any(text in str(error).partition("\n")[0].lower() for text in _UNSUPPORTED)
        if isinstance(error, NotImplementedError) or (named and isinstance(error, RuntimeError)):
            return True
        return bool(graph.custom_functions(self._outputs))

    @property
    def _by_differences(self) -> bool:
        return self._differences.fallback.active

    def _give_up(self, reason: str) -> None:
        self._differences.give_up(reason)

    def _check_once(self) -> None:
        """A custom autograd function can give a wrong double backward without any error."""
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

    def _exact_jvp(self, direction: Tensor) -> Tensor:
        if self._segments is not None:
            with self._spared():
                return self._segments.changes(self._parameters.cast(direction))[1]
        probe, pulled_back = self._transposed_jacobian
        (product,) = self._backward(pulled_back, self._parameters.cast(direction), [probe])
        return torch.zeros_like(self.values) if product is None else product

    @cached_property
    def _transposed_jacobian(self) -> tuple[Tensor, Gradients]:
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
        def gradients() -> Gradients:
            seed = multipliers
            if stiffness is not None and len(self.values):
                # The added term is zero, and its derivative brings JᵀDJ into the same pass.
                with torch.enable_grad():
                    seed = multipliers + stiffness(values - self.values)
            return self._first_pass(seed, loss_weight, create_graph=True)

        return lambda direction: parameters.drain(
            list(self._backward(gradients(), parameters.cast(direction), parameters.tensors))
        )

    def _seeds(self, multipliers: Tensor, loss_weight: float) -> Gradients:
        loss, values = self._outputs
        own = torch.ones_like(loss) * loss_weight if loss_weight else None
        return own, multipliers[: len(values)] if len(values) else None

    def _first_pass(
        self,
        multipliers: Tensor,
        loss_weight: float,
        create_graph: bool = False,
        retain_graph: bool = True,
    ) -> Gradients:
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
        outputs: Gradients,
        seeds: Sequence[Tensor],
        inputs: Sequence[Tensor],
        create_graph: bool = False,
        retain_graph: bool = True,
    ) -> Gradients:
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

    def _rows(self, product: Product, count: int, batched: bool) -> Tensor:
        """The products with all unit vectors."""
        rows = self._batched_rows(product, count) if batched and count > 2 else None
        if rows is not None and self._reproduces(rows, product):
            return rows
        return torch.stack([product(self._units(i, 1, count)[0]) for i in range(count)])

    def _batched_rows(self, product: Product, count: int) -> Tensor | None:
        nodes = graph.nodes(self._outputs)
        batch = _BATCH_NUMBERS // max(graph.largest_activation(nodes), len(self.point))
        if batch <= 2 or any(node.name().startswith(_WRONG_IN_BATCHES) for node in nodes):
            return None
        self._parameters.write(self.point)
        try:
            with ignoring("There is a performance drop"):
                starts, mapped = range(0, count, batch), torch.vmap(product)
                return torch.cat([mapped(self._units(i, batch, count)) for i in starts])
        except RuntimeError:
            return None  # not every backward pass can be batched; a real fault comes up again

    def _reproduces(self, rows: Tensor, product: Product) -> bool:
        """A wrong batching rule raises no error, so one plain pass checks a mix of the rows."""
        mix = torch.arange(1, len(rows) + 1, device=rows.device).sin().to(rows.dtype)
        error = (mix @ rows - product(mix)).norm()
        return bool(error <= self._differences.epsilon() ** 0.5 * rows.norm())

    def _units(self, start: int, most: int, count: int) -> Tensor:
        rows = self.point.new_zeros(min(most, count - start), count)
        rows.diagonal(start).fill_(1)
        return rows


def _dense(gradients: Gradients) -> Gradients:
    return [g.to_dense() if g is not None and g.is_sparse else g for g in gradients]
