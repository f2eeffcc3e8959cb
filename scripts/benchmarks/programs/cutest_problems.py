"""Small CUTEst problems from optiprofiler's copy of S2MPJ, by Gratton and Toint."""

from __future__ import annotations

import csv
import random
import re
from importlib import resources

import numpy as np
import torch
from optiprofiler.problem_libs.s2mpj import s2mpj_load

import torchsosp as sosp

# The defaults were developed on these.
DEVELOPMENT = """
BT1 BT3 BT5 BT7 BT9 BT11 BT13 HS1NE HS3 HS4 HS6 HS8 HS10 HS12 HS15 HS17 HS19 HS21 HS22 HS24 HS26
HS28 HS30 HS32 HS34 HS35I HS36 HS38 HS40 HS42 HS44 HS45 HS47 HS49 HS51 HS53 HS55 HS57 HS60 HS62
HS64 HS66 HS69 HS71 HS73 HS75 HS76I HS78 HS80 HS83 HS86 HS89 HS91 HS93 HS96 HS98 HS99EXP HS100LNP
HS101 HS103 HS105 HS107 HS109 HS112 HS114 HS117 HS119 ALJAZZAF ALSOTAME BIGGSC4 CANTILVR CB2
CONGIGMZ DEGENLPA DIXCHLNG EIGENB2 FCCU GENHS28 HAIFAS HONG LUKVLE1 MAKELA3 MISTAKE ODFITS POLAK1
SVANBERG TWOBARS
""".split()  # noqa: SIM905


def _listing() -> str:
    return (resources.files("optiprofiler.problem_libs.s2mpj") / "probinfo_python.csv").read_text()


def drawn(count: int = 50) -> list[str]:
    """At random from the remaining ones with constraints, up to 60 variables and 200 entries."""
    known = {*DEVELOPMENT, *others()}
    names = [
        row["problem_name"]
        for row in csv.DictReader(_listing().splitlines())
        if row["ptype"] in "ln" and int(row["dim"]) <= 60 and int(row["mcon"]) <= 200
        if row["problem_name"] not in known and row["isfeasibility"] == "0"
    ]
    return sorted(random.Random(0).sample(names, count))


def others() -> list[str]:
    """The rest of the installed Hock-Schittkowski and Boggs-Tolle problems."""
    names = re.findall(r"^((?:HS|BT)\d\w*),", _listing(), re.MULTILINE)
    return [name for name in names if name not in DEVELOPMENT]


class Cutest:
    """The constraints are stacked as linear rows, then nonlinear ones."""

    def __init__(self, name: str) -> None:
        self.source = source = s2mpj_load(name)
        self._parts = {
            "equality": (source.aeq, source.beq, source.ceq, source.jceq, source.hceq),
            "inequality": (source.aub, source.bub, source.cub, source.jcub, source.hcub),
        }
        self.counts = {
            "equality": source.m_linear_eq + source.m_nonlinear_eq,
            "inequality": source.m_linear_ub + source.m_nonlinear_ub,
        }
        self.kinds = [kind for kind, count in self.counts.items() if count]

    def values(self, kind: str, x: np.ndarray) -> np.ndarray:
        matrix, target, function, _, _ = self._parts[kind]
        return np.concatenate([matrix @ x - target, function(x)])

    def jacobian(self, kind: str, x: np.ndarray) -> np.ndarray:
        matrix, _, _, function, _ = self._parts[kind]
        return np.concatenate([matrix, np.reshape(function(x), (-1, len(x)))])

    def hessians(self, kind: str, x: np.ndarray) -> np.ndarray:
        matrix, _, _, _, function = self._parts[kind]
        curved = np.reshape(function(x), (-1, len(x), len(x)))
        return np.concatenate([np.zeros((len(matrix), len(x), len(x))), curved])

    def for_torch(self):
        """A parameter, its constraints and a closure. Taylor expressions carry the derivatives."""
        source = self.source
        x = torch.tensor(source.x0, dtype=torch.float64, requires_grad=True)
        classes = {"equality": sosp.Equality, "inequality": sosp.Inequality}
        modules = {kind: classes[kind](name=kind) for kind in self.kinds}

        def taylor(*derivatives: np.ndarray) -> torch.Tensor:
            value, first, second = (torch.tensor(d, dtype=torch.float64) for d in derivatives)
            offset = x - x.detach()
            return value + (first + second @ offset / 2) @ offset

        def closure() -> torch.Tensor:
            at = x.detach().numpy().copy()
            for kind, module in modules.items():
                module(taylor(*(f(kind, at) for f in (self.values, self.jacobian, self.hessians))))
            return taylor(source.fun(at), source.grad(at), source.hess(at))

        return x, [*modules.values(), sosp.Box(x, source.xl, source.xu)], closure
