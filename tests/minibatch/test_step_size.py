import pytest
import torch
import torch.nn.functional as F
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar
from torch import nn

import torchsosp as sosp
from tests.minibatch.test_engine import train
from torchsosp.minibatch.primal.saddles import _by_descent, _by_lanczos
from torchsosp.minibatch.primal.step_length import CUBIC, DAMPED_NEWTON, _random_walk

quick = settings(max_examples=25, deadline=None, derandomize=True)
both = pytest.mark.parametrize("build", [sosp.SCPD, sosp.StochasticBarrierAL])


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@quick
@given(st.floats(0, 100), st.floats(0.01, 1), st.floats(0.1, 10))
def test_step_sizes_minimize_the_models_that_stats_report(curvature, radius, slope):
    cubic = CUBIC.figures(radius, slope)["cubic_weight"]
    damping = DAMPED_NEWTON.figures(radius, slope)["damping"]
    for subproblem, added in [
        (CUBIC, lambda z: cubic * z**3 / 6),
        (DAMPED_NEWTON, lambda z: damping * z**2),
    ]:
        best = minimize_scalar(
            lambda z, added=added: -slope * z + curvature * z**2 / 2 + added(z),
            bounds=(0, 20),
            options={"xatol": 1e-10},
        )
        assert slope * subproblem.step_size(curvature, radius) == pytest.approx(best.x, rel=1e-4)


@pytest.mark.parametrize("steps", [10, 80])
def test_the_random_walk_matches_a_simulation(steps):
    mean, moves = torch.zeros(20_000), []
    for noise in torch.randn(60 + steps, 20_000):
        mean = mean.lerp(noise, 0.1)
        moves.append(noise.lerp(mean, 0.9))
    moves = torch.stack(moves[60:])
    simulated = float(moves.sum(0).square().mean()) / steps, float(moves.square().mean())
    assert _random_walk(0.9, steps) == pytest.approx(simulated, rel=0.04)


@quick
@given(st.integers(0, 99), st.sampled_from([(_by_lanczos, 8), (_by_descent, 200)]))
def test_the_saddle_search_finds_the_lowest_eigenvalue(seed, search):
    torch.manual_seed(seed)
    vectors = torch.linalg.qr(torch.randn(8, 8).double()).Q
    hessian = vectors * torch.arange(-2.0, 6.0) @ vectors.T
    lowest, direction = search[0](hessian.mv, torch.randn(8).double(), search[1])
    assert lowest == pytest.approx(-2)
    assert abs(float(direction @ vectors[:, 0])) == pytest.approx(1, abs=1e-4)


@both
def test_a_constant_added_to_the_loss_changes_nothing(build):
    def run(offset):
        torch.manual_seed(0)
        model, bound = nn.Linear(4, 3), sosp.Inequality()

        def closure():
            inputs = torch.randn(16, 4)
            bound(model(inputs).mean() + 0.3)
            return F.mse_loss(model(inputs), inputs[:, :3]) + offset

        train(build(model.parameters(), [bound]), closure, 130)
        return model.weight

    assert torch.equal(run(0.0), run(-50.0))


@both
def test_a_surrogate_whose_value_is_zero_learns(build):
    policy = nn.Linear(3, 3)

    def closure():
        states = torch.randn(64, 3)
        log_chances = policy(states).log_softmax(1)
        actions = torch.multinomial(log_chances.exp(), 1)
        chosen, won = log_chances.gather(1, actions), actions == states.argmax(1, keepdim=True)
        return ((chosen.detach() - chosen) * (won.float() - won.float().mean())).mean()

    train(build(policy.parameters()), closure, 200)
    states = torch.randn(2000, 3)
    assert policy(states).softmax(1).gather(1, states.argmax(1, keepdim=True)).mean() > 0.85


def test_a_tensor_with_far_to_go_speeds_up_alone():
    far, near = torch.zeros(20, requires_grad=True), torch.zeros(20, requires_grad=True)

    def closure():
        return (far - 30 + torch.randn(20)).square().sum() + (near + torch.randn(20)).square().sum()

    train(sosp.SCPD([far, near]), closure, 500)
    assert (far - 30).abs().mean() < 1 and near.abs().mean() < 0.15


def game(build, seed):
    """A generator fits N(2, 0.5²) against a critic. Returns its worst late miss of the mean."""
    torch.manual_seed(seed)
    maker, critic = (nn.Sequential(nn.Linear(1, 16), nn.Tanh(), nn.Linear(16, 1)) for _ in "ab")
    optimizers, misses = [build(player.parameters()) for player in (maker, critic)], []

    def fake():
        return maker(torch.randn(128, 1))

    def losses():
        yield lambda: F.softplus(-critic(fake())).mean()
        real = 2 + 0.5 * torch.randn(128, 1)
        yield lambda: (F.softplus(critic(fake().detach())) + F.softplus(-critic(real))).mean()

    for _ in range(500):
        for optimizer, loss in zip(optimizers, losses(), strict=True):
            optimizer.zero_grad()
            optimizer.step(lambda loss=loss: (value := loss(), value.backward())[0])
        misses.append(abs(fake().mean().item() - 2))
    return max(misses[300:])


def test_a_two_player_game_does_not_run_away():
    # Adam at its default rate misses by about 1. A boost that outlives a turn misses by 60.
    assert max(game(sosp.SCPD, seed) for seed in range(2)) < 8
