"""The runs whose checkpoints and pickles are kept from each release. Public interface only.

To write a release's files, copy this file into its tree and run `python -m tests.optim.released N`
there, with N its format version. The pickles name the classes and functions here: keep them.
With `ready-made` after N, it writes only the pickles of the ready-made constraints.
"""

import io
import lzma
import pickle
import sys
import warnings
from functools import partial
from pathlib import Path

import torch
from torch import nn

import torchsosp as sosp

FOLDER = Path(__file__).parents[1] / "checkpoints" / "saved"
RELEASED = [1, 2, 3]

OPTIONS = {
    "SCPD": {"norm": "diagonal", "weight_decay": 0.01},
    "SCPD.kronecker": {},
    "SCPD.paper": {"subsolver_steps": 3, "penalty": 2.0, "cubic_weight": 50.0},
    "StochasticBarrierAL": {"weight_decay": 0.01},
    "ICPD": {},
    "ICPD.cg": {"dense_limit": 0},
    "ICPD.paper": {"subsolver_steps": 4, "dual_step": 0.5},
    "BarrierAL": {},
    "BarrierAL.cg": {"dense_limit": 0},
    "BarrierAL.paper": {"backtracking": 0.3},
    "NewtonCG": {"dense_limit": 0},
    "NewtonCG.paper": {"backtracking": 0.3},
    "NewtonCGAL": {},
    "NewtonCGAL.paper": {"penalty": 3.0},
    "FOABM": {"center": True},
    "FOABM.paper": {"lipschitz": 2.0, "center": False},
    "SOABM": {"center": True, "dense_limit": 0},
    "SOABM.paper": {"first_tolerance": 0.5},
    "NCPDIPM": {},
    "NCPDIPM.primal": {"primal": True, "dense_limit": 0},
    "NCPDIPM.paper": {"negative_curvature": False, "barrier_weight": 0.2},
}
STAGES = {"new": (0, True), "bare": (4, False), "stepped": (4, True)}  # steps, and constraints
NETWORKS = {
    "SCPD": {},
    "SCPD.diagonal": {"norm": "diagonal", "lr": 0.5, "weight_decay": 1e-4, "seed": 3},
    "SCPD.bfloat16": {"dtype": torch.bfloat16, "norm": "diagonal"},
    "StochasticBarrierAL": {"boxed": True, "tol": 1e-3},
}


def normal(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed))


class Small(nn.Module):
    """Holds its optimizer, whose constraints hold it in turn."""

    def __init__(self, form, constrained=True, build=None):
        super().__init__()
        name, _, variant = form.partition(".")
        self.x = nn.Parameter(normal(2, 3).double().abs() / 4 + 0.1)
        self.constraints = self.listed(name) if constrained else []
        build = build or getattr(sosp, name)
        self.optimizer = (build.paper if variant == "paper" else build)(
            [self.x], self.constraints, lr=0.9, tol=1e-5, seed=7, **OPTIONS[form]
        )
        self.scheduler = torch.optim.lr_scheduler.ExponentialLR(self.optimizer, 0.99)

    def listed(self, name):
        listed = [] if name.startswith("NewtonCG") else [sosp.Box(self.x, 0.0, 3.0)]
        if name not in ("NewtonCG", "FOABM", "SOABM"):
            listed.append(sosp.Inequality(self, name="rows"))
        if name in ("ICPD", "NCPDIPM"):
            listed.append(sosp.Semidefinite(self.matrix, name="matrix"))
        if name in ("BarrierAL", "SCPD"):
            listed.append(sosp.LinearEquality(self.x, torch.ones(1, 6), [self.x.sum().item()]))
        return listed

    def forward(self):
        return self.x.square().sum(1) - 2

    def matrix(self):
        return 3 * torch.eye(2) - self.x @ self.x.T

    def loss(self):
        return (self.x @ self.x.T - 3).square().sum() + self.x.sin().sum()

    def run(self, steps):
        for _ in range(steps):
            self.optimizer.step(self.loss)
            self.scheduler.step()
        return self


class Counting(sosp.SCPD):
    """A user's subclass, with a constructor, attributes and an override of its own."""

    def __init__(self, params, constraints, **options):
        self.groups_added = 0
        super().__init__(params, constraints, **options)
        self._note = "mine"

    def add_param_group(self, param_group):
        self.groups_added += 1
        super().add_param_group(param_group)


class Disc(sosp.Barrier):
    def value(self, x):
        return -(9 - x.square().sum()).log()


def row_lengths(weight):
    return weight.float().square().sum(1) - 1


