import pytest
import torch

from torchsosp._state import rollback_on_error
from torchsosp.norms.diagonal import DiagonalNorm
from torchsosp.norms.kronecker import KroneckerNorm

SHAPES = [torch.Size(shape) for shape in [(), (5,), (3, 4), (2, 300), (270, 3, 2), (1, 6)]]
SIZE = sum(shape.numel() for shape in SHAPES)
LIKE = torch.zeros(0, dtype=torch.float64)


def trained(norm, draw, steps):
    norm.start(1.0, LIKE)
    for step in range(steps):
        norm.observe(draw())
        if step % 10 == 9:
            norm.realign()
    return norm


def normal(*shape):
    return torch.randn(shape, dtype=torch.float64)


@pytest.mark.parametrize("build", [DiagonalNorm, lambda shapes: KroneckerNorm(shapes, LIKE)])
def test_the_maps_are_adjoint_and_invertible(build):
    torch.manual_seed(0)
    norm = trained(build(SHAPES), lambda: normal(SIZE), 20)
    vector, whitened = normal(SIZE), normal(len(norm.scale))
    torch.testing.assert_close(norm.apply(whitened) @ vector, whitened @ norm.transpose(vector))
    torch.testing.assert_close(norm.apply(norm.whiten(vector)), vector)
    torch.testing.assert_close(norm.rotate(vector).norm(), vector.norm())


def test_the_diagonal_norm_is_adams():
    gradient = torch.tensor([1.0, -2.0, 30.0], dtype=torch.float64)
    norm = trained(DiagonalNorm([gradient.shape]), lambda: gradient, 40)
    preconditioned = norm.apply(norm.transpose(gradient))
    torch.testing.assert_close(preconditioned, gradient.sign(), atol=1e-3, rtol=0)
    assert norm.mass == pytest.approx(33, rel=1e-3)


@pytest.mark.parametrize("columns", [6, 400])
def test_the_kronecker_norm_finds_a_direction_shared_by_all_rows(columns):
    torch.manual_seed(0)
    loud = torch.nn.functional.normalize(normal(columns), dim=0)
    quiet = normal(columns)
    quiet = torch.nn.functional.normalize(quiet - (quiet @ loud) * loud, dim=0)
    norm = trained(
        KroneckerNorm([torch.Size([4, columns])], LIKE),
        lambda: (normal(4, columns) + 50 * normal(4, 1) * loud).flatten(),
        300,
    )
    gains = [norm.transpose(row.repeat(4)).square().sum() for row in (quiet, loud)]
    assert gains[0] / gains[1] == pytest.approx(50, rel=0.35)


def test_rates_scale_each_tensors_step():
    torch.manual_seed(0)
    norm = trained(KroneckerNorm(SHAPES, LIKE), lambda: normal(SIZE), 10)
    gradient, rates = normal(SIZE), [1.0, 0.0, 0.5, 0.1, 1.0, 0.0]
    full = norm.apply(norm.transpose(gradient))
    norm.set_rates(rates)
    factors = torch.cat(
        [LIKE.new_full((s.numel(),), r) for s, r in zip(SHAPES, rates, strict=True)]
    )
    torch.testing.assert_close(norm.apply(norm.transpose(gradient)), factors * full)


def test_a_rollback_restores_the_scale_that_was_overwritten():
    torch.manual_seed(0)
    norm = trained(KroneckerNorm(SHAPES, LIKE), lambda: normal(SIZE), 10)
    before = norm.scale.clone()
    with pytest.raises(KeyboardInterrupt), rollback_on_error(norm):
        norm.observe(normal(SIZE))
        assert not torch.equal(norm.scale, before)
        raise KeyboardInterrupt
    assert torch.equal(norm.scale, before)
