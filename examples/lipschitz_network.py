"""Fit a jump with a small network whose slope is provably at most BOUND, at every iterate.

The slope of tanh lies in [0, 1]. So W₂ tanh(W₁ x + b₁) + b₂ is BOUND-Lipschitz if, for a diagonal T

    ⎡ BOUND² I   -W₁ᵀ T    0   ⎤
    ⎢  -T W₁       2 T    -W₂ᵀ ⎥  ⪰ 0.
    ⎣    0         -W₂     I   ⎦

NCPDIPM learns T with the weights.
"""

import argparse

import torch
from matplotlib.figure import Figure
from torch import nn

import torchsosp as sosp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="train a narrower network")
width = 3 if parser.parse_args().quick else 8
BOUND = 2.0

torch.manual_seed(0)
torch.set_default_dtype(torch.float64)
inputs = torch.linspace(-2, 2, 60)[:, None]
targets = inputs.sign() + 0.1 * torch.randn_like(inputs)
first, second = nn.Linear(1, width), nn.Linear(width, 1)
model = nn.Sequential(first, nn.Tanh(), second)
T = torch.ones(width, requires_grad=True)


def certificate():
    diagonal = torch.cat([torch.tensor([BOUND**2]), 2 * T, torch.ones(1)]).diag()
    weights = torch.block_diag(T[:, None] * first.weight, second.weight)
    below = nn.functional.pad(weights, (0, 1, 1, 0))  # one row down
    return diagonal - below - below.T


def closure():
    decay = 1e-4 * sum(p.square().sum() for p in [*model.parameters(), T])
    return (model(inputs) - targets).square().mean() + decay


lipschitz = sosp.Semidefinite(certificate, name="lipschitz")
result = sosp.NCPDIPM([*model.parameters(), T], [lipschitz]).solve(closure)

grid = torch.linspace(-3, 3, 2001)[:, None]
outputs = model(grid).detach()
steepest = (outputs.diff(dim=0) / grid.diff(dim=0)).abs().max()
print(result)
print(f"\nThe steepest slope on a fine grid is {steepest:.4f}, and the bound is {BOUND}.")

figure = Figure(figsize=(6, 3.5), layout="constrained")
axes = figure.subplots()
axes.plot(inputs, targets, ".", color="gray", label="data")
axes.plot(grid, outputs, label=f"network with slope at most {BOUND}")
axes.legend()
figure.savefig("lipschitz_network.png")
print("The plot is in lipschitz_network.png.")
