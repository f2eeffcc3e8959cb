"""`stats["value/NAME"]` against values worked by hand."""

import pytest
import torch

import torchsosp as sosp
from tests.known import double, variable
from tests.optimizers import every_optimizer


def around_sgd(params, constraints):
    return sosp.Constrained(torch.optim.SGD(params, 0.1), constraints)


in_the_loop = pytest.mark.parametrize("build", [sosp.SCPD, around_sgd])


def values(optimizer):
    found = optimizer.stats.items()
    return {key.removeprefix("value/"): x for key, x in found if key.startswith("value/")}


@every_optimizer
def test_the_value_is_that_of_the_entry_nearest_to_its_bound(build):
    x = variable([1.0, 2.0, 6.0])
    masked, absent = sosp.Inequality(at_most=4, name="masked"), sosp.Inequality(name="absent")
    constraints = [
        sosp.Inequality(lambda: x - 7, name="signed"),
        sosp.Inequality(lambda: x, at_most=double([9, 2.5, 9]), name="each"),
        sosp.Inequality(lambda: x, at_least=3, name="violated"),
        sosp.Inequality(lambda: x, at_least=0.5, at_most=8, name="band"),
        sosp.Equality(lambda: 2 - x, name="equality"),
    ]

    def closure():
        masked(x, weight=double([1, 1, 0]), strict=x.detach() + 0.5), absent(x, weight=0)
        return x.square().sum()

    optimizer = build([x], [*constraints, masked, absent])
    optimizer.step(closure)
    expected = {"signed": -1, "each": 2, "violated": 1, "band": 1, "equality": -4, "masked": 2.5}
    assert values(optimizer) == pytest.approx(expected)


@pytest.mark.parametrize("build", [sosp.SCPD, sosp.NCPDIPM, around_sgd])
def test_ready_made_constraints_and_matrices_show_their_quantities(build):
    x = variable([[3.0, 0.0], [0.0, 1.0]])
    recall = sosp.RateBound("recall", at_least=0.6, name="recall")
    parity, drift = sosp.GroupParity(0.9, groups=2, name="parity"), sosp.KLBound(9, name="drift")
    every, norm = sosp.EverySample(at_least=-1, name="every"), sosp.SpectralNorm(x, 4, name="norm")
    matrix = sosp.Semidefinite(lambda: x @ x.T, name="matrix")

    def closure():
        logits = x[0, 0] * double([1, 1, 1, -1])
        recall(logits, torch.ones(4)), parity(logits, [0, 0, 0, 1])
        drift(x[:1], torch.zeros(1, 2)), every(x.sum(1))
        return x.square().sum()

    optimizer = build([x], [recall, parity, drift, every, norm, matrix])
    optimizer.step(closure)
    shares = double([3, 0]).softmax(0)
    expected = {"recall": 0.75, "parity": -0.75, "every": 1, "norm": 3, "matrix": -1}
    expected["drift"] = (shares * (2 * shares).log()).sum().item()
    assert values(optimizer) == pytest.approx(expected)


@in_the_loop
def test_a_later_assignment_does_not_change_a_steps_value(build):
    x = variable([1.0, 2.0])
    cap = sosp.Inequality(at_most=double([5, 5]), name="cap")
    rate = sosp.RateBound("positive_rate", at_most=0.9, name="rate")
    optimizer = build([x], [cap, rate])
    cap(x), rate(x - 1.5)
    cap.at_most, rate.at_most = double([4, 4]), 0.8
    optimizer.constrain(x.sum()).backward()
    rate.at_most = 0.7
    with torch.no_grad():
        cap(x)
    optimizer.step()
    rate.at_most = 0.6
    assert values(optimizer) == pytest.approx({"cap": 2, "rate": 0.5})
    optimizer.zero_grad()
    expected = cap(x).max().item() + 4
    optimizer.constrain(x.sum()).backward()
    optimizer.step()
    cap.at_most *= 2
    assert values(optimizer) == pytest.approx({"cap": expected})


@in_the_loop
def test_with_index_only_the_batchs_rows_count(build):
    x, most = variable(torch.arange(50.0)), torch.arange(50.0).double() + 60
    most[21] = 23
    first = sosp.Inequality(lambda: x[:2], at_most=99)
    rows = sosp.Inequality(at_least=-9, at_most=most, size=50, name="rows")
    optimizer = build([x], [first, rows])
    for index, nearest in [([3, 9], 3), ([30, 21, 7], 21), ([8, 6], 6)]:
        expected = x[nearest].item()
        rows(x[index], index=index)
        optimizer.constrain(x[index].sum()).backward()
        optimizer.step(), optimizer.zero_grad()
        assert values(optimizer)["rows"] == pytest.approx(expected)


@pytest.mark.parametrize("subsolver", ["gauss-newton", "krylov"])
def test_steps_with_trial_points_show_the_point_where_they_began(subsolver):
    x = variable([0.0, 0.5])
    every, total = (
        sosp.EverySample(at_most=1, name="every"),
        sosp.Inequality(at_least=-9, name="sum"),
    )
    optimizer = sosp.SCPD([x], [every, total], subsolver=subsolver)

    def closure():
        every(x), total(x.sum())
        return sosp.mean_square(x - 3)

    for _ in range(5):
        expected = {"every": x.max().item(), "sum": x.sum().item()}
        optimizer.step(closure)
        assert values(optimizer) == pytest.approx(expected)
