"""`Collocation` draws more points where the residual is large."""

import math
import weakref

import pytest
import torch

import torchsosp as sosp


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def below(z, edge=0.1):
    return (z < edge).double()


def test_the_odds_are_the_residual_over_its_mean_plus_a_floor():
    # A large pool makes it matter little that no point is picked twice.
    z = sosp.Collocation(torch.rand, lambda z: -3 * below(z), pool=200)(4000)
    assert below(z).mean() == pytest.approx(0.1 * (10 + 0.2) / 1.2, abs=0.025)


@pytest.mark.parametrize("factor", [1e-30, 1e30])
def test_the_residuals_units_do_not_matter(factor):
    plain = sosp.Collocation(torch.rand, lambda z: z)(64)
    torch.manual_seed(0)
    assert torch.equal(sosp.Collocation(torch.rand, lambda z: factor * z)(64), plain)


def test_points_are_new_distinct_and_of_the_drawn_kind():
    points = sosp.Collocation(lambda n: torch.rand(n, 3, 2).double(), below)
    first, second = points(50), points(7)
    assert (first.shape, second.shape, first.dtype) == ((50, 3, 2), (7, 3, 2), torch.float64)
    assert len(torch.cat([first, second]).unique(dim=0)) == 57 and not first.requires_grad


def test_the_global_seed_is_all_of_its_state():
    used = sosp.Collocation(torch.rand, below)
    used(16)
    torch.manual_seed(1)
    expected = used(16)
    torch.manual_seed(1)
    assert torch.equal(sosp.Collocation(torch.rand, below)(16), expected)


@pytest.mark.parametrize(
    "join",
    [
        lambda a, b: torch.stack([a, -b], 1),
        lambda a, b: torch.complex(a, b),
        lambda a, b: (a, 1e-9 * b[:, None]),
        lambda a, b: [a, b, 0 * a],
    ],
    ids=["columns", "complex", "tensors in other units", "a tensor of zeros"],
)
def test_each_equation_attracts_points(join):
    z = sosp.Collocation(torch.rand, lambda z: join(below(z), below(1 - z)))(1000)
    assert min(below(z).mean(), below(1 - z).mean()) > 0.3


def test_a_residual_of_zeros_gives_the_drawn_distribution():
    z = sosp.Collocation(torch.rand, torch.zeros_like)(2000)
    assert z.histc(4, 0, 1).tolist() == pytest.approx([500] * 4, abs=70)


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("drawn_with_grad", [False, True])
def test_the_residual_may_differentiate_in_any_mode(mode, drawn_with_grad):
    weight = torch.tensor(30.0, requires_grad=True)

    def slope(z):
        z = z if drawn_with_grad else z.requires_grad_()
        return torch.autograd.grad((weight * z).tanh().sum(), z, create_graph=True)[0]

    with mode():
        z = sosp.Collocation(lambda n: torch.rand(n, requires_grad=drawn_with_grad), slope)(400)
    assert z.is_leaf and z.requires_grad == drawn_with_grad and weight.grad is None
    assert below(z).mean() > 0.45 and slope(z).requires_grad


def test_the_residual_cannot_change_the_points():
    assert sosp.Collocation(torch.rand, lambda z: z.add_(5))(32).max() < 1


def test_scoring_holds_one_batchs_graph_at_a_time():
    weight, batches = torch.ones((), requires_grad=True), []

    def residual(z):
        assert len(z) == 16 and all(batch() is None for batch in batches)
        batches.append(weakref.ref(z))
        return weight * z

    sosp.Collocation(torch.rand, residual, pool=5)(16)
    assert len(batches) == 5


@pytest.mark.parametrize("bad", [math.nan, math.inf])
def test_points_without_a_finite_residual_are_left_out_after_one_warning(bad):
    points = sosp.Collocation(torch.rand, lambda z: (z, below(z).where(z < 0.5, bad)))
    with pytest.warns(UserWarning, match="left out") as heard:
        z = torch.cat([points(200), points(200)])
    assert [one.filename for one in heard] == [__file__]
    assert z.max() < 0.5 and below(z).mean() > 0.3


def test_too_few_finite_residuals_are_an_error():
    with pytest.raises(sosp.NonFiniteError, match="Check the weights"):
        sosp.Collocation(torch.rand, lambda z: (z - 0.99).sqrt())(64)


@pytest.mark.parametrize(
    ("draw", "residual", "count", "error", "message"),
    [
        (torch.rand(8), below, 4, TypeError, "function as draw"),
        (torch.rand, None, 4, TypeError, "function as residual"),
        (torch.rand, below, 0, ValueError, "count=0"),
        (torch.rand, below, 4.0, ValueError, "count=4.0"),
        (lambda n: torch.rand(n).numpy(), below, 4, TypeError, "not ndarray"),
        (lambda n: (torch.rand(n), torch.rand(n)), below, 4, TypeError, "torch.stack"),
        (lambda n: torch.rand(2, n), below, 4, ValueError, r"draw\(32\) returned .*\(2, 32\)"),
        (torch.rand, lambda z: z.mean(), 4, ValueError, "take no mean"),
        (torch.rand, lambda z: torch.cat([z, z]), 4, ValueError, "as columns"),
        (torch.rand, lambda z: None, 4, TypeError, "not NoneType"),
        (torch.rand, lambda z: [], 4, TypeError, "must return a tensor"),
    ],
)
def test_bad_input_is_named(draw, residual, count, error, message):
    with pytest.raises(error, match=message):
        sosp.Collocation(draw, residual)(count)


def test_the_pool_must_be_a_positive_integer():
    with pytest.raises(ValueError, match="pool=0.5"):
        sosp.Collocation(torch.rand, below, pool=0.5)


@pytest.mark.parametrize("build", [sosp.SCPD, sosp.ICPD])
def test_a_call_inside_a_closure_is_refused(build):
    weight = torch.ones((), requires_grad=True)
    points, optimizer = sosp.Collocation(torch.rand, lambda z: weight * z), build([weight])
    with pytest.raises(RuntimeError, match="Call it before the step"):
        optimizer.step(lambda: sosp.mean_square(weight * points(8)))
    assert weight == 1
    z = points(8)
    optimizer.step(lambda: sosp.mean_square(weight * z))
    assert weight.abs() < 1
