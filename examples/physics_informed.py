"""A network solves Poisson's equation on new points in each step, with a constraint on the edge."""

import argparse
import math

import torch
from matplotlib.figure import Figure
from torch import nn
from tqdm import trange

import torchsosp as sosp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="train for a few steps only")
steps = 60 if parser.parse_args().quick else 500

torch.manual_seed(0)
torch.set_default_dtype(torch.float64)
model = nn.Sequential(nn.Linear(2, 24), nn.Tanh(), nn.Linear(24, 24), nn.Tanh(), nn.Linear(24, 1))
axis = torch.linspace(0, 1, 49)
grid = torch.cartesian_prod(axis, axis)


def wave(points):  # the exact solution, which is 0 on the edge
    return (math.pi * points[:, :1]).sin() * (2 * math.pi * points[:, 1:]).sin()


def derivative(values, points):
    return torch.autograd.grad(values.sum(), points, create_graph=True)[0]


def closure():
    inside, border = torch.rand(256, 2, requires_grad=True), torch.rand(2, 32, 2)
    border[0, :, 0], border[1, :, 1] = torch.randint(2, (2, 32))
    edge(model(border.view(-1, 2)))
    along_x, along_y = derivative(model(inside), inside).T
    laplacian = derivative(along_x, inside)[:, :1] + derivative(along_y, inside)[:, 1:]
    return sosp.mean_square(laplacian + 5 * math.pi**2 * wave(inside))


edge, errors = sosp.EverySample(equal=True, name="edge"), []
optimizer = sosp.SCPD(model.parameters(), [edge])
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
for _ in trange(steps, disable=None):
    optimizer.step(closure)
    schedule.step()
    mistake = (model(grid) - wave(grid)).detach()
    errors.append(float(mistake.norm() / wave(grid).norm()))

figure = Figure(figsize=(9, 3.5), layout="constrained")
left, right = figure.subplots(1, 2)
left.semilogy(errors)
left.set(xlabel="step", ylabel="relative L2 error")
figure.colorbar(right.pcolormesh(axis, axis, mistake.reshape(49, 49).T), label="final error")
figure.savefig("physics_informed.png")
print(f"Relative error {errors[-1]:.1e}. The plot is in physics_informed.png.")
