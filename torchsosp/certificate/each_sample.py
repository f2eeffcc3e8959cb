"""An `EverySample` on a fixed closure, as one smooth constraint for each sample.

Its own value, a maximum or a norm over the batch, has a kink just where it binds.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchsosp.autodiff.closures.caller import chunks_of
from torchsosp.autodiff.distributed import processes
from torchsosp.autodiff.problem import Problem
from torchsosp.certificate.report import Certificate
from torchsosp.constraints.calls import Call, translating
from torchsosp.constraints.every_sample import EverySample
from torchsosp.constraints.modules import Constraint, Equality, Inequality

_MOST_ENTRIES = 4096  # beyond so many, their Jacobian costs more than the kink does

Translate = Callable[[int, Constraint, Call], tuple[Constraint, Call]]


class _Chunk:
    def __init__(self, closure: Callable[[], Any], slot: int, translate: Translate) -> None:
        self._closure, self._slot, self._translate = closure, slot, translate
        self.func = getattr(closure, "func", closure)  # by which the `Caller` knows it

    def __call__(self) -> Any:
        with translating(lambda constraint, call: self._translate(self._slot, constraint, call)):
            return self._closure()


class EachSample:
    """Calls the closure once, to count the samples. It is true if any constraint was replaced.

    Attributes:
        problem, closure: with the replacements, which keep their names.
    """

    def __init__(self, problem: Problem, closure: Any, wanted: bool = True) -> None:
        self._original, self._chunks = problem, closure
        self.problem, self.closure = problem, closure
        self._counts: dict[Constraint, dict[int, int]] = {}
        self._twins: dict[Constraint, Constraint] = {}
        # Ranks have samples of their own, and a price is that of the pooled value.
        if wanted and not (processes.active() or problem.strictly_feasible):
            constraints = problem.layout.constraints
            own = (one for one in constraints if isinstance(one, EverySample) and one.price is None)
            self._counts = {constraint: {} for constraint in own}
        if self._counts:
            counting = self._heard_by(self._count)
            with problem.using(counting, keep_effects=False, observing=True) as point:
                # The closure may be undefined outside the sets, which the first step will enter.
                problem.evaluate(problem.region.entered(point))
            self._replace()

    def __bool__(self) -> bool:
        return bool(self._twins)

    def spread(self, multipliers: Tensor) -> Tensor:
        """For `problem`. The samples' own begin at 0."""
        layout = self._original.layout
        named = layout.named(layout.pad_multipliers(multipliers))
        zeros = self.problem.layout.named(multipliers[:0])
        replaced = {twin.name: zeros[twin.name] for twin in self._twins.values()}
        return self.problem.layout.flat(zeros | named | replaced, multipliers)

    def gathered(self, multipliers: Tensor) -> Tensor:
        """For the original problem, which also takes over the counts."""
        original, state = self._original, self.problem.state_dict()
        layout = self.problem.layout
        original.layout.register(
            {b.position: b.shape for b in layout.blocks if self._is_kept(b.position)}
        )
        original.load_state_dict(state | self._own_state(original), torch.clone)
        return original.layout.flat(self._pooled(layout.named(multipliers)), multipliers)

    def certificate(self, found: Certificate) -> Certificate:
        return replace(found, multipliers=self._pooled(found.multipliers))

    def _pooled(self, multipliers: dict[str, Tensor]) -> dict[str, Tensor]:
        """The multiplier of a maximum, or of a root mean square."""
        pooled = dict(multipliers)
        for twin in self._twins.values():
            if (own := multipliers.get(twin.name)) is not None:
                norm = torch.linalg.vector_norm(own, dim=0) * math.sqrt(len(own))
                pooled[twin.name] = norm if twin.kind == "equality" else own.sum(0)
        return pooled

    def _is_kept(self, position: int) -> bool:
        return self._original.layout.constraints[position] not in self._twins

    def _replace(self) -> None:
        original, shapes = self._original, {}
        for block in original.layout.blocks:
            constraint = original.layout.constraints[block.position]
            shapes[block.position] = block.shape
            count = sum(self._counts.get(constraint, {}).values())
            if 0 < count * math.prod(block.shape) <= _MOST_ENTRIES:
                kind = Equality if getattr(constraint, "equal", False) else Inequality
                size = count if len(self._counts[constraint]) > 1 else None
                self._twins[constraint] = kind(name=constraint.name, size=size)
                shapes[block.position] = count, *block.shape
        if self._twins:
            twins: dict[Any, Constraint] = self._twins
            restrictions = [twins.get(one, one) for one in original.restrictions]
            self.problem = Problem(original.parameters, restrictions, original.seed)
            state = original.state_dict() | self._own_state(self.problem)
            self.problem.load_state_dict(state, torch.clone)
            self.problem.layout.register(shapes)
            self.closure = self._heard_by(self._translate)

    @staticmethod
    def _own_state(problem: Problem) -> dict[str, Any]:
        return {"layout": problem.layout.state_dict()}

    def _heard_by(self, translate: Translate) -> list[tuple[_Chunk, float]]:
        chunks = chunks_of(self._chunks)
        return [(_Chunk(one.closure, one.slot, translate), one.weight) for one in chunks]

    def _count(self, slot: int, constraint: Constraint, call: Call) -> tuple[Constraint, Call]:
        if constraint in self._counts and call.samples is not None:
            self._counts[constraint][slot] = len(call.samples)
        return constraint, call

    def _translate(self, slot: int, constraint: Constraint, call: Call) -> tuple[Constraint, Call]:
        if (twin := self._twins.get(constraint)) is None:
            return constraint, call
        counts, values, weight = self._counts[constraint], call.samples, None
        count, first = counts.get(slot, 0), sum(n for at, n in counts.items() if at < slot)
        if len(values) != count:  # a mask depends on the model, so only the pooled value is left
            values = call.value.expand(count, *call.value.shape)
            weight = torch.zeros_like(values)
            weight[:1] = bool(len(call.samples))
        entries = None if twin.size is None else torch.arange(first, first + count)
        return twin, Call(values, weight, entries, checks=call.checks)
