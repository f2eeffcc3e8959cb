"""MNIST: train a classifier whose first layer has orthonormal rows."""

import argparse
from functools import partial

import torch
import torch.nn.functional as F
from matplotlib.figure import Figure
from torch import nn
from tqdm import trange

import torchsosp as sosp
from torchsosp.problems.datasets import mnist

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="train for a few steps only")
steps = 300 if parser.parse_args().quick else 2000

torch.manual_seed(0)
images, labels = mnist()
first, second = nn.Linear(784, 32), nn.Linear(32, 10)
model = nn.Sequential(first, nn.Tanh(), second)
at_start = torch.linalg.svdvals(first.weight.detach())

# This constraint needs no data, so the optimizer evaluates it and the closure need not.
orthogonal = sosp.Orthogonal(first.weight, name="orthogonal")
optimizer = sosp.SCPD(model.parameters(), [orthogonal])
scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)


def closure(rows):
    return F.cross_entropy(model(images[rows]), labels[rows]) + 1e-3 * second.weight.square().sum()


for _ in trange(steps, desc="Training", disable=None):
    optimizer.step(partial(closure, torch.randint(len(images), (256,))))
    scheduler.step()

accuracy = (model(images).argmax(1) == labels).float().mean()
singular_values = torch.linalg.svdvals(first.weight.detach())
print(f"\nOn all {len(images)} training images, the accuracy is {accuracy:.1%}.")
print(f"Singular values (target 1): {singular_values.min():.5f} to {singular_values.max():.5f}")

figure = Figure(figsize=(6, 3.5), layout="constrained")
axes = figure.subplots()
axes.plot(at_start, ".", color="gray", label="before training")
axes.plot(singular_values, ".", label="after training")
axes.set(xlabel="index", ylabel="singular value of the first layer", ylim=(0, 1.1))
axes.legend()
figure.savefig("orthogonal.png")
print("The plot is in orthogonal.png.")
