"""A step's figures, computed when first read, so that a step need not wait for the device."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property, partial

from torchsosp.autodiff.evaluation import Evaluation
from torchsosp.autodiff.problem import Problem


class Stats(Mapping[str, float]):
    def __init__(
        self,
        step: int,
        problem: Problem,
        evaluation: Evaluation,
        figures: Callable[[], Mapping[str, float]],
    ) -> None:
        counts = problem.counts
        self._step, self._layout, self._own_figures = step, problem.layout, figures
        self._loss, self._values = evaluation.closure_loss.clone(), evaluation.strict
        self._weight = evaluation.weight
        self._limits = [constraint._called_limits for constraint in problem.layout.constraints]
        if problem.layout.indexed_spans:  # the layout and the state are about to be widened
            self._layout, self._own_figures = copy.copy(problem.layout), partial(dict, figures())
        self._counts = {
            "closure_calls": counts.closure_calls,
            "hessian_products": counts.hessian_products,
        }

    def __getitem__(self, key: str) -> float:
        return self._figures[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._figures)

    def __len__(self) -> int:
        return len(self._figures)

    @cached_property
    def _figures(self) -> dict[str, float]:
        values, weight = map(self._layout.pad, (self._values, self._weight))
        violations = self._layout.violations(values)
        nearest = self._layout.nearest(values, weight, self._limits)
        return {
            "step": self._step,
            "loss": float(self._loss),
            "violation": max(violations.values(), default=0.0),
            **{f"violation/{name}": value for name, value in violations.items()},
            **{f"value/{name}": value for name, value in nearest.items()},
            **self._own_figures(),
            **self._counts,
        }
