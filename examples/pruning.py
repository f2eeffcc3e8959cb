"""MNIST: prune a network's hidden units to a budget, which is tightened as training goes on."""

import argparse
import math

import torch
import torch.nn.functional as F
from matplotlib.figure import Figure
from torch import nn

import torchsosp as sosp
from torchsosp.problems.datasets import mnist

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="train for a few steps only")
steps = 400 if parser.parse_args().quick else 1500
UNITS = 96


class Gates(nn.Module):
    """Louizos, Welling and Kingma's hard-concrete gates, which can be exactly 0 or 1."""

    def __init__(self):
        super().__init__()
        self.log_odds = nn.Parameter(torch.ones(UNITS))

    def forward(self, units):
        noise = torch.rand_like(units).logit(1e-6) if self.training else 0
        return units * (1.2 * torch.sigmoid(1.5 * (self.log_odds + noise)) - 0.1).clamp(0, 1)

    def expected_open(self):
        return torch.sigmoid(self.log_odds + math.log(11) / 1.5).sum()


torch.manual_seed(0)
images, labels = mnist()
training, test = torch.randperm(len(labels)).split(4000)
gates = Gates()
model = nn.Sequential(nn.Linear(784, UNITS), nn.ReLU(), gates, nn.Linear(UNITS, 10))
budget = sosp.Inequality(gates.expected_open, at_most=UNITS, name="units")
optimizer = sosp.SCPD(model.parameters(), [budget])
scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)

history = []
for step, rows in enumerate(training[torch.randint(len(training), (steps, 128))]):
    # Prune early: a gate that has long been open saturates, and is slow to close.
    budget.at_most = max(20, UNITS * (1 - 4 * step / steps))
    optimizer.constrain(F.cross_entropy(model(images[rows]), labels[rows])).backward()
    optimizer.step()
    optimizer.zero_grad()
    scheduler.step()
    history.append((optimizer.stats["value/units"], budget.at_most))

model.eval()
kept = int((gates(torch.ones(UNITS)) > 0).sum())
accuracy = (model(images[test]).argmax(1) == labels[test]).float().mean()
print(f"{history[-1][0]:.1f} of {UNITS} units are open on average, with a budget of 20.")
print(f"The pruned network has {kept}, and reads {accuracy:.1%} of {len(test)} other digits.")

figure = Figure(figsize=(6, 3.5), layout="constrained")
axes = figure.subplots()
expected, allowed = zip(*history, strict=True)
axes.plot(expected, label="expected to be open")
axes.plot(allowed, "k--", label="budget")
axes.set(xlabel="step", ylabel="hidden units", ylim=(0, None))
axes.legend()
figure.savefig("pruning.png")
print("The plot is in pruning.png.")
