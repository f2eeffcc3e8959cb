"""A network finds the heat equation's diffusivity from 40 measured temperatures."""

import argparse
import math

import torch
from matplotlib.figure import Figure
from torch import nn
from tqdm import trange

import torchsosp as sosp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="train for a few steps only")
steps = 80 if parser.parse_args().quick else 400

TRUTH = 0.1
torch.manual_seed(0)
torch.set_default_dtype(torch.float64)
model = nn.Sequential(nn.Linear(2, 20), nn.Tanh(), nn.Linear(20, 20), nn.Tanh(), nn.Linear(20, 1))
log_diffusivity = nn.Parameter(torch.zeros(()))  # a first guess that is ten times too large
sensors = torch.rand(40, 2)  # position and time
readings = (math.pi * sensors[:, :1]).sin() * (-TRUTH * math.pi**2 * sensors[:, 1:]).exp()


def derivative(values, points):
    return torch.autograd.grad(values.sum(), points, create_graph=True)[0]


def closure():
    points = torch.rand(192, 2, requires_grad=True)
    along_x, along_t = derivative(model(points), points).T
    return sosp.mean_square(along_t - log_diffusivity.exp() * derivative(along_x, points)[:, 0])


measured, found = sosp.Equality(lambda: model(sensors) - readings, name="sensors"), []
optimizer = sosp.SCPD([*model.parameters(), log_diffusivity], [measured])
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
for _ in trange(steps):
    optimizer.step(closure)
    schedule.step()
    found.append(log_diffusivity.exp().item())

axis = torch.linspace(0, 1, 49)
temperature = model(torch.cartesian_prod(axis, axis)).detach().view(49, 49)
figure = Figure(figsize=(9, 3.5), layout="constrained")
left, right = figure.subplots(1, 2)
left.semilogy([abs(value / TRUTH - 1) for value in found])
left.set(xlabel="step", ylabel="relative error of the diffusivity")
figure.colorbar(right.pcolormesh(axis, axis, temperature.T), label="temperature")
right.scatter(*sensors.T, c="white", s=10)
right.set(xlabel="position", ylabel="time", title="the sensors, on the network's solution")
figure.savefig("inverse_problem.png")
print(f"Diffusivity {found[-1]:.8f}, against {TRUTH}. The plot is in inverse_problem.png.")
