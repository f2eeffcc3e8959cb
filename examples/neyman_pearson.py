"""MNIST: make the loss on the digit 0 as low as possible, with at most 0.2 on each other digit."""

import argparse
import shutil
import sys
import time
from functools import partial
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import nn
from tqdm import trange

import torchsosp as sosp
from torchsosp.problems.datasets import mnist

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="train for a few steps only")
steps = 300 if parser.parse_args().quick else 8000
BOUND = 0.2

torch.manual_seed(0)
images, labels = mnist()
model = nn.Sequential(nn.Linear(784, 32), nn.Tanh(), nn.Linear(32, 10))
other_digits = sosp.Inequality(name="other_digits")
optimizer = sosp.SCPD(model.parameters(), [other_digits])
scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)


def loss_by_digit(rows):
    members = F.one_hot(labels[rows], 10).float()
    losses = F.cross_entropy(model(images[rows]), labels[rows], reduction="none")
    return losses @ members / members.sum(0).clamp_min(1), members.sum(0)


def closure(rows):
    losses, counts = loss_by_digit(rows)
    other_digits(losses[1:] - BOUND, weight=counts[1:])  # weight 0: that digit is not in the batch
    return losses[0] + 1e-3 * sum(p.square().sum() for p in model.parameters())


with sosp.log_to_tensorboard(optimizer, time.strftime("runs/mnist-%Y%m%d-%H%M%S"), every=10):
    for _ in trange(steps, desc="Training"):
        optimizer.step(partial(closure, torch.randint(len(images), (256,))))
        scheduler.step()

everything = partial(closure, slice(None))
optimizer.restore_feasibility(everything)  # removes what the batches' noise left violated
certificate = sosp.certify(model.parameters(), everything, [other_digits])
losses = loss_by_digit(slice(None))[0].tolist()
print(f"\nOn all {len(images)} training images:\ndigit  cross-entropy  bound  multiplier")
print(f"{0:5}  {losses[0]:13.4f}  (minimized)")
for digit, multiplier in enumerate(certificate.multipliers["other_digits"].tolist(), start=1):
    print(f"{digit:5}  {losses[digit]:13.4f}  {BOUND:5}  {multiplier:10.4f}")

print(f"\n{certificate}")
print("Minibatch noise leaves a small gradient. optimizer.solve(everything) would work on that.")

tensorboard = shutil.which("tensorboard", path=Path(sys.executable).parent) or "tensorboard"
print("\nTo see the curves, run this and open the address that it prints:")
print(f"  {tensorboard} --logdir {Path('runs').absolute()}")
