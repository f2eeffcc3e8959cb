"""Each line of Algorithms 1, 2 and 4, for the 1 by 1 matrix X = x₀. The first μ is 0.24."""

import math
from functools import partial

import pytest
import torch

import torchsosp as sosp
from tests.known import variable

MU, NU = 0.24, 0.24**0.1
FIXED = {"lipschitz": 1.5, "gradient_lipschitz": 3.0, "hessian_lipschitz": 5.0}
SCALED = {"scaling": partial(torch.mul, other=3), "scaling_bounds": (2, 4)}


def stepped(loss, duals=None, **options):
    """From x = (2, 0), where Z = 0.15 unless it is given."""
    x = variable([2.0, 0.0])
    optimizer = sosp.NCPDIPM.paper([x], [sosp.Semidefinite(lambda: x[:1, None])], **options)
    if duals is not None:
        optimizer._method.duals, optimizer._method.weight = x.new_tensor([duals]), MU
    optimizer.step(lambda: loss(x))
    return x.tolist(), optimizer


@pytest.mark.parametrize("primal", [False, True])
@pytest.mark.parametrize("scaled", [False, True])
def test_update_2_with_a_fixed_step(primal, scaled):
    nu, duals = (0, MU / 2) if primal else (NU, 0.15)
    gradient = 1 - (1 + nu) * MU / 2 + nu * duals
    smoothness = 3 + nu * 3 * duals + (1 + nu) * MU * (2 * 1.5**2 / 4 + 3 / 2)
    end, _ = stepped(lambda x: x[0], primal=primal, **FIXED, **(SCALED if scaled else {}))
    assert end == pytest.approx([2 - (3 / 8 if scaled else 1) * gradient / smoothness, 0])


@pytest.mark.parametrize("options", [FIXED, {"lipschitz": 1.5}])
def test_update_2_keeps_clear_of_the_boundary(options):
    assert stepped(lambda x: 99 * x[0], **options)[0] == pytest.approx([2 - 2 / 3, 0])


def test_update_2_backtracks_to_half_the_linear_decrease():
    """That needs a step below 1 / f'' = 1 / 20, and the first try moves by 1."""
    end, _ = stepped(lambda x: MU / 2 * x[0] + 10 * (x[1] - 0.2) ** 2, primal=True)
    assert end == pytest.approx([2, 1 / 8])


@pytest.mark.parametrize("tilt", [-0.01, 0.01])
def test_update_3_goes_downhill_by_a_fixed_step(tilt):
    smoothness = 5 + NU * 5 * 0.15 + (1 + NU) * MU * (5 / 2 + 4 * 3 * 1.5 / 4 + 6 * 1.5**3 / 8)
    end, optimizer = stepped(lambda x: 0.1 * x[0] + tilt * x[1] - x[1] ** 2 / 2, **FIXED)
    assert end == pytest.approx([2, -math.copysign(2 / smoothness, tilt)], abs=1e-6)
    assert optimizer.stats["curvature_steps"] == 1


@pytest.mark.parametrize(("quartic", "length"), [(0, 1), (1.7, 0.25)])
def test_update_3_backtracks_to_a_sixth_of_the_curvature(quartic, length):
    end, _ = stepped(lambda x: 0.1 * x[0] - x[1] ** 2 / 2 + quartic * x[1] ** 4)
    assert abs(end[1]) == pytest.approx(length)


@pytest.mark.parametrize("scaled", [False, True])
def test_update_1_comes_first_and_moves_only_the_duals(scaled):
    options = {f"dual_{name}": value for name, value in SCALED.items() if scaled}
    end, optimizer = stepped(lambda x: 9 * x[0], duals=0.08, **FIXED, **options)
    direction = -NU * (2 - MU / 0.08) * (3 / 8 if scaled else 1)
    assert end == [2, 0]
    assert optimizer._method.duals.item() == pytest.approx(
        0.08 + direction * 0.08**2 / (2 * MU * NU)
    )


@pytest.mark.parametrize(("duals", "after"), [(1.0, 0.5), (0.08, 0.1)])
def test_update_1_backtracks_from_half_of_the_lowest_eigenvalue(duals, after):
    assert stepped(lambda x: x[0], duals=duals)[1]._method.duals.item() == pytest.approx(after)


def test_the_weight_falls_while_all_three_conditions_hold():
    """At the weight w the gradient is (0.24 - w) / 2, and its limit is w (1 + w)."""
    _, optimizer = stepped(lambda x: MU / 2 * x[0], primal=True)
    weights = [MU * 0.8**k for k in range(20)]
    first = next(w for w in weights if (MU - w) / 2 > w * (1 + w))
    assert optimizer.stats["barrier_weight"] == pytest.approx(first)


def test_a_failed_line_search_lowers_no_weight():
    end, optimizer = stepped(lambda x: 9 * x[0].where(x[0] == 2, math.nan))
    assert (end, optimizer._signal) == ([2, 0], "stalled")
    assert optimizer.stats["barrier_weight"] == pytest.approx(MU)


def test_wrong_constants_are_named():
    with pytest.raises(ValueError, match="outside its bounds"):
        stepped(lambda x: x[0], scaling=SCALED["scaling"])
    with pytest.raises(ValueError, match="Lipschitz constant is too small"):
        stepped(lambda x: 99 * x[0], **{**FIXED, "lipschitz": 0.01})


def test_an_exhausted_lanczos_budget_is_no_pass():
    """Three products cannot find the one negative eigenvalue beside 49 that are far larger."""
    spectrum = torch.cat([torch.tensor([-1.0]), torch.linspace(1, 1e3, 49)]).double()

    def at_the_saddle(**options):
        x = variable([2.0] + [0.0] * 50)
        optimizer = sosp.NCPDIPM.paper([x], [sosp.Semidefinite(lambda: x[:1, None])], **options)
        optimizer.step(lambda: 0.1 * x[0] + spectrum @ x[1:].square() / 2)
        return optimizer._signal, optimizer.stats["barrier_weight"], bool(x[1:].any())

    with pytest.warns(UserWarning, match="Raise lanczos_steps=3"):
        assert at_the_saddle(lanczos_steps=3) == ("stalled", pytest.approx(MU), False)
    assert at_the_saddle() == (None, pytest.approx(MU), True)
