"""A network solves Poisson's equation, with its boundary values as equality constraints."""

import argparse
import math

import torch
from matplotlib.figure import Figure
from torch import nn
from tqdm import trange

import torchsosp as sosp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="train for a few steps only")
steps = 45 if parser.parse_args().quick else 300

torch.manual_seed(0)
torch.set_default_dtype(torch.float64)
model = nn.Sequential(nn.Linear(2, 24), nn.Tanh(), nn.Linear(24, 24), nn.Tanh(), nn.Linear(24, 1))
axis = torch.linspace(0, 1, 49)
grid, inside = torch.cartesian_prod(axis, axis), torch.rand(400, 2, requires_grad=True)
coarse = torch.cartesian_prod(axis[::4], axis[::4])
edge = coarse[((coarse == 0) | (coarse == 1)).any(1)]


def wave(points):  # the exact solution, which is 0 on the edge
    return (math.pi * points[:, :1]).sin() * (2 * math.pi * points[:, 1:]).sin()


def derivative(values):
    return torch.autograd.grad(values.sum(), inside, create_graph=True)[0]


def closure():
    slope = derivative(model(inside))
    laplacian = derivative(slope[:, 0])[:, :1] + derivative(slope[:, 1])[:, 1:]
    return (laplacian + 5 * math.pi**2 * wave(inside)).square().mean()


optimizer, errors = sosp.ICPD(model.parameters(), [sosp.Equality(lambda: model(edge))]), []
for _ in trange(steps):
    optimizer.step(closure)
    mistake = (model(grid) - wave(grid)).detach()
    errors.append(float(mistake.norm() / wave(grid).norm()))

figure = Figure(figsize=(9, 3.5), layout="constrained")
left, right = figure.subplots(1, 2)
left.semilogy(errors)
left.set(xlabel="step", ylabel="relative L2 error")
figure.colorbar(right.pcolormesh(axis, axis, mistake.reshape(49, 49).T), label="final error")
figure.savefig("physics_informed.png")
print(f"Relative error {errors[-1]:.1e}. The plot is in physics_informed.png.")
