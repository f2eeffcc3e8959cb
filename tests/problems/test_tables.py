from statistics import mean

import pytest

import torchsosp as sosp
from problems.tables import TABLES


@pytest.mark.parametrize("form", ["default", "paper"])
@pytest.mark.parametrize("name", TABLES)
def test_the_smallest_row_matches_the_paper(name, form):
    table = TABLES[name]
    (row, published), optimizer_class = (
        next(iter(table.rows.items())),
        getattr(sosp, table.optimizer),
    )
    build = optimizer_class.paper if form == "paper" else optimizer_class
    qualities = []
    for seed in range(2 if (name, form) == ("sphere", "paper") else 4):  # that one is slow
        instance = table.build(*row, seed)
        optimizer = build(instance.params, instance.constraints, tol=table.tol)
        optimizer.solve(instance.loss, max_steps=40 if name == "simplex" else 200)
        qualities.append(instance.quality())
    assert mean(qualities) <= published * (1.04 if table.figure == "objective" else 1.3)
