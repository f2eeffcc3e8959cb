"""The methods of the deep benchmark. To add a form of torchsosp, add an entry to `OURS`."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

import torchsosp as sosp
from budget import Trainer, cosine
from deep.deep_models import HardConcreteGates
from deep.deep_tasks import Dual, Setting, Task
from deep.muon import Muon
from torchsosp.minibatch.tuning import TUNING

FLOOR = 1e-3  # the least that the cosine leaves of a rate
WARM_UP = 0.05  # the part of a peer's run over which its rate rises
GATE_FACTOR = 10  # a peer's gates learn this much faster than its weights


class Session(NamedTuple):
    trainer: Trainer
    multipliers: Callable[[], Tensor]


class Method(NamedTuple):
    label: str
    start: Callable[[Task], Session]
    share: float = 1.0  # of the task's seconds or steps


def decay(progress: float) -> float:
    return max(cosine(progress), FLOOR)


def warm_up_and_decay(progress: float) -> float:
    return decay(progress) * min((progress + FLOOR) / (WARM_UP + FLOOR), 1)


def ours(
    optimizer_class: Callable[..., Any],
    task: Task,
    *,
    schedule: bool = True,
    loop: bool = False,
    bfloat16: bool = False,
    parts: int = 1,
    **options: object,
) -> Session:
    constraint = sosp.Inequality(name="bound")
    optimizer = optimizer_class(task.trainable(), [constraint], **options)

    def closure(batch: object) -> Tensor:
        with torch.autocast("cpu", torch.bfloat16, enabled=bfloat16):
            loss, values = task.measure(batch)
        constraint(values)
        return loss

    def step() -> None:
        if loop:
            for part in task.cut(task.draw(), parts):
                _share(optimizer.constrain(closure(part)), parts).backward()
            optimizer.step()
            optimizer.zero_grad()
        else:
            optimizer.step(partial(closure, task.draw()))

    trainer = Trainer(step, optimizer if schedule else None, decay)
    return Session(trainer, lambda: optimizer.multipliers["bound"])


def _share(loss: Tensor, parts: int) -> Tensor:
    return loss if parts == 1 else loss / parts


def adam(task: Task, *, lr: float, dual: Dual, parts: int = 1) -> Session:
    return _dual_ascent(task, fused_adam(task, lr), dual, parts)


def muon(task: Task, *, lr: float, dual: Dual) -> Session:
    return _dual_ascent(task, MuonWithAdam(task, lr), dual)


class MuonWithAdam(torch.optim.Optimizer):
    """Muon for the hidden matrices, and Adam for embeddings, the last layer and the rest."""

    def __init__(self, task: Task, lr: float) -> None:
        kinds = nn.Linear, nn.Conv2d, nn.ConvTranspose2d, nn.LSTM
        layers = [layer for layer in task.model.modules() if isinstance(layer, kinds)]
        weights = (param for layer in layers[:-1] for param in layer.parameters())
        hidden = [weight for weight in weights if weight.requires_grad and weight.dim() > 1]
        self.parts = fused_adam(task, lr, without=hidden), Muon(hidden, lr)
        super().__init__([group for part in self.parts for group in part.param_groups], {})

    def step(self) -> None:
        for part in self.parts:
            part.step()


def fused_adam(task: Task, lr: float, without: Sequence[Tensor] = ()) -> torch.optim.Adam:
    gates = [part.log_odds for part in task.model.modules() if isinstance(part, HardConcreteGates)]
    taken = {*gates, *without}
    groups = [{"params": [param for param in task.trainable() if param not in taken], "lr": lr}]
    if gates:
        groups.append({"params": gates, "lr": GATE_FACTOR * lr})
    return torch.optim.Adam(groups, betas=(0.9, 0.99), fused=True)


def _dual_ascent(task: Task, primal: torch.optim.Optimizer, dual: Dual, parts: int = 1) -> Session:
    """The alternating update of Cooper's augmented Lagrangian, written out to save its overhead."""
    multipliers = torch.tensor(0.0)  # takes the constraint's shape in the first step

    def lagrangian(part: object) -> Tensor:
        nonlocal multipliers
        loss, values = task.measure(part)
        with torch.no_grad():
            multipliers = multipliers.add(values, alpha=dual.lr / parts).relu_()
            applied = multipliers.add(values, alpha=dual.penalty).relu_()
        return loss + applied @ values

    def step() -> None:
        primal.zero_grad()
        for part in task.cut(task.draw(), parts):
            _share(lagrangian(part), parts).backward()
        primal.step()

    return Session(Trainer(step, primal, warm_up_and_decay), lambda: multipliers)


PEERS = {"adam": adam, "muon": muon}


def peer(name: str, setting: Setting) -> Method:
    lr, dual = setting
    label = f"{name.title()} (lr {lr:.2g}, dual lr {dual.lr:g}, penalty {dual.penalty:g})"
    return Method(label, partial(PEERS[name], lr=lr, dual=dual))


_scpd = partial(ours, sosp.SCPD)


def _without(stage: str, **values: float) -> Method:
    """SCPD with tuned values that switch a stage off."""
    ablated = type("SCPD", (sosp.SCPD,), {"_tuning": replace(TUNING, **values)})
    return Method(f"SCPD without {stage}", partial(ours, ablated))


ABLATIONS = {
    "diagonal": Method('SCPD, norm="diagonal"', partial(_scpd, norm="diagonal")),
    "no-orthogonal": _without("orthogonalization", orthogonalizing_share=0.0),
    "no-curvature": _without("the curvature's limit", stability=math.inf, fresh_stability=math.inf),
    "no-boost": _without("each tensor's boost", straight=math.inf),
    "no-patience": _without("patient multipliers", patience=1e-9),
    "no-projection": _without("the projection", correction=0.0),
}
RATES = {f"lr-{lr}": Method(f"SCPD, lr={lr}", partial(_scpd, lr=lr)) for lr in (0.25, 0.5, 2, 4)}
OURS = {
    "scpd": Method("SCPD", _scpd),
    "loop": Method("SCPD, the ordinary loop", partial(_scpd, loop=True)),
    "bfloat16": Method("SCPD, under bfloat16 autocast", partial(_scpd, bfloat16=True)),
    "short": Method("SCPD, two thirds of the run", _scpd, share=2 / 3),
    "barrier-al": Method("StochasticBarrierAL", partial(ours, sosp.StochasticBarrierAL)),
    "no-scheduler": Method("SCPD, no scheduler", partial(_scpd, schedule=False)),
    **RATES,
    **ABLATIONS,
}
