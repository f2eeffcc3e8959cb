"""A network finds the heat equation's diffusivity from 60 noisy temperatures."""

import argparse
import math

import torch
from matplotlib.figure import Figure
from torch import nn
from tqdm import trange

import torchsosp as sosp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="train for a few steps only")
steps = 60 if parser.parse_args().quick else 400

TRUTH, NOISE = 0.1, 0.02
torch.manual_seed(0)
torch.set_default_dtype(torch.float64)
model = nn.Sequential(nn.Linear(2, 20), nn.Tanh(), nn.Linear(20, 20), nn.Tanh(), nn.Linear(20, 1))
log_diffusivity = nn.Parameter(torch.zeros(()))  # a first guess that is ten times too large


def exact(points, diffusivity=TRUTH):  # a rod with cold ends
    return (math.pi * points[:, :1]).sin() * (-diffusivity * math.pi**2 * points[:, 1:]).exp()


sensors = torch.rand(60, 2)  # position and time
readings = exact(sensors) + NOISE * torch.randn(60, 1)


def derivative(values, points):
    return torch.autograd.grad(values.sum(), points, create_graph=True)[0]


def closure():
    points, border = torch.rand(128, 2, requires_grad=True), torch.rand(48, 2)
    border[:16, 0], border[16:32, 0], border[32:, 1] = 0, 1, 0  # both ends, and the start
    edge(model(border) - exact(border))
    along_x, along_t = derivative(model(points), points).T
    heat(along_t - log_diffusivity.exp() * derivative(along_x, points)[:, 0])
    return sosp.mean_square(model(sensors) - readings)


# The physics is exact and the data is not, so the data is the loss. The equation leaves the network
# no way to fit the noise, which makes Gauss-Newton steps safe.
heat, edge = sosp.EverySample(equal=True, name="heat"), sosp.EverySample(equal=True, name="edge")
parameters, found = [*model.parameters(), log_diffusivity], []
optimizer = sosp.SCPD(parameters, [heat, edge], subsolver="gauss-newton")
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
for _ in trange(steps, disable=None):
    optimizer.step(closure)
    schedule.step()
    found.append(log_diffusivity.exp().item())

# The best that these readings allow: a least-squares fit of the solution's formula.
candidates = torch.linspace(0.05, 0.15, 10001)
best = candidates[(exact(sensors, candidates) - readings).square().sum(0).argmin()].item()

axis = torch.linspace(0, 1, 49)
temperature = model(torch.cartesian_prod(axis, axis)).detach().view(49, 49)
figure = Figure(figsize=(9, 3.5), layout="constrained")
left, right = figure.subplots(1, 2)
left.semilogy(found, label="the network's")
left.axhline(TRUTH, color="gray", linestyle=":", label="true")
left.set(xlabel="step", ylabel="diffusivity")
left.legend()
figure.colorbar(right.pcolormesh(axis, axis, temperature.T), label="temperature")
right.scatter(*sensors.T, c="white", s=10)
right.set(xlabel="position", ylabel="time", title="the sensors, on the network's solution")
figure.savefig("inverse_problem.png")
print(f"Diffusivity {found[-1]:.5f}. It is {TRUTH}, and a fit of the formula gives {best:.5f}.")
print("The plot is in inverse_problem.png.")
