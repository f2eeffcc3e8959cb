"""A network solves Burgers' equation, on points that gather where its shock forms."""

import argparse
import math

import torch
from matplotlib.figure import Figure
from torch import nn
from tqdm import trange

import torchsosp as sosp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="take a few steps on a gentler front")
quick = parser.parse_args().quick
steps, count, viscosity = (40, 128, 0.05) if quick else (350, 512, 0.01 / math.pi)

torch.manual_seed(0)
torch.set_default_dtype(torch.float64)
hidden = [nn.Linear(24, 24), nn.Tanh(), nn.Linear(24, 24), nn.Tanh()]
model = nn.Sequential(nn.Linear(2, 24), nn.Tanh(), *hidden, nn.Linear(24, 1))


def draw(n):  # x in [-1, 1] and t in [0, 1]
    return torch.stack([2 * torch.rand(n) - 1, torch.rand(n)], 1)


def solution(points):
    return model(torch.stack([points[:, 0], 2 * points[:, 1] - 1], 1))[:, 0]


def derivative(values, points):
    return torch.autograd.grad(values.sum(), points, create_graph=True)[0]


def residual(points):
    u = solution(points.requires_grad_())
    u_x, u_t = derivative(u, points).T
    return u_t + u * u_x - viscosity * derivative(u_x, points)[:, 0]


def closure():
    border = draw(3 * count // 8)
    border[0::3, 0], border[1::3, 0], border[2::3, 1] = -1, 1, 0  # both ends, and the start
    edge(solution(border) + (math.pi * border[:, 0]).sin())
    return sosp.mean_square(residual(inside))


edge, points = sosp.EverySample(equal=True, name="edge"), sosp.Collocation(draw, residual)
optimizer = sosp.SCPD(model.parameters(), [edge])
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
for _ in trange(steps, disable=None):
    inside = points(count)  # outside the closure, so that all its calls see the same points
    optimizer.step(closure)
    schedule.step()


def exact(x, t):  # by the Cole-Hopf transformation
    normal = torch.linspace(-20, 20, 801)
    angles = math.pi * (x[:, None] + (2 * viscosity * t).sqrt() * normal)
    weights = (-(normal**2) / 2 - angles.cos() / (2 * math.pi * viscosity)).softmax(1)
    return -(weights * angles.sin()).sum(1)


places, times = torch.linspace(-1, 1, 257), torch.linspace(0, 1, 21)
truth = torch.stack([exact(places, t) for t in times], 1)
found = solution(torch.cartesian_prod(places, times)).detach().view_as(truth)
error = float(torch.dist(found, truth) / truth.norm())

figure = Figure(figsize=(9, 3.5), layout="constrained")
left, right = figure.subplots(1, 2)
for column in (0, 5, 10, 20):
    left.plot(places, found[:, column], label=f"t = {times[column]:g}")
    left.plot(places, truth[:, column], "k:", linewidth=1)
left.set(xlabel="x", ylabel="u", title="the network, and the exact solution (dotted)")
left.legend()
right.scatter(*torch.cat([points(count) for _ in range(4)]).T, s=2)
right.set(xlabel="x", ylabel="t", title="four batches of points, at the end")
figure.savefig("burgers_shock.png")
print(f"Relative error {error:.1e} at a viscosity of {viscosity:.2g}.")
print("The plot is in burgers_shock.png.")
