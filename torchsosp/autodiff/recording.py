"""Collects the constraint calls of one closure call into flat vectors."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsosp.autodiff.distributed import processes
from torchsosp.autodiff.parameters import FlatParameters
from torchsosp.autodiff.residuals import Term
from torchsosp.constraints.calls import Call
from torchsosp.constraints.checks import Check, run_checks
from torchsosp.constraints.layout import Block, Layout
from torchsosp.constraints.limited import broadcast, placed
from torchsosp.constraints.modules import Constraint, checked_index, require_floating
from torchsosp.constraints.pooling import Pool
from torchsosp.linalg.shards import plain
from torchsosp.linalg.symmetric import is_definite, symmetrized


class Readings(NamedTuple):
    """Flat over the constraints' entries, and 0 where the weight is 0."""

    values: Tensor  # with its graph
    strict: Tensor | None  # None if no call had strict=
    weight: Tensor

    @property
    def driving(self) -> Tensor:
        """The values that drive the multipliers."""
        return self.values if self.strict is None else self.strict


class Outside(Exception):
    """Stops a closure before it computes the loss at a point that is not strictly feasible."""


class Recording:
    """Hears the calls of one closure.

    Args:
        guarded: a constraint that does not hold strictly raises `Outside`.
        pool: for a minibatch step, whose rates are linearized.

    Attributes:
        entries: by position, those of a call with `index=`. Its `readings` have only these until
            they are `joined`.
    """

    def __init__(
        self,
        layout: Layout,
        parameters: FlatParameters,
        guarded: bool = False,
        default_weight: float = 1.0,
        pool: Pool | None = None,
    ) -> None:
        self._pool = pool
        self.entries: dict[int, Tensor] = {}
        self._sums: dict[int, Tensor] = {}
        self._guarded, self._default_weight = guarded, default_weight
        self._layout, self._parameters = layout, parameters
        self._positions = {id(c): i for i, c in enumerate(layout.constraints)}
        self.calls: dict[int, Call] = {}
        self.shapes: dict[int, tuple[int, ...]] = {}
        self.readings: dict[int, Readings] = {}
        self.checks: list[Check] = []  # a minibatch step runs them in its own wait
        self._urgent = pool is None or processes.active()
        self._spoiled: list[Tensor] = []
        self.terms: list[Term] = []  # the calls of `mean_square`
        self.repeated: list[str] = []  # called more than once before `constrain`
        self.unlisted: list[str] = []  # called before `constrain`, but given to no optimizer
        self.habits: list[str] = []  # warnings of what the closure does in vain
        self.edited = False  # whether it changed the weights
        self.without_graph: list[str] = []
        self.unconnected: list[str] = []  # with a graph that leads to none of the parameters

    def hear(self, constraint: Constraint, call: Call) -> None:
        name, position = constraint.name, self._positions.get(id(constraint))
        if position is None:
            raise ValueError(
                f"The closure called the constraint {name!r}, which this optimizer was not given. "
                "Add it to the list of constraints."
            )
        if position in self.readings:
            raise ValueError(
                f"Constraint {name!r} was called twice in one closure. Join the values into one "
                "tensor, or use two constraints."
            )
        require_floating(call.value, name)
        call = Call(*map(plain, call))
        self.checks += call.checks or ()
        if self._pool is not None and call.counter is not None:
            call, self._sums[position] = self._pool.linearized(position, call)
        self.calls[position] = call
        if not call.value.requires_grad and call.weight is None:
            self.without_graph.append(name)
        self.shapes[position], self.readings[position] = self._read(constraint, call)
        if self._guarded and not self._holds_strictly(position):
            self.spoiled()  # bad data would be the real cause
            raise Outside(name)

    def warnings(self) -> Iterator[str]:
        yield from self.habits
        for name in self.unlisted:
            yield (
                f"Constraint {name!r} was called, but no optimizer was given it, so it is not "
                "enforced. Add it to the list of constraints, or evaluate it under no_grad()."
            )
        for name in self.repeated:
            yield (
                f"Constraint {name!r} was called more than once before constrain(), and only the "
                "last call counts. Join the values into one tensor, or evaluate under no_grad()."
            )
        for name in self.without_graph:
            yield (
                f"Constraint {name!r} has no gradient, so no step can change it. Compute it from "
                "the parameters without detach(); pass a hard measurement as strict=."
            )
        for name in self.unconnected:
            yield (
                f"Constraint {name!r} does not depend on this optimizer's parameters, so no step "
                "can change it, unless a second backward pass carries its gradient on. After "
                "deepcopy, a lambda still reads the original model: use a module or "
                "functools.partial instead."
            )

    def _holds_strictly(self, position: int) -> bool:
        values, _, weight = self.readings[position]
        values, shape = values.detach(), self.shapes[position]
        if self._layout.constraints[position].kind != "semidefinite":
            return bool(((values < 0) | (weight == 0)).all())
        slack = -values.reshape(shape)
        definite = is_definite(slack, 4 * self._parameters.epsilon)
        return bool((definite | (weight.reshape(shape)[..., 0, 0] == 0)).all())

    def spoiled(self) -> list[Tensor]:
        """The raw values whose ignored entries hold NaN. Any wait for that runs all checks."""
        if self._urgent:
            run_checks(self.checks)
        return self._spoiled

    def sums(self) -> Tensor | None:
        """The rates' counts, if they are pooled."""
        if self._pool is None or not self._pool.size:
            return None
        return self._pool.joined(self._sums, self._parameters.zeros(0))

    def is_inequality(self, position: int) -> bool:
        return self._layout.constraints[position].kind == "inequality"

    def called_blocks(self) -> list[Block]:
        return [block for block in self._layout.blocks if block.position in self.readings]

    def separately(
        self, positions: Sequence[int], flat: Tensor
    ) -> tuple[list[Tensor], list[Tensor]]:
        """The values of those of these constraints that were called, and their parts of `flat`."""
        blocks = [block for block in self.called_blocks() if block.position in positions]
        return [self.readings[b.position].values for b in blocks], [flat[b.span] for b in blocks]

    def joined(self) -> Readings:
        """All the calls, in the layout's order."""
        self._layout.register(self.shapes)
        parts = []
        for block in self._layout.blocks:
            part = self.readings.get(block.position)
            if part is not None and block.position in self.entries:
                places, kept = self._layout.places(block, self.entries[block.position])
                part = self.readings[block.position] = _scattered(block, places, kept, part)
            if part is None:
                absent = self._parameters.zeros(block.span.stop - block.span.start)
                part = Readings(absent, None, absent)
            parts.append(part)
        self.entries = {}
        if len(parts) == 1:
            return parts[0]
        if not parts:
            return Readings(self._parameters.zeros(0), None, self._parameters.zeros(0))
        strict = None
        if any(part.strict is not None for part in parts):
            strict = torch.cat([p.values.detach() if p.strict is None else p.strict for p in parts])
        values, _, weights = zip(*parts, strict=True)
        return Readings(torch.cat(values), strict, torch.cat(weights))

    def _read(self, constraint: Constraint, call: Call) -> tuple[tuple[int, ...], Readings]:
        if constraint.kind == "semidefinite":
            self.checks.append(_symmetry(constraint, call.value, self._parameters.epsilon))
            self._urgent = True
            call = _as_upper_bound(call)
        value = call.value.to(self._parameters.device, self._parameters.dtype)
        strict = None if call.strict is None else _like(value, call.strict, "strict", constraint)
        given = self._default_weight if call.weight is None else call.weight
        # Without copies, a constraint on a parameter itself would follow it to trial points.
        if isinstance(given, int | float) and 0 < given < math.inf:
            value, weight = value.clone(), torch.full_like(value, given)
            strict = None if strict is None else strict.clone()
        else:
            weight = _like(value, given, "weight", constraint).clone()
            if weight.numel() and call.checks is None:
                self.checks.append(_weighing(constraint.name, value, weight, self._spoiled))
                self._urgent = True
            present, zero = weight > 0, value.new_zeros(())
            value = value.where(present, zero)
            strict = None if strict is None else strict.where(present, zero)
        # With two bounds, `index=` and `size=` refer to the quantity, below the stack.
        stacked = constraint._is_stacked
        one_side = value[0] if stacked else value
        shape = tuple(one_side.shape)
        if call.entries is not None:
            shape, rows = checked_index(constraint, call.entries, one_side)
            rows = torch.cat([rows, rows + shape[0]]) if stacked else rows
            width = math.prod(shape[1:])
            entries = rows[:, None] * width + torch.arange(width, device=rows.device)
            self.entries[self._positions[id(constraint)]] = entries.ravel()
        elif constraint.size not in (None, one_side.numel(), *shape[:1]):
            raise ValueError(
                f"Constraint {constraint.name!r} has size={constraint.size} but a value of shape "
                f"{shape}. Pass index= to say which entries these are."
            )
        vars(constraint)["_seen_shape"] = shape
        shape = (2, *shape) if stacked else shape
        flat_strict = None if strict is None else strict.reshape(-1)
        return shape, Readings(value.reshape(-1), flat_strict, weight.reshape(-1))


