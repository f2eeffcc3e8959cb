"""What every direction must do, and then each one against a dense answer."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.known import normal
from torchsosp.minibatch.directions import whitening
from torchsosp.minibatch.directions.choice import choose
from torchsosp.minibatch.directions.diagonal import Diagonal
from torchsosp.minibatch.directions.direction import DIRECTIONS, Averaging
from torchsosp.minibatch.directions.orthogonalized import orthogonalize
from torchsosp.minibatch.tuning import TUNING

OURS = {name: kind for name, kind in DIRECTIONS.items() if kind.__module__.startswith("torchsosp")}
every_direction = pytest.mark.parametrize("kind", OURS.values(), ids=OURS)
quick = settings(max_examples=8, deadline=None, derandomize=True)
sides, seeds = st.integers(2, 24), st.integers(0, 1000)
RANK = 3  # so a side over 12 has a thin basis


def directions(kind, gradients, in_place=False, half=False):
    """For gradients of shape (steps, matrices, rows, columns)."""
    rule, found = kind(TUNING), []
    states = [rule.start(torch.zeros_like(matrix), RANK) for matrix in gradients[0]]
    state = {key: torch.stack([one[key] for one in states]) for key in states[0]}
    deviations = gradients.square().mean((0, 2, 3)).sqrt().clamp_min(1e-30).tolist()
    for step, gradient in enumerate(gradients.clone()):
        out = gradient if in_place else torch.empty_like(gradient)
        averaging = Averaging(step, (0.9, 0.95), 1e-14 * max(deviations) ** 2, deviations, half)
        rule.advance(state, gradient, out, averaging)
        assert in_place or torch.equal(gradient, gradients[step])
        found.append(out)
    return torch.stack(found)


@every_direction
class TestEveryDirection:
    @quick
    @given(sides, sides, seeds)
    def test_a_steady_gradient_is_followed_with_entries_of_about_one(self, kind, m, n, seed):
        gradient = normal(m, n, seed=seed)
        for direction in directions(kind, gradient.expand(22, 1, m, n))[:, 0]:
            assert (direction * gradient).sum() > 0
            assert direction.square().mean().item() == pytest.approx(1, rel=0.01)

    @quick
    @given(sides, sides, seeds, st.sampled_from([2.0**-30, 2.0**30]))
    def test_the_losss_units_do_not_matter(self, kind, m, n, seed, unit):
        gradients = normal(9, 1, m, n, seed=seed)
        torch.testing.assert_close(directions(kind, unit * gradients), directions(kind, gradients))

    @quick
    @given(sides, sides, seeds)
    def test_entries_without_a_gradient_stay_zero(self, kind, m, n, seed):
        mask = normal(m, n, seed=seed + 1) > 0
        found = directions(kind, normal(9, 1, m, n, seed=seed) * mask)
        assert not (found * ~mask).any() and found.isfinite().all()

    def test_no_gradient_at_all_gives_zero(self, kind):
        assert not directions(kind, torch.zeros(5, 1, 4, 20, dtype=torch.float64)).any()

    @pytest.mark.parametrize("side", [16, 48])
    def test_gradients_that_fade_through_underflow_and_return_are_followed(self, kind, side):
        sizes = torch.cat([torch.logspace(0, -46, 1100), torch.ones(40)]).view(-1, 1, 1, 1)
        gradient = normal(side, side).float()
        found = directions(kind, sizes * gradient)
        assert found.isfinite().all() and found.abs().max() < 100
        assert torch.cosine_similarity(found[-1].flatten(), gradient.flatten(), 0) > 0.4

    def test_a_stack_treats_each_matrix_alone_and_may_be_overwritten(self, kind):
        gradients = normal(22, 3, 6, 20) * torch.tensor([1.0, 10.0, 0.1]).view(3, 1, 1)
        apart = torch.cat([directions(kind, one) for one in gradients.split(1, dim=1)], dim=1)
        torch.testing.assert_close(directions(kind, gradients, True), apart, atol=1e-5, rtol=0)

    @pytest.mark.parametrize("unit", [1e-12, 1.0, 1e12])
    def test_bfloat16_products_give_nearly_the_same_direction(self, kind, unit):
        spectrum = torch.logspace(0, -1.5, 48)[:, None] * torch.logspace(0, -1, 64)
        gradients = (unit * spectrum * (normal(25, 1, 48, 64) + normal(48, 64, seed=1))).float()
        full, half = (directions(kind, gradients, half=half)[-1] for half in (False, True))
        assert half.dtype == torch.float32 and (half - full).norm() < 0.05 * full.norm()

    def test_noise_gives_a_shorter_step_than_agreement(self, kind):
        assert directions(kind, normal(60, 1, 8, 8))[30:].square().mean() < 0.2


def test_the_diagonal_direction_is_adams_with_nesterovs_momentum():
    gradients, mean, square = normal(6, 1, 3, 2), 0, 0
    for step, (gradient, found) in enumerate(
        zip(gradients, directions(Diagonal, gradients), strict=True), start=1
    ):
        mean, square = 0.9 * mean + 0.1 * gradient, 0.95 * square + 0.05 * gradient**2
        ahead = 0.9 * mean / (1 - 0.9**step) + 0.1 * gradient
        torch.testing.assert_close(found, ahead / (square / (1 - 0.95**step)).sqrt())


@quick
@given(st.integers(42, 160), st.integers(42, 160), seeds)
def test_orthogonalizing_keeps_the_singular_vectors_and_evens_the_values(m, n, seed):
    left, values, right = torch.linalg.svd(normal(m, n, seed=seed), full_matrices=False)
    values = torch.logspace(0, -1.3, len(values), dtype=values.dtype)
    core = left.T @ orthogonalize((left * values @ right)[None])[0] @ right.T
    torch.testing.assert_close(core, core.diag().diag(), atol=1e-9, rtol=0)
    assert 0 < core.diag().max() < 2.5 * core.diag().min()


@pytest.mark.parametrize("rank", [3, 20])
def test_whitening_finds_the_inverse_root_of_the_covariance(rank):
    """Two strong directions among the rows, over a flat rest."""
    strong = torch.linalg.qr(normal(20, 2)).Q
    root = torch.eye(20) + strong * torch.tensor([7.0, 3.0]) @ strong.T
    state = {k: x[None] for k, x in whitening.start(torch.zeros(20, 80).double(), rank).items()}
    for step in range(160):
        gradient, averaging = root @ normal(20, 80, seed=step), Averaging(step, (0, 0), 0, [])
        whitening.fit(state, gradient[None], averaging, 1 / 2, TUNING)
    whitened = whitening.whiten(state, (root @ normal(20, 80, seed=999))[None])[0]
    along_strong = (strong.T @ whitened).square().mean(1) / whitened.square().mean()
    torch.testing.assert_close(along_strong, torch.ones(2).double(), atol=0.4, rtol=0)


@pytest.mark.parametrize("width", [64, 1024, 8192])
def test_the_choice_follows_the_tokens_in_a_batch(width):
    shapes = [(4 * width, width), (width, 4 * width), (width,), (500 * width, width)]

    def names(tokens, counts=(1,) * 4):
        work = 6.0 * tokens * 508 * width**2
        return [choice.name for choice in choose(shapes, counts, work, False, TUNING)]

    assert names(8192) == ["orthogonalized", "orthogonalized", "diagonal", "whitened"]
    assert names(8192, [0] * 4) == ["diagonal"] * 4
    assert width == 64 or names(0.01) == ["diagonal"] * 4
