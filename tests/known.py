"""Small problems whose minimizers and multipliers are known in closed form."""

import math
from typing import NamedTuple

import torch

import torchsosp as sosp


class Known(NamedTuple):
    x: torch.Tensor
    loss: object
    constraints: list
    answer: torch.Tensor
    multipliers: dict
    either_sign: bool = False

    def check(self, optimizer, accuracy):
        x = self.x.detach().double()
        sign = (x * self.answer).sum().sign() if self.either_sign else 1
        torch.testing.assert_close(sign * x, self.answer, atol=accuracy, rtol=0)
        for name, expected in self.multipliers.items():
            found = optimizer.multipliers[name].double()
            torch.testing.assert_close(found, double(expected), atol=accuracy, rtol=accuracy)


def double(values):
    return torch.as_tensor(values, dtype=torch.float64)


def variable(values, dtype=torch.float64):
    return torch.as_tensor(values, dtype=dtype).clone().requires_grad_()


def normal(*shape, seed=0):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def circle(dtype=torch.float64):
    x = variable([0.5, -0.2], dtype)
    constraint = sosp.Equality(lambda: x @ x - 2, name="circle")
    return Known(x, lambda: x.sum(), [constraint], double([-1, -1]), {"circle": 0.5})


def half_planes(dtype=torch.float64):
    """One inequality is active at the minimizer and one is not."""
    x = variable([4.0, 3.0], dtype)
    walls = sosp.Inequality(lambda: torch.stack([x.sum() - 1, -x[0] - 5]), name="walls")
    return Known(x, lambda: (x - 2).square().sum(), [walls], double([0.5, 0.5]), {"walls": [3, 0]})


def hock_schittkowski_14(dtype=torch.float64):
    x, root = variable([2.0, 2.0], dtype), math.sqrt(7)
    constraints = [
        sosp.Equality(lambda: x[0] - 2 * x[1] + 1, name="line"),
        sosp.Inequality(lambda: x[0] ** 2 / 4 + x[1] ** 2 - 1, name="ellipse"),
    ]
    answer = double([(root - 1) / 2, (root + 1) / 4])
    gradients = double([[1, answer[0] / 2], [-2, 2 * answer[1]]])
    line, ellipse = torch.linalg.solve(gradients, -2 * (answer - double([2, 1])))
    multipliers = {"line": line, "ellipse": ellipse}
    return Known(x, lambda: (x[0] - 2) ** 2 + (x[1] - 1) ** 2, constraints, answer, multipliers)


def rayleigh(dtype=torch.float64, size=12):
    """Starts at the third eigenvector, where the gradient is exactly zero."""
    spectrum = torch.arange(size, dtype=dtype) - 2
    x = variable(torch.eye(size)[2], dtype)
    sphere = sosp.Equality(lambda: x @ x - 1, name="sphere")
    lowest = double(torch.eye(size)[0])
    return Known(x, lambda: spectrum @ x.square(), [sphere], lowest, {"sphere": 2.0}, True)


def rosenbrock(dtype=torch.float64):
    x = variable([-1.2, 1.0], dtype)
    return Known(x, lambda: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, [], double([1, 1]), {})


CONSTRAINED = [circle, half_planes, hock_schittkowski_14, rayleigh]
