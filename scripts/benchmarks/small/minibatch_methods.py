"""The methods of the minibatch benchmark. To add one, add an entry to `GROUPS`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import product

import torch
from torch import Tensor

import torchsosp as sosp
from budget import Trainer
from problems.minibatch import Measurement, Task

Draw = Callable[[], Tensor]  # the rows of a new batch


@dataclass
class Method:
    label: str
    build: Callable[[Task, Draw], Trainer]
    share: float = 1.0  # of the time budget


@dataclass
class Group:
    methods: list[Method]
    # If set, the methods are a grid: all run on one seed, and this many of the best on the others.
    finalists: int | None = None


def ours(
    task: Task,
    draw: Draw,
    *,
    optimizer_class: Callable[..., torch.optim.Optimizer],
    rescale: Callable[[Measurement], Measurement] = lambda measurement: measurement,
    schedule: bool = True,
) -> Trainer:
    constraint = sosp.Equality() if task.equality else sosp.Inequality()
    sets = map(sosp.NonNegative, task.non_negative)
    optimizer = optimizer_class(task.model.parameters(), [constraint, *sets])

    def closure(rows: Tensor) -> Tensor:
        loss, values, weight = rescale(task.measure(rows))
        constraint(values, weight=weight)
        return loss

    return Trainer(
        lambda: optimizer.step(partial(closure, draw())), optimizer if schedule else None
    )


def cooper_adam(task: Task, draw: Draw, *, lr: float, dual_lr: float, penalty: float) -> Trainer:
    primal, count = _clamped_adam(task, lr), _count_constraints(task)
    return cooper_trainer(
        primal, lambda: task.measure(draw())[:2], task.equality, count, dual_lr, penalty
    )


def cooper_trainer(
    primal: torch.optim.Optimizer,
    measure: Callable[[], tuple[Tensor, Tensor]],
    equality: bool,
    count: int,
    dual_lr: float,
    penalty: float,
) -> Trainer:
    """`measure` gives the loss and the `count` constraint values."""
    import cooper

    kinds, formulations = cooper.ConstraintType, cooper.formulations
    dtype = primal.param_groups[0]["params"][0].dtype
    coefficient = cooper.penalty_coefficients.DensePenaltyCoefficient(
        torch.tensor(penalty, dtype=dtype)
    )

    class Problem(cooper.ConstrainedMinimizationProblem):
        def compute_cmp_state(self) -> cooper.CMPState:
            loss, values = measure()
            observed = {self.constraint: cooper.ConstraintState(violation=values)}
            return cooper.CMPState(loss=loss, observed_constraints=observed)

    problem = Problem()
    problem.constraint = cooper.Constraint(
        kinds.EQUALITY if equality else kinds.INEQUALITY,
        formulations.AugmentedLagrangian if penalty else formulations.Lagrangian,
        cooper.multipliers.DenseMultiplier(count, dtype=dtype),
        coefficient if penalty else None,
    )
    dual = torch.optim.SGD(problem.dual_parameters(), lr=dual_lr, maximize=True)
    return Trainer(cooper.optim.AlternatingDualPrimalOptimizer(problem, primal, dual).roll, primal)


def humancompatible_alm(
    task: Task, draw: Draw, *, lr: float, dual_lr: float, penalty: float
) -> Trainer:
    from humancompatible.train.dual_optim import ALM

    primal = _clamped_adam(task, lr)
    dual = ALM(_count_constraints(task), dual_lr, penalty=penalty, is_ineq=not task.equality)

    def step() -> None:
        loss, values, _ = task.measure(draw())
        primal.zero_grad()
        dual.forward_update(loss, values).backward()
        primal.step()

    return Trainer(step, primal)


def adam_ascent(task: Task, draw: Draw, *, lr: float, dual_lr: float, penalty: float) -> Trainer:
    """Adam with clamping and dual ascent, as one writes it without a library."""
    primal, multipliers = _clamped_adam(task, lr), torch.zeros(_count_constraints(task))
    lowest = -torch.inf if task.equality else 0.0

    def step() -> None:
        loss, values, _ = task.measure(draw())
        multipliers.add_(values.detach(), alpha=dual_lr).clamp_(min=lowest)
        applied = multipliers.add(values.detach(), alpha=penalty).clamp_(min=lowest)
        primal.zero_grad()
        (loss + applied @ values).backward()
        primal.step()

    return Trainer(step, primal)


def _clamped_adam(task: Task, lr: float) -> torch.optim.Adam:
    def clamp(*_: object) -> None:
        for param in task.non_negative:
            param.detach().clamp_(min=0)

    adam = torch.optim.Adam(task.model.parameters(), lr=lr)
    if task.non_negative:
        adam.register_step_post_hook(clamp)
    return adam


def _count_constraints(task: Task) -> int:
    return len(task.measure(slice(1)).values)


def _grid(name: str, build: Callable[..., Trainer]) -> list[Method]:
    return [
        Method(
            f"{name} (lr {lr:g}, dual lr {dual_lr:g}, penalty {penalty:g})",
            partial(build, lr=lr, dual_lr=dual_lr, penalty=penalty),
        )
        for lr, dual_lr, penalty in product((1e-3, 1e-2, 3e-2), (1e-3, 1e-2, 1e-1), (0.0, 1.0))
    ]


def _scale_loss(factor: float, measured: Measurement) -> Measurement:
    return measured._replace(loss=factor * measured.loss)


def _scale_first_entry(factor: float, measured: Measurement) -> Measurement:
    factors = torch.ones_like(measured.values)
    factors[0] = factor
    return measured._replace(values=factors * measured.values)


def _scale_constraint(factor: float, measured: Measurement) -> Measurement:
    return measured._replace(values=factor * measured.values)


_scpd = partial(ours, optimizer_class=sosp.SCPD)


def _rescaled(part: str, scale: Callable[[float, Measurement], Measurement]) -> list[Method]:
    return [
        Method(f"SCPD, {part} × {factor:g}", partial(_scpd, rescale=partial(scale, factor)))
        for factor in (1000, 0.001)
    ]


GROUPS = {
    "cooper": Group(_grid("Cooper", cooper_adam), finalists=3),
    "humancompatible": Group(_grid("humancompatible-train", humancompatible_alm), finalists=1),
    "adam": Group(_grid("Adam with clamping and dual ascent", adam_ascent), finalists=3),
    "scpd": Group([Method("SCPD", _scpd)]),
    "barrier-al": Group(
        [Method("StochasticBarrierAL", partial(ours, optimizer_class=sosp.StochasticBarrierAL))]
    ),
    "less-time": Group(
        [Method("SCPD, half the time", _scpd, 1 / 2), Method("SCPD, a third", _scpd, 1 / 3)]
    ),
    "loss-units": Group(_rescaled("loss", _scale_loss)),
    "entry-units": Group(_rescaled("one constraint entry", _scale_first_entry)),
    "constraint-units": Group(_rescaled("whole constraint", _scale_constraint)),
    "no-scheduler": Group([Method("SCPD, no scheduler", partial(_scpd, schedule=False))]),
}
