"""Curve fits like NIST's nonlinear regressions, with `ICPD`'s defaults beside SciPy's.

The models, certified parameters and two starts are NIST's. The data are the model on an even grid
plus seeded noise. The answer is the least-squares solution next to the certified parameters.
"""

from __future__ import annotations

import argparse
import sys
import time
import warnings
from collections import Counter
from collections.abc import Callable
from math import pi
from typing import NamedTuple

import torch
from scipy.optimize import least_squares
from torch import Tensor

import report
import torchsosp as sosp

Residuals = Callable[[Tensor], Tensor]


class Fit(NamedTuple):
    model: Callable[[Tensor, Tensor], Tensor]
    grid: tuple[float, float, int]
    noise: float
    certified: list[float]
    first: list[float]
    second: list[float]


def saturation(b: Tensor, x: Tensor) -> Tensor:
    return b[0] * (1 - (-b[1] * x).exp())


def chwirut(b: Tensor, x: Tensor) -> Tensor:
    return (-b[0] * x).exp() / (b[1] + b[2] * x)


def decays(b: Tensor, x: Tensor) -> Tensor:
    return (-x[:, None] * b[1::2]).exp() @ b[::2]


def peaks(b: Tensor, x: Tensor) -> Tensor:
    return b[0] * (-b[1] * x).exp() + (-(((x[:, None] - b[3::3]) / b[4::3]) ** 2)).exp() @ b[2::3]


def rational(b: Tensor, x: Tensor) -> Tensor:
    degree = len(b) // 2
    powers = x[:, None] ** torch.arange(degree + 1)
    return powers @ b[: degree + 1] / (1 + powers[:, 1:] @ b[degree + 1 :])


def cycles(b: Tensor, x: Tensor) -> Tensor:
    angles = 2 * pi * x[:, None] / torch.cat([b.new_tensor([12]), b[3::3]])
    return b[0] + angles.cos() @ b[1::3] + angles.sin() @ b[2::3]


