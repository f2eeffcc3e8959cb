"""Short runs of every optimizer and set. Each takes a `Place`, and returns an `Outcome`."""

import io
from functools import partial
from typing import NamedTuple
from unittest import mock

import torch
from torch import nn
from torch.utils._pytree import tree_map_only

import torchsosp as sosp
from tests.devices import ready_made


class Place(NamedTuple):
    device: str
    dtype: torch.dtype

    def tensor(self, values):
        return torch.tensor(values, dtype=self.dtype, device="cpu").to(self.device)

    def normal(self, *shape):
        return torch.randn(shape, dtype=self.dtype, device="cpu").to(self.device)


class Outcome(NamedTuple):
    results: list  # compared with the CPU's
    state: object  # every tensor in it must be on the device


class Disc(sosp.Barrier):
    def value(self, x):
        return -(4 - x.square().sum()).log()

    def interior_point(self):
        return torch.zeros(2, 2, device="cpu")


# Bounds and matrices come as lists or from the CPU, as users write them.
SETS = {
    "NonNegative": lambda x: [sosp.NonNegative(x)],
    "Box": lambda x: [sosp.Box(x, torch.tensor([-1.0, 0.0], device="cpu"), [1.0, torch.inf])],
    "Ball": lambda x: [sosp.Ball(x, 1.0, dim=1)],
    "L1Ball": lambda x: [sosp.L1Ball(x, 2.0)],
    "Simplex": lambda x: [sosp.Simplex(x)],
    "SecondOrderCone": lambda x: [sosp.SecondOrderCone(x)],
    "PositiveSemidefinite": lambda x: [sosp.PositiveSemidefinite(x)],
    "Polytope": lambda x: [sosp.Polytope(x, [[1, 1, 0, 0], [0, 1, 1, 1]], [0.5, 2])],
    "LinearEquality": lambda x: [sosp.LinearEquality(x, [[1, 1, 1, 1], [1, 0, 0, 2]], [1, 1])],
    "Barrier": lambda x: [Disc(x)],
    "two boxes": lambda x: [sosp.Box(x, -1, [1.0, 2.0]), sosp.NonNegative(x)],
    "cone in a box": lambda x: [sosp.PositiveSemidefinite(x), sosp.Box(x, -1, 1)],
}
_SLOW_TO_CERTIFY = ["Barrier", "cone in a box"]  # they project by the same search as a polytope
_CERTIFIED = [name for name in SETS if name not in _SLOW_TO_CERTIFY]
CLASSES = [
    "SCPD",
    "StochasticBarrierAL",
    "ICPD",
    "BarrierAL",
    "NewtonCG",
    "NewtonCGAL",
    "FOABM",
    "SOABM",
    "NCPDIPM",
]
STOCHASTIC = CLASSES[:2]
FORMS = {
    **{name: getattr(sosp, name) for name in CLASSES},
    **{f"{name}.paper": getattr(sosp, name).paper for name in CLASSES[2:]},
    **{
        f"{name}.iterative": partial(getattr(sosp, name), dense_limit=0)
        for name in ("ICPD", "BarrierAL", "SOABM", "NCPDIPM")
    },
    "SCPD.diagonal": partial(sosp.SCPD, norm="diagonal"),
    "SCPD.paper": partial(sosp.SCPD.paper, subsolver_steps=2),
    "ICPD.paper": partial(sosp.ICPD.paper, subsolver_steps=2),
}


