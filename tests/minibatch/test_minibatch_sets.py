"""Both minibatch optimizers under sets and matrix constraints, against closed forms."""

import pytest
import torch

import torchsosp as sosp
from tests.minibatch.test_engine import close, train
from tests.optimizers import assert_identical
from torchsosp.linalg.symmetric import symmetrized

pytestmark = pytest.mark.filterwarnings("error")

both = pytest.mark.parametrize("build", [sosp.SCPD, sosp.StochasticBarrierAL])
TARGET = torch.tensor([[0.9, -0.6], [0.5, -0.2]])
CASES = {
    "orthant": (lambda p: [sosp.NonNegative(p)], TARGET.clamp_min(0)),
    "box": (lambda p: [sosp.Box(p, -0.3, 0.6)], TARGET.clamp(-0.3, 0.6)),
    "ball": (lambda p: [sosp.Ball(p, 0.51)], 0.51 * TARGET / TARGET.norm()),
    "simplex": (lambda p: [sosp.Simplex(p)], [[1, 0], [0.85, 0.15]]),
    "intersection": (
        lambda p: [sosp.Ball(p, 0.51), sosp.NonNegative(p)],
        0.51 * TARGET.clamp_min(0) / TARGET.clamp_min(0).norm(),
    ),
}


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def nearest_semidefinite(matrix):
    values, vectors = torch.linalg.eigh(matrix)
    return vectors * values.clamp_min(0) @ vectors.T


@pytest.mark.parametrize(
    ("name", "build"), list(zip(CASES, [sosp.SCPD, sosp.StochasticBarrierAL] * 3, strict=False))
)
def test_a_solution_on_the_boundary_is_reached_from_strictly_inside(name, build):
    make, answer = CASES[name]
    x = torch.full((2, 2), 0.5 if name == "simplex" else 0.25, requires_grad=True)
    sets = make(x)

    def closure():
        assert all(one.contains(x.detach()) for one in sets)
        assert name != "simplex" or (x.sum(1) - 1).abs().max() < 1e-6
        return (x - TARGET - 0.02 * torch.randn(2, 2)).square().sum()

    train(build([x], sets), closure, 200, cosine=True)
    close(x, answer, 0.01)


@both
def test_the_nearest_semidefinite_matrix_as_a_set(build):
    target, x = symmetrized(0.5 * torch.randn(3, 3)), (0.3 * torch.eye(3)).requires_grad_()
    optimizer = build([x], [sosp.PositiveSemidefinite(x)])
    train(optimizer, lambda: (x - target).square().sum(), 220, cosine=True)
    close(x, nearest_semidefinite(target), 2e-3)


@both
def test_the_nearest_semidefinite_matrix_and_its_multiplier_under_noise(build):
    target, x = symmetrized(0.5 * torch.randn(3, 3)), torch.zeros(3, 3, requires_grad=True)
    cone = sosp.Semidefinite(name="cone")

    def closure():
        cone(symmetrized(x + 0.01 * torch.randn(3, 3)))
        return (x - target - 0.05 * torch.randn(3, 3)).square().sum() / 2

    multiplier = train(build([x], [cone]), closure, 400, cosine=True).multipliers["cone"]
    close(x, nearest_semidefinite(target), 0.02)
    close(multiplier, nearest_semidefinite(target) - target, 0.04)
    assert torch.linalg.eigvalsh(multiplier)[0] > -1e-6


def bounded(unit=1.0):
    x = torch.full((2, 2), 0.01, dtype=torch.float64, requires_grad=True)
    total = sosp.Equality(lambda: x.sum() - 0.5, name="total")
    optimizer = sosp.StochasticBarrierAL([x], [sosp.NonNegative(x), total])
    return x, optimizer, lambda: unit * (x - TARGET).square().sum()


def test_the_barrier_weight_and_the_penalty_have_the_losss_units():
    (x, *plain), (y, *scaled) = bounded(), bounded(1024.0)
    small, large = train(*plain, 30).stats, train(*scaled, 30).stats
    close(y, x.detach(), 1e-9)
    for figure in ("barrier_weight", "penalty"):
        assert large[figure] == pytest.approx(1024 * small[figure]) and small[figure] > 0


def test_a_run_with_sets_resumes_identically():
    (x, whole, loss), (y, resumed, same_loss) = bounded(), bounded()
    resumed.load_state_dict(train(whole, loss, 17).state_dict())
    y.detach().copy_(x.detach())
    states = train(whole, loss, 10).state_dict(), train(resumed, same_loss, 10).state_dict()
    assert_identical([x, states[0]], [y, states[1]])


def test_a_weight_leaves_its_bound_and_an_unused_one_stays():
    x = torch.tensor([1e-12, 1.0], requires_grad=True)
    train(sosp.SCPD([x], [sosp.NonNegative(x)]), lambda: (x[0] - 0.5) ** 2, 200)
    close(x, [0.5, 1], 0.02)