def restrictions():
    """One of each class, each with a parameter of its own."""
    builders = [
        lambda x: sosp.Equality(partial(row_lengths, x), name="unit"),
        lambda x: sosp.Inequality(partial(row_lengths, x)),
        lambda x: sosp.Semidefinite(partial(torch.matmul, x, x), name="square"),
        lambda x: sosp.Ball(x, 1.0, dim=1),
        lambda x: sosp.L1Ball(x, 2.0),
        lambda x: sosp.Box(x, -1.0, torch.tensor([0.9, 2.0]), name="box"),
        sosp.NonNegative,
        sosp.Simplex,
        sosp.PositiveSemidefinite,
        sosp.SecondOrderCone,
        lambda x: sosp.LinearEquality(x, torch.ones(1, 4), [2.0]),
        lambda x: sosp.Polytope(x, torch.ones(1, 4), [2.5]),
        Disc,
    ]
    params = [nn.Parameter(torch.tensor([[0.75, 0.25], [0.25, 0.75]]).double()) for _ in builders]
    return [(x, build(x)) for x, build in zip(params, builders, strict=True)]


class Network:
    """An MLP with one long side, a noisy inequality and an exact equality."""

    def __init__(self, case, version):
        # Format 3 saves square matrices of the long side, which would make the files large.
        options, width = dict(NETWORKS[case]), 260 if version < 3 else 32
        self.dtype, self.steps = options.pop("dtype", torch.float32), 0
        with torch.random.fork_rng():
            torch.manual_seed(0)
            self.model = nn.Sequential(nn.Linear(2, width), nn.Tanh(), nn.Linear(width, 1))
        self.model.to(self.dtype)
        self.mean = sosp.Inequality(name="mean")
        listed = [self.mean, sosp.Equality(partial(row_lengths, self.model[2].weight), name="unit")]
        if options.pop("boxed", False):
            listed.append(sosp.Box(self.model[0].bias, -1.0, 1.0))
        build = getattr(sosp, case.partition(".")[0])
        self.optimizer = build(self.model.parameters(), listed, **options)

    def loss(self, seed, size=64):
        inputs = normal(size, 2, seed=seed)
        outputs = self.model(inputs.to(self.dtype)).squeeze(1).float()
        self.mean(outputs.mean() - 0.5)
        targets = inputs[:, 0].sin() + inputs[:, 1].abs() + 0.3 * normal(size, seed=seed + 10**6)
        return (outputs - targets).square().mean()

    def run(self, steps):
        for _ in range(steps):
            self.steps += 1
            self.optimizer.step(partial(self.loss, self.steps))
        return self


FITS = ["Constrained", "gauss-newton", "krylov", "indexed", "rates"]  # from format 3 on


class Fit:
    """A line through noisy points. Each case has a bound that keeps it from their mean of 1."""

    def __init__(self, case):
        self.case, self.steps, self.model = case, 0, nn.Linear(2, 1).double()
        nn.init.constant_(self.model.weight, 0.3), nn.init.zeros_(self.model.bias)
        if case == "rates":
            self.bound = sosp.RateBound("positive_rate", at_most=0.6, name="bound")
        else:
            self.bound = sosp.Inequality(name="bound", size=128 if case == "indexed" else None)
        if case == "Constrained":
            inner = torch.optim.AdamW(self.model.parameters(), 0.02, (0.5, 0.99))
            self.optimizer = sosp.Constrained(inner, [self.bound])
        else:
            subsolver = case if case in ("gauss-newton", "krylov") else "auto"
            params = self.model.parameters()
            self.optimizer = sosp.SCPD(params, [self.bound], lr=0.3, subsolver=subsolver)

    def loss(self, rows):
        inputs = normal(128, 2).double()[rows]
        outputs = self.model(inputs).squeeze(1)
        if self.case == "rates":
            self.bound(outputs)
        elif self.case == "indexed":
            self.bound(outputs - 2, index=rows)
        else:
            self.bound(outputs.mean() - 0.5)
        errors = outputs - 1 - inputs[:, 0] - 0.3 * normal(128, seed=1)[rows]
        return sosp.mean_square(errors) if self.case == "gauss-newton" else errors.square().mean()

    def run(self, steps):
        for _ in range(steps):
            self.steps += 1
            rows = normal(128, seed=self.steps).argsort()[:120]
            if self.case in ("gauss-newton", "krylov"):
                self.optimizer.step(partial(self.loss, rows))
                continue
            for part in rows.chunk(2):
                (self.optimizer.constrain(self.loss(part)) / 2).backward()
            self.optimizer.step(), self.optimizer.zero_grad()
        return self