def _weighing(name: str, value: Tensor, weight: Tensor, spoiled: list[Tensor]) -> Check:
    def judge(least: float, most: float, total: float) -> None:
        if not (least >= 0 and most < math.inf):
            raise ValueError(
                f"weight= of constraint {name!r} is negative or not finite. Pass the number of "
                "samples behind each entry."
            )
        if least == 0 and not math.isfinite(total):
            spoiled.append(value)

    return Check([*weight.aminmax(), value.detach().sum()], judge)


def _symmetry(constraint: Constraint, matrix: Tensor, epsilon: float) -> Check:
    def judge(lopsided: float) -> None:
        if lopsided:
            raise ValueError(
                f"The matrix of Semidefinite {constraint.name!r} is not symmetric. If its "
                "symmetric part is what you mean, pass (X + X.mT) / 2."
            )

    if matrix.dim() < 2 or matrix.shape[-1] != matrix.shape[-2]:
        raise ValueError(
            f"Semidefinite {constraint.name!r} needs square matrices in the last two dimensions, "
            f"not shape {tuple(matrix.shape)}. For scalars use Inequality."
        )
    plain = matrix.detach()
    # Terms of size 1 may have cancelled, so a tiny matrix is allowed their rounding too.
    epsilon = max(epsilon, torch.finfo(matrix.dtype).eps)
    allowed = epsilon**0.5 * plain.abs().amax((-2, -1)) + 100 * epsilon
    return Check([((plain - plain.mT).abs().amax((-2, -1)) > allowed).any()], judge)


def _as_upper_bound(call: Call) -> Call:
    weight = None if call.weight is None else torch.as_tensor(call.weight)[..., None, None]
    strict = None if call.strict is None else -symmetrized(torch.as_tensor(call.strict))
    return Call(-symmetrized(call.value), weight, call.entries, strict)


def _like(value: Tensor, given: Any, keyword: str, constraint: Constraint) -> Tensor:
    given = placed(given, value)
    tensor = torch.as_tensor(given, dtype=value.dtype, device=value.device).detach()
    return broadcast(tensor, value.shape, keyword, constraint.name)


def _scattered(block: Block, places: Tensor, kept: Tensor, seen: Readings) -> Readings:
    """Put the readings in those places of the block. Repeats are averaged by weight."""
    shares = seen.weight * kept

    def total(part: Tensor) -> Tensor:
        return part.new_zeros(block.span.stop - block.span.start).index_add(0, places, part)

    weight = total(shares)
    divisor = torch.where(weight > 0, weight, 1)
    strict = None if seen.strict is None else total(seen.strict * shares) / divisor
    return Readings(total(seen.values * shares) / divisor, strict, weight)
