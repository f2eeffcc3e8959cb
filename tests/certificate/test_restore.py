import pytest
import torch

import torchsosp as sosp
from tests.known import normal, variable
from torchsosp.linalg.symmetric import symmetrized


def restored(x, constraints, **options):
    return sosp.SCPD([x], constraints).restore_feasibility(lambda: x.sum(), **options)


def test_the_move_is_the_projection():
    x = variable([3.0, 4.0, 7.0])
    sphere, idle = sosp.Equality(lambda: x[:2] @ x[:2] - 1), sosp.Inequality(lambda: -x[2])
    assert restored(x, [sphere, idle], tol=1e-10) <= 1e-10
    assert x.tolist() == pytest.approx([0.6, 0.8, 7])


def test_orthogonal_rows_become_the_polar_factor():
    x = variable(normal(24, 40) / 6, torch.float32)
    left, _, right = torch.linalg.svd(x.detach(), full_matrices=False)
    assert restored(x, [sosp.Equality(lambda: x @ x.T - torch.eye(24))]) <= 1e-6
    torch.testing.assert_close(x.detach(), left @ right, atol=1e-4, rtol=0)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("order", [4, 6])
def test_a_matrix_becomes_the_nearest_semidefinite_one(order, seed):
    x = variable(symmetrized(normal(order, order, seed=seed)))
    values, vectors = torch.linalg.eigh(x.detach())
    assert restored(x, [sosp.Semidefinite(lambda: symmetrized(x))]) <= 1e-6
    torch.testing.assert_close(x.detach(), vectors * values.clamp_min(0) @ vectors.T)


def test_sets_are_respected():
    x = variable([0.01, 1.0, 1.0])
    assert restored(x, [sosp.NonNegative(x), sosp.Equality(lambda: x.sum() - 1)]) <= 1e-6
    assert x.min() > 0 and x.tolist() == pytest.approx([0, 0.5, 0.5], abs=0.01)


def test_a_vanishing_gradient_does_not_stop_it():
    x = variable([0.0, 0.0])
    assert restored(x, [sosp.Equality(lambda: x @ x - 1)]) <= 1e-6


def test_failure_is_reported_by_name():
    x = variable([2.0])
    with pytest.warns(UserWarning, match="not restored.*'impossible'"):
        left = restored(x, [sosp.Equality(lambda: x.square() + 1, name="impossible")])
    assert left == pytest.approx(1, abs=0.01)