class Halved(sosp.Inequality):
    """A user's subclass, from before `at_most` was a name of ours."""

    def __init__(self, at_most):
        super().__init__(name="halved")
        self.at_most = at_most

    def forward(self, values):
        return values.mean() / 2 - self.at_most


def ready_made(version):
    """Name → a parameter, a constraint of that release, and the arguments after the first."""
    target, group = ((normal(60, seed=seed) > 0).long() for seed in (1, 2))
    builders = {
        "RateBound": (lambda _: sosp.RateBound("recall", at_least=0.7), target),
        "band": (lambda _: sosp.RateBound("precision", at_least=0.6, at_most=0.8), target),
        "GroupParity": (lambda _: sosp.GroupParity(0.02, groups=2, kind="odds"), group, target),
        "EverySample": (lambda _: sosp.EverySample(exceptions=0.1, price=5.0),),
        "Orthogonal": (sosp.Orthogonal,),
        "SpectralNorm": (lambda x: sosp.SpectralNorm(x, 0.5),),
        "subclass": (lambda _: Halved(0.25),),
    }
    if version >= 3:
        builders |= {
            "classes": (lambda _: sosp.GroupParity(0.02, groups=["f", "m"], classes=2), group),
            "equal": (lambda _: sosp.EverySample(equal=True),),
            "KLBound": (lambda _: sosp.KLBound(0.05), normal(60, 2, seed=3)),
            "Monotonic": (lambda _: sosp.Monotonic([0], [1]),),
        }
    params = {name: nn.Parameter(normal(2, 2, seed=4)) for name in builders}
    return {name: (params[name], b(params[name]), rest) for name, (b, *rest) in builders.items()}


def called(name, x, constraint, rest):
    """The value of one of `ready_made`, on a linear model."""
    inputs = normal(60, 2).requires_grad_()
    if name in ("Orthogonal", "SpectralNorm"):
        return constraint()
    outputs = inputs @ x if name in ("classes", "KLBound") else inputs @ x[0]
    return constraint(outputs, *([inputs] if name == "Monotonic" else rest))


def saved(value):
    buffer = io.BytesIO()
    torch.save(value, buffer)
    return buffer.getvalue()


def small_case(form, stage):
    steps, constrained = STAGES[stage]
    small = Small(form, constrained).run(steps)
    return {
        "pickle": pickle.dumps(small),
        "multipliers": small.optimizer.multipliers,
        "stats": small.optimizer.stats,
        "later": small.run(2).x.detach(),
    }


def network_case(network):
    network.run(150)
    state = {"model": network.model.state_dict(), "optimizer": network.optimizer.state_dict()}
    return {
        "pickle": saved(network),
        "state": saved(state),
        "multipliers": network.optimizer.multipliers,
    }


def ready_made_cases(version):
    cases = ready_made(version)
    values = {name: called(name, *case).detach() for name, case in cases.items()}
    return {"pickle": pickle.dumps(cases), "values": values}


def special_cases():
    frozen = Small("SCPD").run(4)
    frozen.x.requires_grad_(False)
    solved = Small("SCPD").run(4)
    solved.optimizer.solve(solved.loss, max_steps=3)
    return {
        "subclass": pickle.dumps(Small("SCPD", build=Counting).run(4)),
        "from the optimizer": pickle.dumps(Small("SCPD").run(4).optimizer),
        "from a constraint": pickle.dumps(Small("SCPD").run(4).constraints[1]),
        "frozen": pickle.dumps(frozen),
        "solved": pickle.dumps(solved),
        "restrictions": pickle.dumps(restrictions()),
    }


def everything(version):
    return {
        "small": {(form, stage): small_case(form, stage) for form in OPTIONS for stage in STAGES},
        "networks": {case: network_case(Network(case, version)) for case in NETWORKS},
        "fits": {case: network_case(Fit(case)) for case in FITS},
        **special_cases(),
    }


def path(version, kind="pickles"):
    return FOLDER / f"{kind}-{version}.xz"


def read(version, kind="pickles"):
    return pickle.loads(lzma.decompress(path(version, kind).read_bytes()))


if __name__ == "__main__":
    from tests.optim import released  # so that the pickles do not name `__main__`

    warnings.simplefilter("ignore")
    version, *kind = sys.argv[1:]
    cases = (released.ready_made_cases if kind else released.everything)(int(version))
    with path(version, *kind).open("xb") as file:  # never overwrite a release's
        file.write(lzma.compress(pickle.dumps(cases)))
