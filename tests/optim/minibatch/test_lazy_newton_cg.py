import torch

import torchsosp as sosp
from tests.optim.test_scpd import close, train
from torchsosp.autodiff.parameters import FlatParameters
from torchsosp.autodiff.problem import Problem
from torchsosp.norms.diagonal import DiagonalNorm
from torchsosp.optim.minibatch.lazy_newton_cg import LazyNewtonCG


def test_the_step_solves_the_damped_newton_system_far_better_than_the_gradient():
    torch.manual_seed(0)
    x, gradient = torch.zeros(40).double().requires_grad_(), torch.randn(40).double()
    curvatures = torch.cat([torch.logspace(1, 3, 5), torch.zeros(35)]).double()
    problem, norm = Problem(FlatParameters([x]), [], seed=0), DiagonalNorm([x.shape])
    norm.start(1.0, x.detach())
    finder = LazyNewtonCG(problem)
    finder.damping = 0.5
    finder.refresh(problem, norm, curvatures.mul, gradient)
    step, *_, figures = finder.find(gradient, 0.2, float(gradient.norm()))
    exact = -gradient / (curvatures + 2 * figures["damping"])
    assert len(finder.values) > 3
    assert (step - exact).norm() < 0.1 * exact.norm()


def test_an_exact_saddle_is_left():
    curvatures, x = torch.linspace(1, 2, 30), torch.zeros(30, requires_grad=True)
    curvatures[7] = -1
    train(sosp.StochasticBarrierAL([x]), lambda: curvatures @ x**2 + x[7] ** 4 / 2, 250)
    close(x.abs(), torch.eye(30)[7], 1e-2)