class Small:
    """A matrix of order 2, under the given sets or under each kind that the form takes."""

    def __init__(self, place, form, sets=None):
        self.x = nn.Parameter(place.tensor([[0.6, 0.2], [0.2, 0.5]]))
        self.target = place.tensor([[1.0, -0.5], [0.3, 2.0]])
        self.restrictions = sets(self.x) if sets else self._accepted(form.partition(".")[0], form)
        self.optimizer = FORMS[form]([self.x], self.restrictions)

    def _accepted(self, name, form):
        x, listed = self.x, []
        if name not in ("NewtonCG", "NewtonCGAL") and form not in ("SCPD.paper", "ICPD.paper"):
            listed.append(sosp.Box(x, 0.0, 3.0))
        if name not in ("NewtonCG", "FOABM", "SOABM"):
            listed.append(sosp.Inequality(lambda: x.square().sum(1) - 0.5, name="rows"))
        if name not in ("NewtonCG", "FOABM", "SOABM", "NCPDIPM"):
            listed.append(sosp.Equality(lambda: x[0, 0] * x[1, 1] - 0.25, name="product"))
        if form.removesuffix(".iterative") in ("SCPD", "ICPD") or name == "NCPDIPM":
            listed.append(sosp.Semidefinite(lambda: x + x.T, name="matrix"))
        return listed

    def loss(self):
        return (self.x - self.target).square().sum() + self.x.pow(4).sum()

    def run(self, steps):
        for _ in range(steps):
            self.optimizer.step(self.loss)
        return self

    def outcome(self, *more):
        return outcome_of(self.optimizer, self.x, *more)


def outcome_of(optimizer, *results):
    multipliers = list(optimizer.multipliers.values())
    return Outcome([*results, *multipliers], [optimizer.state_dict(), multipliers])


