"""MNIST: make the loss on the digit 0 as low as possible, yet recognize 75% of each other digit.

The bounds are meant for new images, so some are held out to check and to calibrate the model.
"""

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
steps = 300 if parser.parse_args().quick else 3000
BOUND = 0.75
AIM = 0.96  # training asks for more, as a model does better on the images that it has seen

torch.manual_seed(0)
images, labels = mnist()
training, held_out = torch.randperm(len(images)).split(3000)
model = nn.Sequential(nn.Linear(784, 32), nn.Tanh(), nn.Linear(32, 10))
recalls = [sosp.RateBound("recall", at_least=AIM, name=f"digit {d}") for d in range(1, 10)]
optimizer = sosp.SCPD(model.parameters(), recalls)
scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)


def measure(rows):
    """Calls the constraints, and returns the loss. A digit is recognized at odds above 1."""
    logits, digits = model(images[rows]), labels[rows]
    own = logits.gather(1, digits[:, None])[:, 0]
    log_odds = own - logits.scatter(1, digits[:, None], -1e4).logsumexp(1)
    for digit, recall in enumerate(recalls, start=1):
        recall(log_odds, digits == digit)
    loss_on_zeros = 10 * (F.softplus(-log_odds) * (digits == 0)).mean()
    return loss_on_zeros + 2e-3 * sum(p.square().sum() for p in model.parameters())


def chunks(rows, count):
    return [partial(measure, part) for part in rows.chunk(count)]


with sosp.log_to_tensorboard(optimizer, time.strftime("runs/mnist-%Y%m%d-%H%M%S"), every=10):
    for _ in trange(steps, desc="Training"):
        optimizer.constrain(measure(training[torch.randint(len(training), (256,))])).backward()
        optimizer.step()
        optimizer.zero_grad()
        scheduler.step()

    certificate = sosp.certify(model.parameters(), chunks(training, 10), recalls, sampled=True)
    print(f"\n1. Did training converge, on its {len(training)} images?\n{certificate}")
    for recall in recalls:
        recall.at_least = BOUND
    before = sosp.audit(chunks(held_out, 1), recalls)
    print(f"\n2. Do the bounds hold on new images? By the {len(held_out)} held out:\n{before}")
    after = optimizer.calibrate(chunks(training, 1), chunks(held_out, 1))
    print(f"\n3. After the smallest move that makes them hold:\n{after}\n")

if after.status == "holds":
    print(f"Verdict: with 95% confidence, at least {BOUND:.0%} of each digit from 1 to 9")
    print("will be recognized in new images like these.")
else:
    print("Verdict: the held-out images do not show that the bounds hold on new ones.")
    print("Train for longer, or hold more images out.")

tensorboard = shutil.which("tensorboard", path=Path(sys.executable).parent) or "tensorboard"
print("\nTo see the curves, run this and open the address that it prints:")
print(f"  {tensorboard} --logdir {Path('runs').absolute()}")
