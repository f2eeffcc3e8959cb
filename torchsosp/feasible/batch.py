"""One call: check the functions, solve the samples that can be, and give those a graph."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from torchsosp.feasible.batched import Precision, put, take, which
from torchsosp.feasible.function import Function
from torchsosp.feasible.implicit import attached
from torchsosp.feasible.interior_point import Status
from torchsosp.feasible.linearity import Affine, as_affine
from torchsosp.feasible.parts import Distance, Part
from torchsosp.feasible.restarts import into_domain, off_plateaus
from torchsosp.feasible.solve import solve

_MOST_VARIABLES = 1000
_MOST_ROWS = 10_000
_MOST_ENTRIES = 2**28  # in the Hessians and Jacobians of a batch: 2 GiB for each copy


def solve_batch(
    given: dict[str, Callable[..., Tensor]], start: Tensor, args: tuple, smoothing: float
) -> tuple[Tensor, Tensor]:
    """The answers, and the `Status` of each. Without a "cost", it is the distance from `start`."""
    status = torch.full([len(start)], Status.NOT_FINITE, device=start.device)
    if not start.numel():
        return start.clone(), status.zero_()
    _require_size(start, 0)
    functions = {name: Function(name, function, start, args) for name, function in given.items()}
    _require_size(start, sum(one.rows for name, one in functions.items() if name != "cost"))
    epsilon = max([torch.finfo(start.dtype).eps, *(one.epsilon for one in functions.values())])
    precision = Precision.of(epsilon, start.device)
    flat = start.reshape(len(start), -1).to(precision.dtype)
    parts: list[Part] = [functions.get("cost", Distance(flat))]
    parts += [functions.get(name, Affine.empty(flat)) for name in ("equalities", "inequalities")]
    depends = any(one.needs_gradient for one in functions.values())
    depends = torch.is_grad_enabled() and (depends or ("cost" not in given and start.requires_grad))

    with torch.no_grad():
        y, defined = into_domain(parts, flat.detach())
        for function in functions.values():
            function.require_separate_samples(y)
    answers = torch.full_like(y, torch.nan)
    if len(index := which(defined)):
        chosen = _selected(parts, index, len(y))
        found, outcome = _solved(chosen, y[index], precision, smoothing, depends)
        answers, status = put(answers, index, found), put(status, index, outcome)
    if not answers.requires_grad:  # the gradient is 0, but backward() must work all the same
        answers = flat.where(torch.zeros_like(defined), answers.requires_grad_(depends))
    return answers.to(start.dtype).reshape(start.shape), status


def _solved(
    parts: list[Part], start: Tensor, precision: Precision, smoothing: float, graph: bool
) -> tuple[Tensor, Tensor]:
    with torch.no_grad():
        models = [parts[0], *(as_affine(part, start, precision) for part in parts[1:])]
        for model in models:
            if isinstance(model, Function):
                model.require_second_derivatives()
        if not isinstance(parts[0], Distance):
            start = off_plateaus(parts, start)
        program, solution = solve(parts, models, start, precision, smoothing)
    status = solution.status
    y = solution.y.masked_fill(status[:, None] == Status.NOT_FINITE, torch.nan)
    if graph and len(good := which(status <= Status.UNFINISHED)):
        if len(good) < len(y):
            program, solution = program.select(good), take(solution, good)
        y = put(y, good, attached(_selected(parts, good, len(y)), program, solution))
    return y, status


def _selected(parts: list[Part], index: Tensor, count: int) -> list[Part]:
    return parts if len(index) == count else [part.select(index) for part in parts]


def _require_size(start: Tensor, rows: int) -> None:
    size = start[0].numel()
    if size > _MOST_VARIABLES or rows > _MOST_ROWS:
        raise ValueError(
            f"A sample has {size:,} variables{f' and {rows:,} constraints' if rows else ''}, which "
            f"is too large: this dense method serves up to {_MOST_VARIABLES:,} variables and "
            f"{_MOST_ROWS:,} constraints. Put independent parts into the batch dimension, or solve "
            "one large program with an optimizer's `solve`."
        )
    if len(start) > (most := _MOST_ENTRIES // (size * (size + rows))):
        raise ValueError(
            f"A batch of {len(start):,} is too large for dense matrices of this size. Split it "
            f"into batches of at most {most:,}."
        )
