"""The residuals in the graph of one closure call, and their Jacobians."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchsosp.autodiff.evaluation import (
    Product,
)
from torchsosp.autodiff.parameters import FlatParameters, Pieces
from torchsosp.autodiff.recording import Recording
from torchsosp.autodiff.residuals import (
    LOSS,
    Linearization,
    Rows,
    Term,
    has_rest,
    weighted,
    weights_in,
)
from torchsosp.autodiff.row_block import RowBlock
from torchsosp.autodiff.sample_jacobian import SampleJacobian

Backward = Callable[[Pieces, Sequence[Tensor], Sequence[Tensor]], Pieces]  # outputs, seeds, inputs

_FEW_ROWS = 32  # a backward pass for each of so many is worth no warning


class _Scaled(NamedTuple):
    residuals: Tensor
    scale: float
    held: float  # the part of `scale` that trial points must not change


class ResidualGraph:
    def __init__(self, loss: Tensor, recording: Recording, parameters: FlatParameters) -> None:
        self._loss, self._recording, self._parameters = loss, recording, parameters

    @cached_property
    def rows(self) -> Rows:
        def joined(parts: Iterable[Tensor]) -> Tensor:
            flat = (one.detach().reshape(-1).to(self._parameters.dtype) for one in parts)
            return torch.cat([self._parameters.zeros(0), *flat])

        def rows(terms: Sequence[_Scaled]) -> Tensor:
            return joined(k * one.detach().to(self._parameters.dtype) for one, k, _ in terms)

        every = {LOSS: self._scaled, **self._samples}
        weights = {
            at: joined(held * weights_in(one).to(self._parameters.dtype) for one, _, held in terms)
            for at, terms in every.items()
        }
        return Rows(rows(self._scaled), {k: rows(x) for k, x in self._samples.items()}, weights)

    def linearized(
        self,
        parameters: FlatParameters,
        guesses: dict[str, int],
        random: Callable[[int], Tensor],
        stacked: Callable[[Product, int], Tensor],
        backward: Backward,
    ) -> Linearization:
        """As for an `Evaluation`. `stacked` gives a map's products with all unit vectors."""
        recording, epsilon, slow = self._recording, parameters.epsilon, False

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
        return Linearization(loss, samples, entries, self._rest_gradient(backward), slow)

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
        return weighted(self._loss, self._recording.terms)

    @property
    def _scaled(self) -> list[_Scaled]:
        """Each term's residuals, and the factor that makes it half their squares."""
        found = []
        for (_, residuals), weight in self._terms:
            scale = (2 * weight.item() / residuals.numel()) ** 0.5
            found.append(_Scaled(residuals, scale, 1.0 if weight.requires_grad else scale))
        return found

    def _rest_gradient(self, backward: Backward) -> Tensor:
        loss, parameters = self._loss, self._parameters
        terms = [term for term, _ in self._terms]
        if not has_rest(loss, terms, parameters.tensors):
            return parameters.zeros(parameters.size)
        outputs = [loss, *(term.mean_square for term in terms)]
        seeds = [torch.ones_like(loss), *(-weight.detach() for _, weight in self._terms)]
        return parameters.flatten(backward(outputs, seeds, parameters.tensors))
