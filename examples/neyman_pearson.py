"""MNIST with few eights and nines: still recognize 60% of every digit, in new images too.

Plain Adam neglects the rare digits. The same network under one `RateBound` does not.
"""

import argparse
import shutil
import sys
import time
from pathlib import Path

import torch
import torch.nn.functional as F
from matplotlib.figure import Figure
from torch import nn
from torch.utils.data import DataLoader, TensorDataset
from tqdm import trange

import torchsosp as sosp
from torchsosp.problems.datasets import mnist

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="train for a few steps only")
epochs = 12 if parser.parse_args().quick else 150

torch.manual_seed(0)
images, digits = mnist()
training, held_out, test = torch.randperm(len(images)).split([2500, 1500, 1000])
training = training[(digits[training] < 8) | (torch.rand(len(training)) < 0.15)]
train_loader, held_out_loader = (
    DataLoader(TensorDataset(images[rows], digits[rows]), 256, shuffle=True)
    for rows in (training, held_out)
)
recall = sosp.RateBound("recall", at_least=0.6, classes=10, name="recall")


def network():
    return nn.Sequential(nn.Linear(784, 32), nn.Tanh(), nn.Linear(32, 10))


def train(optimizer, loss_of):
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, epochs)
    for _ in trange(epochs, desc=type(optimizer).__name__, disable=None):
        for x, y in train_loader:
            loss_of(x, y).backward()
            optimizer.step()
            optimizer.zero_grad()
        scheduler.step()


def measure(x, y):
    logits = model(x)
    recall(logits, y)
    return F.cross_entropy(logits, y)


plain, model = network(), network()
adam = torch.optim.Adam(plain.parameters(), 1e-2, weight_decay=0.01)
train(adam, lambda x, y: F.cross_entropy(plain(x), y))

optimizer = sosp.SCPD(model.parameters(), [recall], weight_decay=0.01)
with sosp.log_to_tensorboard(optimizer, time.strftime("runs/mnist-%Y%m%d-%H%M%S"), every=10):
    train(optimizer, lambda x, y: optimizer.constrain(measure(x, y)))
    report = optimizer.calibrate(
        *(sosp.chunks(measure, one) for one in (train_loader, held_out_loader))
    )
print(f"\nBy {len(held_out)} images that were held out:\n{report}\n")

print(f"On {len(test)} other images:  accuracy  lowest recall")
lowest, recalls = {}, {}
for name, one in {"plain Adam": plain, "with the bound": model}.items():
    right = (one(images[test]).argmax(1) == digits[test]).float()
    recalls[name] = [right[digits[test] == digit].mean() for digit in range(10)]
    lowest[name] = min(recalls[name])
    print(f"  {name:<21}{right.mean():8.1%}{lowest[name]:15.1%}")

figure = Figure(figsize=(6, 3.5), layout="constrained")
axes = figure.subplots()
for shift, name in zip((-0.2, 0.2), recalls, strict=True):
    axes.bar(torch.arange(10) + shift, recalls[name], 0.4, label=name)
axes.axhline(0.6, color="black", linestyle="--", label="the bound")
axes.set(xlabel="digit", xticks=range(10), ylabel="recall on new images (higher is better)")
figure.legend(loc="outside upper center", ncols=3)
figure.savefig("neyman_pearson.png")
print("\nThe plot is in neyman_pearson.png.")

tensorboard = shutil.which("tensorboard", path=Path(sys.executable).parent) or "tensorboard"
print("\nTo see the curves, run this and open the address that it prints:")
print(f"  {tensorboard} --logdir {Path('runs').absolute()}")
