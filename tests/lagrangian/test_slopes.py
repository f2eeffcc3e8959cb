import pytest
import torch

import torchsosp as sosp
from torchsosp.autodiff.parameters import FlatParameters
from torchsosp.autodiff.problem import Problem
from torchsosp.lagrangian.slopes import ConstraintSlopes
from torchsosp.norms.diagonal import DiagonalNorm


@pytest.mark.parametrize(("rows", "shared"), [(1, 0.0), (8, 0.0), (200, 0.0), (50, 5.0)])
def test_slopes_scale_the_gram_matrix_to_a_top_eigenvalue_of_one(rows, shared):
    torch.manual_seed(0)
    jacobian = (torch.randn(rows, 20) + shared) * torch.logspace(-3, 3, rows)[:, None]
    x = torch.zeros(20, requires_grad=True)
    problem = Problem(FlatParameters([x]), [sosp.Equality(lambda: jacobian @ x)], seed=0)
    norm = DiagonalNorm([x.shape])
    norm.start(1.0, x.detach())
    norm.observe(torch.linspace(1, 9, 20))
    slopes = ConstraintSlopes(torch.zeros(0))
    with problem.using(x.sum):
        for _ in range(4):
            slopes.measure(problem, problem.evaluate(), norm, torch.ones(rows, dtype=bool), 0.01)
    scaled = jacobian * norm.scale / slopes.slope[:, None]
    assert norm.mass * torch.linalg.eigvalsh(scaled @ scaled.T)[-1] == pytest.approx(1, rel=0.25)