def through_a_file(state):
    """As `map_location="cpu"` would load it."""
    file = io.BytesIO()
    torch.save(tree_map_only(torch.Tensor, torch.Tensor.cpu, state), file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


def resumed(form, place):
    first, second = Small(place, form).run(1), Small(place, form)
    second.x.data.copy_(first.x.data)
    second.optimizer.load_state_dict(through_a_file(first.optimizer.state_dict()))
    return second.run(1).outcome(second.optimizer.stats["step"])


def inside(name, form, place):
    return Small(place, form, SETS[name]).run(1).outcome()


def certified_inside(name, place):
    small = Small(place, "BarrierAL", SETS[name]).run(1)
    certificate = sosp.certify([small.x], small.loss, small.restrictions)
    return small.outcome(certificate.passed)


def moved(form, place):
    small = Small(place._replace(device="cpu"), form).run(1)
    # `Module.to` keeps a parameter's identity too, but cannot for a simulated tensor.
    torch.utils.swap_tensors(small.x, nn.Parameter(small.x.detach().to(place.device)))
    small.target = small.target.to(place.device)
    return small.run(1).outcome()


def large(place):
    """More entries than a QR factorization on MPS should have rows."""
    x, target = nn.Parameter(place.tensor([[0.5] * 40] * 40)), place.normal(40, 40)
    rows = torch.rand(2, x.numel()) / x.numel()
    sets = [sosp.NonNegative(x), sosp.LinearEquality(x, rows, rows.sum(1) / 2)]
    optimizer = sosp.SCPD([x], sets)
    optimizer.step(lambda: (x - target).pow(4).mean())
    return outcome_of(optimizer, x)


def under_default_device(case, place):
    with torch.device(place.device):
        return case(place)


def solved(form, place):
    x = nn.Parameter(place.tensor([0.9, 0.1]))
    circle = sosp.Equality(lambda: x.square().sum() - 1, name="circle")
    optimizer = FORMS[form]([x], [circle], tol=1e-3)
    assert optimizer.solve(lambda: -x[0]).status == "converged"
    return outcome_of(optimizer, x)


def saddle_certified(place):
    x = nn.Parameter(place.tensor([0.0, 1.0, 0.0]))
    restrictions = [sosp.Equality(lambda: x.square().sum() - 1, name="sphere")]
    weights = place.tensor([1.0, 2.0, 3.0])
    certificate = sosp.certify([x], lambda: weights @ x.square(), restrictions)
    assert not certificate.passed
    found = [certificate.direction[0].abs(), certificate.multipliers["sphere"]]
    return Outcome(found, found)


def restored(form, place):
    small = Small(place, form)
    assert small.optimizer.restore_feasibility(small.loss, tol=1e-4) <= 1e-4
    return small.outcome()


def around_sgd(params, constraints):
    return sosp.Constrained(torch.optim.SGD(params, 0.1, foreach=False), constraints)


class Network:
    """Has buffers, and constraints on the batch that use every keyword."""

    def __init__(self, place, form):
        layers = nn.Linear(3, 4, bias=False), nn.BatchNorm1d(4), nn.Tanh(), nn.Linear(4, 1)
        self.model = nn.Sequential(*layers).to(place.dtype).to(place.device)
        self.inputs = place.normal(8, 3)
        self.mean = sosp.Inequality(name="mean", price=5.0, multiplier=0.1)
        self.each = sosp.Inequality(name="each", size=10)
        self.optimizer = FORMS.get(form, around_sgd)(
            self.model.parameters(), [self.mean, self.each]
        )

    def loss(self):
        outputs = self.model(self.inputs)[:, 0]
        self.mean(outputs.mean() + 0.5, weight=8, strict=outputs.detach().mean() + 0.6)
        self.each(outputs - 0.5, index=torch.arange(8))
        return (outputs - self.inputs[:, 0]).square().mean()

    def outcome(self):
        return outcome_of(self.optimizer, *self.model.state_dict().values())


def trained_by_closure(form, place):
    network = Network(place, form)
    for _ in range(3):
        network.optimizer.step(network.loss)
    return network.outcome()


def trained_in_a_loop(form, place):
    network = Network(place, form)
    for _ in range(3):
        for _ in range(2):
            (network.optimizer.constrain(network.loss()) / 2).backward()
        network.optimizer.step()
        network.optimizer.zero_grad()
    return network.outcome()


def steered(place):
    """One bound comes as a list, and the other from the device."""
    x, index = place.normal(4).requires_grad_(), torch.tensor([0, 2], device="cpu")
    band = sosp.Inequality(at_least=[-1.0] * 4, at_most=place.tensor([1] * 4), size=4, name="band")
    optimizer = sosp.SCPD([x], [band])

    def closure():
        band(x[index], index=index, strict=x.detach()[index])
        return x.square().sum()

    optimizer.step(closure)
    band.at_most *= 0.5
    optimizer.load_state_dict(through_a_file(optimizer.state_dict()))
    optimizer.step(closure)
    row = sosp.audit([closure], [band]).rows[0]
    return Outcome([x, optimizer.stats["value/band"], row.estimate, row.at_most], band.at_most)


def with_random_chunks(place):
    """The device's generator is replayed: both are seeded alike, and nothing else draws."""
    small = Small(place, "NewtonCG")

    def chunk():
        return small.loss() + (small.x * torch.rand_like(small.x)).sum()

    small.optimizer.step([chunk, (chunk, 2)])
    return small.outcome(torch.rand_like(small.x))


def recurrent(call, place):
    model = nn.GRU(1, 1).to(place.dtype).to(place.device)
    inputs, mean = place.normal(2, 3, 1), sosp.Inequality(name="mean")
    optimizer = sosp.SCPD(model.parameters(), [mean])

    def closure():
        outputs = getattr(model, call)(inputs)[0]
        mean(outputs.mean() + 0.3)
        return outputs.square().mean()

    optimizer.step(closure)
    model.eval()
    optimizer.restore_feasibility(closure, tol=1e-3)
    return outcome_of(optimizer, *model.parameters())


def with_ready_made(name, place):
    run = ready_made.Run(place, name)
    for _ in range(3):
        run.step()
    tallied = isinstance(run.constraints[0], sosp.Tallied)  # others need many chunks
    rows = sosp.audit([run.loss], run.constraints).rows if tallied else []
    bounds = [x for row in rows for x in (row.estimate, row.lower, row.upper)]
    return outcome_of(run.optimizer, run.weight, torch.tensor(bounds).nan_to_num(9, 9, -9))


def with_host_labels(place):
    """In float64, which MPS lacks."""
    logits, labels = place.normal(8), torch.arange(8, dtype=torch.float64, device="cpu") % 2
    parity = sosp.GroupParity(0.1, groups=2, kind="accuracy")
    forms = labels, labels.numpy(), labels.tolist()
    values = [parity(logits, x, x, mask=labels * 0 + 1, sample_weight=labels + 1) for x in forms]
    return Outcome(values, values)


def with_selected_residuals(place):
    """More of them than one system takes."""
    weight, x = place.normal(2, 2).requires_grad_(), place.normal(3, 2)
    edge, selected = sosp.EverySample(equal=True), mock.Mock(return_value=True)
    optimizer = sosp.SCPD([weight], [edge], subsolver="gauss-newton")

    def closure():
        edge(x[:1] @ weight - 1)
        return sosp.mean_square((x @ weight).tanh())

    with mock.patch("torchsosp.residuals.gauss_newton.selects", selected):
        optimizer.step(closure)
    assert selected.called and "damping" in optimizer.stats
    return outcome_of(optimizer, weight)


def calibrated(place):
    model = nn.Linear(2, 1).to(place.dtype).to(place.device)
    nn.init.zeros_(model.bias)  # so half of the predictions are positive
    bound, first, second = sosp.RateBound("positive_rate", at_most=0.3), *place.normal(2, 200, 2)

    def loss(x):
        bound(model(x))
        return (model(x) - x[:, :1]).square().mean()

    optimizer = sosp.SCPD(model.parameters(), [bound])
    report = optimizer.calibrate([partial(loss, first)], [partial(loss, second)])
    assert report.status == "holds" and "The move" in report.notes[-1]
    return outcome_of(optimizer, *model.parameters())


def projected(kind, place):
    """The first sample starts at a saddle, and the last is infeasible."""
    z, slope = place.tensor([[0, 0, 0], [2, 1, -1], [1, 2, 3]]), place.tensor([1, 2, 3])
    level = place.tensor([1, 2, -1]).requires_grad_()
    equalities = {
        "linear": lambda y, level: y.sum(1) - level,
        "curved": lambda y, level: (slope * y.square()).sum(1) - level,
    }
    y = sosp.Feasible(equalities[kind], lambda y, level: -0.1 - y)(z, level)
    (y * slope).sum().backward()
    return Outcome([y[1], level.grad[1:]], [y, level.grad])


def _for_each(label, case, names, *more):
    return {f"{label}: {name}": partial(case, name, *more) for name in names}


CASES = {
    **_for_each("steps and checkpoint", resumed, FORMS),
    **_for_each("minibatch step", inside, SETS, "StochasticBarrierAL"),
    **_for_each("step and certificate", certified_inside, _CERTIFIED),
    **_for_each("step", inside, _SLOW_TO_CERTIFY, "BarrierAL"),
    **_for_each("solve", solved, ["SCPD"]),
    **_for_each("restore_feasibility", restored, ["SCPD"]),
    **_for_each("closure", trained_by_closure, STOCHASTIC),
    **_for_each("loop", trained_in_a_loop, [*STOCHASTIC, "Constrained"]),
    **_for_each("recurrent", recurrent, ["__call__", "forward"]),
    **{
        f"default device: {name}": partial(under_default_device, partial(inside, name, "SCPD"))
        for name in ("two boxes", "Polytope", "Simplex")
    },
    **_for_each("moved", moved, ["SCPD", "BarrierAL"]),
    **_for_each("ready-made", with_ready_made, ready_made.CALLS),
    "labels from the host": with_host_labels,
    "selected residuals": with_selected_residuals,
    **_for_each("Feasible", projected, ["linear", "curved"]),
    "calibrate": calibrated,
    "large": large,
    "bounds": steered,
    "certify a saddle": saddle_certified,
    "random chunks": with_random_chunks,
}
