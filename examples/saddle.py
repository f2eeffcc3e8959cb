"""Adam stalls at a saddle, `certify` says so, and ICPD leaves it."""

import argparse

import torch
from matplotlib.figure import Figure
from torch import nn

import torchsosp as sosp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="this example is always quick")
parser.parse_args()

torch.manual_seed(0)
torch.set_default_dtype(torch.float64)
target = torch.diag(torch.tensor([3.0, 2.0, 0.5]))
best = 0.5**2  # a rank of 2 can do no better than to leave out the smallest entry
model = nn.Sequential(nn.Linear(3, 2, bias=False), nn.Linear(2, 3, bias=False))
with torch.no_grad():  # the second hidden unit starts at zero, and so never gets a gradient
    model[0].weight[1] = model[1].weight[:, 1] = 0


def closure():
    return (model(torch.eye(3)) - target).square().sum()


adam = torch.optim.Adam(model.parameters(), lr=0.05)
losses = {"Adam": [], "ICPD": []}
adam.register_step_pre_hook(lambda *_: losses["Adam"].append(closure().item()))
for _ in range(600):
    adam.zero_grad()
    closure().backward()
    adam.step()

stuck = sosp.certify(model.parameters(), closure)
print(f"Adam ends with loss {closure():.4f}, where {best} is possible.\n{stuck}\n")
icpd = sosp.ICPD(model.parameters())
icpd.register_step_pre_hook(lambda *_: losses["ICPD"].append(closure().item()))
result = icpd.solve(closure)
print(f"ICPD: {result}")

figure = Figure(figsize=(9, 3.5), layout="constrained")
left, right = figure.subplots(1, 2, sharey=True)
for axes, (name, values) in zip((left, right), losses.items(), strict=True):
    axes.semilogy(values, label=name)
    axes.axhline(best, color="gray", linestyle="--", label="the minimum")
    axes.set(xlabel=f"step of {name}")
    axes.legend()
left.set(ylabel="loss")
figure.savefig("saddle.png")
print("The plot is in saddle.png.")