def nelson(b: Tensor, x: Tensor) -> Tensor:
    temperature = x.new_tensor([180, 225, 250, 275]).repeat(len(x) // 4)
    return b[0] - b[1] * x * (-b[2] * temperature).exp()


# fmt: off
_LANCZOS = [1.2, 0.3, 5.6, 5.5, 6.5, 7.6], [0.5, 0.7, 3.6, 4.2, 4, 6.3]
_MISRA = 77.6, 760, 14
FITS = {
    "Misra1a": Fit(saturation, _MISRA, 0.10, [238.942, 5.50156e-4], [500, 1e-4], [250, 5e-4]),
    "Misra1b": Fit(lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2), _MISRA, 0.079,
                   [337.997, 3.90391e-4], [500, 1e-4], [300, 2e-4]),
    "Misra1c": Fit(lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5), _MISRA, 0.058,
                   [636.427, 2.08136e-4], [500, 1e-4], [600, 2e-4]),
    "Misra1d": Fit(lambda b, x: b[0] * b[1] * x / (1 + b[1] * x), _MISRA, 0.069,
                   [437.370, 3.02273e-4], [500, 1e-4], [450, 3e-4]),
    "Chwirut1": Fit(chwirut, (0.5, 6, 214), 3.4, [0.190278, 6.13140e-3, 1.05309e-2],
                    [0.1, 0.01, 0.02], [0.15, 0.008, 0.01]),
    "Chwirut2": Fit(chwirut, (0.5, 6, 54), 3.2, [0.166577, 5.16533e-3, 1.21500e-2],
                    [0.1, 0.01, 0.02], [0.15, 0.008, 0.01]),
    "Lanczos1": Fit(decays, (0, 1.15, 24), 8.9e-14, [0.0951, 1, 0.8607, 3, 1.5576, 5], *_LANCZOS),
    "Lanczos2": Fit(decays, (0, 1.15, 24), 1.1e-6,
                    [0.0962510, 1.00573, 0.864247, 3.00783, 1.55290, 5.00288], *_LANCZOS),
    "Lanczos3": Fit(decays, (0, 1.15, 24), 3.0e-5,
                    [0.0868164, 0.954981, 0.844008, 2.95160, 1.58257, 4.98636], *_LANCZOS),
    "Gauss1": Fit(peaks, (1, 250, 250), 2.3,
                  [98.7782, 0.0104973, 100.490, 67.4811, 23.1298, 71.9945, 178.998, 18.3894],
                  [97, 0.009, 100, 65, 20, 70, 178, 16.5], [94, 0.0105, 99, 63, 25, 71, 180, 20]),
    "Gauss2": Fit(peaks, (1, 250, 250), 2.3,
                  [99.0183, 0.0109949, 101.880, 107.031, 23.5786, 72.0456, 153.270, 19.5260],
                  [96, 0.009, 103, 106, 18, 72, 151, 18], [98, 0.0105, 103, 105, 20, 73, 150, 20]),
    "Gauss3": Fit(peaks, (1, 250, 250), 2.3,
                  [98.9404, 0.0109459, 100.696, 111.636, 23.3005, 73.7050, 147.762, 19.6682],
                  [94.9, 0.009, 90.1, 113, 20, 73.8, 140, 20],
                  [96, 0.0096, 80, 110, 25, 74, 139, 25]),
    "DanWood": Fit(lambda b, x: b[0] * x ** b[1], (1.309, 1.68, 6), 0.033,
                   [0.768862, 3.86041], [1, 5], [0.7, 4]),
    "Kirby2": Fit(rational, (9.65, 371.3, 151), 0.16,
                  [1.67451, -0.139274, 2.59612e-3, -1.72418e-3, 2.16648e-5],
                  [2, -0.1, 0.003, -0.001, 1e-5], [1.5, -0.15, 0.0025, -0.0015, 2e-5]),
    "Hahn1": Fit(rational, (14.13, 851.61, 236), 0.082,
                 [1.07763, -0.122693, 4.08638e-3, -1.42627e-6, -5.76099e-3, 2.40537e-4,
                  -1.23145e-7],
                 [10, -1, 0.05, -1e-5, -0.05, 1e-3, -1e-6],
                 [1, -0.1, 0.005, -1e-6, -0.005, 1e-4, -1e-7]),
    "Nelson": Fit(nelson, (1, 64, 128), 0.17, [2.59068, 5.61777e-9, -0.0577010],
                  [2, 1e-4, -0.01], [2.5, 5e-9, -0.05]),
    "MGH17": Fit(lambda b, x: b[0] + (-x[:, None] * b[3:]).exp() @ b[1:3], (0, 320, 33), 1.4e-3,
                 [0.375410, 1.93585, -1.46469, 0.0128675, 0.0221227],
                 [50, 150, -100, 1, 2], [0.5, 1.5, -1, 0.01, 0.02]),
    "Roszman1": Fit(lambda b, x: b[0] - b[1] * x - (b[2] / (x - b[3])).atan() / pi,
                    (-4868.68, -464.17, 25), 4.9e-3, [0.201969, -6.19535e-6, 1204.46, -181.343],
                    [0.1, -1e-5, 1000, -100], [0.2, -5e-6, 1200, -150]),
    "ENSO": Fit(cycles, (1, 168, 168), 2.2,
                [10.5107, 3.07621, 0.532801, 44.3111, -1.62314, 0.525545, 26.8876, 0.212323,
                 1.49669],
                [11, 3, 0.5, 40, -0.7, -1.3, 25, -0.3, 1.4],
                [10, 3, 0.5, 44, -1.5, 0.5, 26, -0.1, 1.5]),
    "MGH09": Fit(lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
                 (0.0625, 4, 11), 6.6e-3, [0.192807, 0.191282, 0.123057, 0.136062],
                 [25, 39, 41.5, 39], [0.25, 0.39, 0.415, 0.39]),
    "Thurber": Fit(rational, (-3.067, 2.2, 37), 13.7,
                   [1288.14, 1491.08, 583.238, 75.4166, 0.966295, 0.397973, 0.0497273],
                   [1000, 1000, 400, 40, 0.7, 0.3, 0.03], [1300, 1500, 500, 75, 1, 0.4, 0.05]),
    "BoxBOD": Fit(saturation, (1, 10, 6), 17.1, [213.809, 0.547237], [1, 1], [100, 0.75]),
    "Rat42": Fit(lambda b, x: b[0] / (1 + (b[1] - b[2] * x).exp()), (9, 79, 9), 1.16,
                 [72.4622, 2.61808, 0.0673592], [100, 1, 0.1], [75, 2.5, 0.07]),
    "MGH10": Fit(lambda b, x: b[0] * (b[1] / (x + b[2])).exp(), (50, 125, 16), 2.6,
                 [5.60964e-3, 6181.35, 345.224], [2, 4e5, 25000], [0.02, 4000, 250]),
    "Eckerle4": Fit(lambda b, x: b[0] / b[1] * (-(((x - b[2]) / b[1]) ** 2) / 2).exp(),
                    (400, 500, 35), 6.8e-3, [1.55438, 4.08883, 451.541],
                    [1, 10, 500], [1.5, 5, 450]),
    "Rat43": Fit(lambda b, x: b[0] / (1 + (b[1] - b[2] * x).exp()) ** (1 / b[3]), (1, 15, 15), 28.3,
                 [699.642, 5.27713, 0.759629, 1.27925], [100, 10, 1, 1], [700, 5, 0.75, 1.3]),
    "Bennett5": Fit(lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]), (7.447, 12.27, 154), 1.86e-3,
                    [-2523.51, 46.7366, 0.932185], [-2000, 50, 0.8], [-1500, 45, 0.85]),
}
# fmt: on
COLUMNS = "Four digits", "Of those, not called converged", "Another minimum", "Wrong", "Gave up"


