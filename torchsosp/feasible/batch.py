"""One call: check the functions, solve the samples that can be, and give those a graph."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from torchsosp.feasible.affine import Affine
from torchsosp.feasible.batched import Precision, put, take, which
from torchsosp.feasible.function import Function
from torchsosp.feasible.implicit import attached
from torchsosp.feasible.interior_point import Status
from torchsosp.feasible.parts import Distance
from torchsosp.feasible.solve import Parts, guessed, into_domain, solve

_MOST_VARIABLES = 1000
_MOST_ROWS = 10_000
_MOST_ENTRIES = 2**28  # in the Hessians and Jacobians of a batch: 2 GiB for each copy


def solve_batch(
    given: dict[str, Callable[..., Tensor]], start: Tensor, args: tuple, smoothing: float
) -> tuple[Tensor, Tensor]:
    """The answers, and the `Status` of each. Without a "cost", it is the distance from `start`."""
    status = torch.zeros(len(start), dtype=torch.long, device=start.device)
    if not start.numel():
        return start.clone(), status
    _require_size(start, 0)
    functions = {name: Function(name, function, start, args) for name, function in given.items()}
    _require_size(start, sum(one.rows for name, one in functions.items() if name != "cost"))
    epsilon = max([torch.finfo(start.dtype).eps, *(one.epsilon for one in functions.values())])
    precision = Precision.of(epsilon, start.device)
    flat = start.reshape(len(start), -1).to(precision.dtype)
    absent = Affine.empty(flat)
    parts: Parts = (
        functions.get("cost", Distance(flat)),
        functions.get("equalities", absent),
        functions.get("inequalities", absent),
    )
    with torch.no_grad():
        y, defined = into_domain(parts, flat.detach())
        for function in functions.values():
            function.require_separate_samples(y)
    answers, status = torch.full_like(y, torch.nan), status + Status.NOT_FINITE
    if len(index := which(defined)):
        parts, y = _selected(parts, index, len(y)), y[index]
        with torch.no_grad():
            models = guessed(parts, y, precision)
            for model in models:
                if isinstance(model, Function):
                    model.require_second_derivatives()
            program, solution = solve(parts, models, y, precision, smoothing)
        lost = solution.status[:, None] == Status.NOT_FINITE
        answers = put(answers, index, solution.y.masked_fill(lost, torch.nan))
        status, good = put(status, index, solution.status), which(solution.status <= Status.UNFINISHED)
        depends = [one.needs_gradient for one in functions.values()]
        if torch.is_grad_enabled() and len(good) and (any(depends) or ("cost" not in given and start.requires_grad)):
            if len(good) < len(y):
                program, solution = program.select(good), take(solution, good)
            found = attached(_selected(parts, good, len(y)), program, solution.point, solution.y, smoothing)
            answers = put(answers, index[good], found)
    if torch.is_grad_enabled() and not answers.requires_grad:  # backward() must work all the same
        answers = answers.requires_grad_(any(one.needs_gradient for one in functions.values()))
        answers = flat.where(torch.zeros_like(defined), answers)
    return answers.to(start.dtype).reshape(start.shape), status


def _selected(parts: Parts, index: Tensor, count: int) -> Parts:
    if len(index) == count:
        return parts
    return parts[0].select(index), parts[1].select(index), parts[2].select(index)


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
            f"A batch of {len(start):,} is too large for dense matrices of this size. Split it into "
            f"batches of at most {most:,}."
        )
