import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torchsosp.autodiff.parameters import FlatParameters
from torchsosp.minibatch.preconditioner import Preconditioner
from torchsosp.minibatch.rotation import Rotation, first_basis, realigned
from torchsosp.minibatch.tuning import Tuning

quick = settings(max_examples=25, deadline=None, derandomize=True)
SMALL = Tuning(longest_side=4, rank=2, memory=3)
LIKE = torch.zeros(0, dtype=torch.float64)


def preconditioner(shapes, rotated):
    tuning = SMALL if rotated else Tuning()
    rotation = Rotation([torch.Size(s) for s in shapes], [rotated] * len(shapes), LIKE, tuning)
    params = [torch.zeros(shape).double() for shape in shapes]
    return Preconditioner(
        rotation,
        FlatParameters([p.requires_grad_() for p in params]),
        [False] * len(shapes),
        tuning,
    )


def direction(stage, gradients):
    stage.reserve(LIKE)
    energies = [float(gradient.square().sum()) for gradient in gradients]
    return [piece.clone() for piece in stage.direction(gradients, energies, gradients)]


@quick
@given(st.lists(st.integers(1, 7), min_size=0, max_size=3), st.integers(0, 99))
def test_a_fitted_rotation_keeps_lengths_and_is_undone(shape, seed):
    torch.manual_seed(seed)
    stage = preconditioner([shape], rotated=True)
    for _ in range(7):
        direction(stage, [torch.randn(shape).double()])
    rotation, tensor = stage.rotation, torch.randn(shape).double()
    coordinates = torch.empty(rotation.size).double()
    rotation.apply([tensor], rotation.split(coordinates))
    torch.testing.assert_close(coordinates.norm(), tensor.norm())
    torch.testing.assert_close(rotation.undo(rotation.split(coordinates))[0], tensor)


@quick
@given(st.integers(0, 99), st.sampled_from([2, 6]))
def test_realigning_finds_the_leading_eigenvectors(seed, rank):
    torch.manual_seed(seed)
    vectors = torch.linalg.qr(torch.randn(6, 6).double()).Q
    covariance = vectors * 2.0 ** -torch.arange(6.0) @ vectors.T
    basis = first_basis(6, rank, LIKE)
    for _ in range(60):
        basis = realigned(basis, covariance if rank == 6 else basis @ covariance)
    torch.testing.assert_close((basis @ vectors).abs(), torch.eye(6).double()[:rank])


def test_without_a_rotation_the_averages_are_adams():
    torch.manual_seed(0)
    stage, x = preconditioner([[5]], rotated=False), torch.zeros(5).double().requires_grad_()
    adam = torch.optim.Adam([x], lr=1, betas=(0.9, 0.95), eps=0)
    for _ in range(40):
        x.grad = torch.randn(5).double()
        adam.step()
        (found,) = direction(stage, [x.grad])
    mean, square = adam.state[x]["exp_avg"], adam.state[x]["exp_avg_sq"]
    nesterov = 0.9 * mean / (1 - 0.9**40) + 0.1 * x.grad
    torch.testing.assert_close(
        found, nesterov / (square / (1 - 0.95**40)).sqrt(), rtol=1e-4, atol=0
    )


def test_the_preview_is_the_next_metric_and_changes_nothing():
    torch.manual_seed(0)
    stage = preconditioner([[3, 4]], rotated=False)
    for _ in range(4):
        direction(stage, [torch.randn(3, 4).double()])
    gradient, before = torch.randn(3, 4).double(), stage.second_moment.clone()
    metric = stage.preview([gradient], LIKE)
    assert torch.equal(stage.second_moment, before)
    found = direction(stage, [gradient])[0]
    nesterov = 0.9 * stage.momentum.view(3, 4) + 0.1 * gradient
    torch.testing.assert_close(metric.times([nesterov], [1.0])[0], found)
    assert metric.energies([nesterov])[0] == pytest.approx(float((nesterov * found).sum()))