def polished(residuals: Residuals, start: Tensor) -> tuple[Tensor, Tensor]:
    """SciPy at its tightest. Also returns the Jacobian by relative changes, which is exact."""
    jacobian, sizes = torch.func.jacfwd(residuals), start.abs().clamp_min(1e-300)
    found = least_squares(
        lambda u: residuals(torch.tensor(u) * sizes).numpy(),
        (start / sizes).numpy(),
        lambda u: (jacobian(torch.tensor(u) * sizes) * sizes).numpy(),
        method="lm",
        xtol=1e-15,
        ftol=1e-15,
        gtol=1e-15,
        max_nfev=300,
    )
    point = torch.tensor(found.x) * sizes
    return point, jacobian(point) * point


def agrees(found: Tensor, answer: Tensor) -> bool:
    return bool((found / answer - 1).abs().max() <= 1e-4)


def is_minimum(residuals: Residuals, found: Tensor) -> bool:
    """SciPy stays here or gets no lower, and every parameter has an effect, unlike on a plateau."""
    point, jacobian = polished(residuals, found)
    effects = jacobian.norm(dim=0)
    lowest = residuals(point).norm() >= (1 - 1e-9) * residuals(found).norm()
    return bool((agrees(found, point) or lowest) and effects.min() > 1e-8 * effects.max())


def posed(fit: Fit, seed: int, rescaled: bool) -> tuple[Residuals, Tensor, Tensor]:
    """The residuals, the answer, and what NIST's parameters are multiplied by.

    Noise that leaves no minimum near the certified parameters is drawn again.
    """
    generator = torch.Generator().manual_seed(seed)
    x, certified = torch.linspace(*fit.grid), torch.tensor(fit.certified)
    while True:
        y = fit.model(certified, x) + fit.noise * torch.randn(len(x), generator=generator)
        answer, jacobian = polished(lambda b, y=y: fit.model(b, x) - y, certified)
        if torch.linalg.cond(jacobian) < 1e9:
            break
    sizes = 10 ** (12 * torch.rand(len(certified) + 1, generator=generator) - 6)
    units = sizes[1:] / certified.abs() if rescaled else torch.ones_like(certified)
    gain = sizes[0] / y.abs().max() if rescaled else 1.0
    return lambda b: gain * (fit.model(b / units, x) - y), answer * units, units


def icpd(residuals: Residuals, start: Tensor) -> tuple[Tensor, bool]:
    b = start.clone().requires_grad_()
    result = sosp.ICPD([b]).solve(lambda: sosp.mean_square(residuals(b)), progress=False)
    return b.detach(), bool(result)


def scipy(residuals: Residuals, start: Tensor) -> tuple[Tensor, bool]:
    found = least_squares(lambda b: residuals(torch.tensor(b)).numpy(), start.numpy())
    return torch.tensor(found.x), found.success


SOLVERS = {"ICPD": icpd, "least_squares": scipy}


def graded(residuals: Residuals, answer: Tensor, found: Tensor, claimed: bool) -> list[str]:
    if agrees(found, answer):
        return list(COLUMNS[: 1 if claimed else 2])
    if not claimed:
        return ["Gave up"]
    return ["Another minimum" if is_minimum(residuals, found) else "Wrong"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fits", nargs="+", choices=FITS, default=list(FITS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    torch.set_default_dtype(torch.float64)
    rows = []
    for units, rescaled in (("NIST's", False), ("1e-6 to 1e6", True)):
        counts: dict[str, Counter[str]] = {solver: Counter() for solver in SOLVERS}
        seconds = dict.fromkeys(SOLVERS, 0.0)
        for name, seed in ((name, seed) for name in args.fits for seed in args.seeds):
            fit = FITS[name]
            residuals, answer, factors = posed(fit, 100 * seed + list(FITS).index(name), rescaled)
            for number, start in enumerate((fit.first, fit.second), 1):
                for solver, solve in SOLVERS.items():
                    began = time.process_time()
                    found, claimed = solve(residuals, torch.tensor(start) * factors)
                    seconds[solver] += time.process_time() - began
                    counts[solver].update(grades := graded(residuals, answer, found, claimed))
                    print(units, name, seed, number, solver, grades[-1], sep=", ", file=sys.stderr)
        runs = 2 * len(args.fits) * len(args.seeds)
        for solver, own in counts.items():
            figures = [own[column] for column in COLUMNS]
            rows.append([units, solver, runs, *figures, f"{seconds[solver] / runs:.3f}"])
    print(report.table(["Units", "Solver", "Runs", *COLUMNS, "Mean seconds"], rows))


if __name__ == "__main__":
    main()
