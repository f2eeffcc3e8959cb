"""The rows of the papers' tables: the sizes, and the mean figure over ten instances."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from problems import factorization, regression
from problems.instance import Instance


class Table(NamedTuple):
    title: str
    build: Callable[..., Instance]  # from a row's sizes and a seed
    optimizer: str  # the name of the class that implements the paper's method
    tol: float
    figure: str
    rows: dict[tuple[int, int, int], float]
    iterations: tuple[float, ...] = ()  # for each row, where the paper counts them


# fmt: off
TABLES = {
    "low-rank": Table(
        "He, Huang and Lu, Table 1: low-rank recovery (n, l, m)",
        factorization.low_rank_recovery, "BarrierAL", 1e-4, "relative error",
        {
            (20, 1, 40): 6.3e-4, (20, 2, 80): 3.3e-4, (40, 2, 160): 1.7e-4, (40, 4, 320): 1.2e-4,
            (60, 3, 360): 9.2e-5, (60, 6, 720): 6.3e-5, (80, 4, 640): 5.8e-5,
            (80, 8, 1280): 3.9e-5, (100, 5, 1000): 4.2e-5, (100, 10, 2000): 2.8e-5,
        },
    ),
    "simplex": Table(
        "He, Huang and Lu, Table 2: factorization with simplex columns (n, l, m)",
        factorization.simplex_factorization, "BarrierAL", 1e-4, "relative error",
        {
            (20, 2, 10): 4.8e-3, (20, 2, 20): 3.6e-3, (20, 2, 30): 3.2e-3, (30, 3, 15): 5.8e-3,
            (30, 3, 30): 4.3e-3, (30, 3, 45): 3.6e-3, (40, 4, 20): 6.3e-3, (40, 4, 40): 4.6e-3,
            (40, 4, 60): 4.0e-3, (50, 5, 25): 6.8e-3, (50, 5, 50): 5.0e-3, (50, 5, 75): 4.3e-3,
        },
    ),
    "sphere": Table(
        "He, Huang and Lu, Table 3: factorization on a sphere (n, l, m)",
        factorization.sphere_factorization, "BarrierAL", 1e-4, "relative error",
        {
            (20, 2, 5): 5.5e-3, (20, 2, 10): 3.9e-3, (20, 2, 15): 3.4e-3, (20, 2, 20): 3.1e-3,
            (20, 2, 25): 2.9e-3, (20, 2, 30): 2.8e-3, (40, 4, 10): 4.5e-3, (40, 4, 20): 3.1e-3,
            (40, 4, 30): 2.8e-3, (40, 4, 40): 2.6e-3, (40, 4, 50): 2.2e-3, (40, 4, 60): 2.3e-3,
        },
    ),
    "regression": Table(
        "He, Lu and Pong, Table 2: robust regression (n, m, μ)",
        regression.robust_regression, "NewtonCG", 1e-5, "objective",
        {
            (100, 10, 1): 5.9, (100, 50, 1): 45.9, (100, 90, 1): 84.8, (500, 50, 5): 42.2,
            (500, 250, 5): 243.0, (500, 450, 5): 442.2, (1000, 100, 10): 90.1,
            (1000, 500, 10): 491.1, (1000, 900, 10): 891.1,
        },
        (85.7, 82.6, 102.2, 173.1, 145.5, 163.7, 162.5, 158.3, 193.5),
    ),
    "spherical-regression": Table(
        "He, Lu and Pong, Table 3: robust regression on the unit sphere (n, m, μ)",
        regression.spherical_regression, "NewtonCGAL", 1e-4, "objective",
        {
            (100, 10, 1): 7.1, (100, 50, 1): 46.6, (100, 90, 1): 87.0, (500, 50, 5): 44.4,
            (500, 250, 5): 244.3, (500, 450, 5): 444.0, (1000, 100, 10): 92.8,
            (1000, 500, 10): 491.9, (1000, 900, 10): 893.4,
        },
        (40.9, 37.0, 39.5, 59.0, 59.0, 66.7, 95.0, 68.3, 81.8),
    ),
}
# fmt: on
