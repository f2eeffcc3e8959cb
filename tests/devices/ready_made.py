"""Training under the ready-made constraints: what a step costs, and what bad data does to it."""

from collections.abc import Callable
from typing import NamedTuple

import torch

import torchsosp as sosp
from tests.devices.simulator import BACKEND


class Data(NamedTuple):
    labels: torch.Tensor  # of three classes, and some are -100
    group: torch.Tensor
    mask: torch.Tensor  # 0 for one whole sequence, and for some other positions
    weight: torch.Tensor


class Use(NamedTuple):
    build: Callable
    call: Callable  # with the constraint, the logits and the `Data`
    waits: int = 1


def _spoiled(logits, data):
    return logits.masked_fill(data.mask[..., None] == 0, torch.nan)


def _slopes_of_own_inputs(constraint, logits, _):
    inputs = logits.flatten(0, 1)
    return constraint(inputs.square().sum(1), inputs)


CALLS = {
    "plain": Use(sosp.Inequality, lambda c, z, _: c(z.mean() + 1), 1),
    "a number as weight": Use(sosp.Inequality, lambda c, z, _: c(z.mean() + 1, weight=24), 1),
    "a tensor as weight": Use(
        sosp.Inequality, lambda c, z, d: c(z[..., 0] + 1, weight=d.weight), 2
    ),
    "recall": Use(
        lambda: sosp.RateBound("recall", at_least=0.99), lambda c, z, d: c(z[..., 0], d.group)
    ),
    "accuracy": Use(
        lambda: sosp.RateBound("accuracy", at_least=0.9, at_most=0.99, classes=3),
        lambda c, z, d: c(z, d.labels),
    ),
    "parity": Use(lambda: sosp.GroupParity(0.01, groups=2), lambda c, z, d: c(z[..., 0], d.group)),
    "masked odds": Use(
        lambda: sosp.GroupParity(0.01, groups=2, kind="odds", classes=3),
        lambda c, z, d: c(_spoiled(z, d), d.group, d.labels, mask=d.mask, sample_weight=d.weight),
    ),
    "divergence": Use(lambda: sosp.KLBound(0.01), lambda c, z, _: c(z, 2 * z.detach()), 1),
    "masked divergence": Use(
        lambda: sosp.KLBound(0.01), lambda c, z, d: c(_spoiled(z, d), 2 * _spoiled(z, d), d.mask)
    ),
    "recall in groups": Use(
        lambda: sosp.RateBound("recall", at_least=0.9, groups=2, classes=3, ignore_index=0),
        lambda c, z, d: c(z.mT, d.group, d.labels.clamp_min(0).byte()),
    ),
    "monotonic": Use(lambda: sosp.Monotonic([0], [2]), _slopes_of_own_inputs),
    "every sample": Use(sosp.EverySample, lambda c, z, _: c(z), 1),
}


class Mistake(NamedTuple):
    use: str
    field: str
    value: float
    words: str


MISTAKES = {
    "label": Mistake("masked odds", "labels", 7, "holds 7, which is out of range"),
    "group": Mistake("parity", "group", -1, "holds -1, which is out of range"),
    "mask": Mistake("masked divergence", "mask", 2, "only 0 and 1"),
    "sample_weight": Mistake("masked odds", "weight", torch.nan, "must be finite"),
    "weight": Mistake("a tensor as weight", "weight", -1, "negative or not finite"),
}


class Run:
    def __init__(self, place, *names):
        torch.manual_seed(0)
        self.weight, self.x = place.normal(2, 3).requires_grad_(), place.normal(6, 4, 2)
        count = torch.arange(24).view(6, 4)
        labels, mask = (count % 3).masked_fill(count % 7 == 6, -100), (count % 5 < 4) & (count < 20)
        columns = labels, count % 2, mask.long(), (1 + count % 4).to(place.dtype)
        self.data = Data(*(column.to(place.device) for column in columns))
        self.uses = [CALLS[name] for name in names]
        self.constraints = [use.build() for use in self.uses]
        self.optimizer = sosp.SCPD([self.weight], self.constraints, norm="diagonal")

    def loss(self, data=None):
        logits = self.x @ self.weight
        for use, constraint in zip(self.uses, self.constraints, strict=True):
            use.call(constraint, logits, data or self.data)
        return (logits - 1).square().mean()

    def step(self):
        """Returns its waits and launches."""
        BACKEND.waits = BACKEND.launches = 0
        self.optimizer.constrain(self.loss()).backward()
        self.optimizer.step()
        self.optimizer.zero_grad()
        return BACKEND.waits, BACKEND.launches

    def changed(self, field, value):
        column = getattr(self.data, field).cpu()
        column[0, 0] = value
        return self.data._replace(**{field: column.to(self.x.device)})


def _error(function):
    try:
        function()
    except ValueError as error:
        return str(error)
    return "accepted"


def _after(place, mistake):
    """In a step that measures, and in an ordinary one."""
    run, control, errors = Run(place, mistake.use), Run(place, mistake.use), []
    good, bad = run.data, run.changed(mistake.field, mistake.value)
    for _ in range(6):
        run.data = bad
        errors.append(_error(run.step))
        run.optimizer.zero_grad()
        run.data = good
        run.step(), control.step()
    same = torch.equal(run.weight, control.weight)
    return {"training": errors[0] if len(set(errors)) == 1 else "differs", "unharmed": same}


def _cheapest_step(run):
    return min(run.step() for _ in range(7))


def report(place):
    costs = {name: _cheapest_step(Run(place, name)) for name in CALLS}
    run = Run(place, "accuracy")
    with torch.no_grad():
        evaluation = _error(lambda: run.loss(run.changed("labels", 7)))
    return {
        "waits": {name: waits for name, (waits, _) in costs.items()},
        "together": _cheapest_step(Run(place, "recall", "parity", "a tensor as weight"))[0],
        "launches": {name: launches for name, (_, launches) in costs.items()},
        "mistakes": {name: _after(place, mistake) for name, mistake in MISTAKES.items()},
        "evaluation": evaluation,
    }
