"""Data-parallel training under a constraint.

Start it with: torchrun --nproc-per-node 2 examples/distributed.py
"""

import argparse
import os
from functools import partial

import torch
import torch.distributed as dist
from matplotlib.figure import Figure
from torch import nn

import torchsosp as sosp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="train for a few steps only")
steps = 60 if parser.parse_args().quick else 1000

if "RANK" in os.environ:  # set by torchrun
    dist.init_process_group("gloo")
rank, ranks = (dist.get_rank(), dist.get_world_size()) if dist.is_initialized() else (0, 1)

torch.manual_seed(0)
inputs = torch.randn(4096, 8)
targets = inputs[:, 0] + inputs[:, 1].sin()
rare = inputs[:, 0] > 2  # 2% of the samples, with targets near 2.4
own = torch.arange(rank, len(inputs), ranks)  # this rank's share of the data

# The optimizer averages over ranks itself, so DistributedDataParallel is optional.
model = nn.Sequential(nn.Linear(8, 32), nn.Tanh(), nn.Linear(32, 1), nn.Flatten(0))
cap = sosp.Inequality(name="cap")
optimizer = sosp.SCPD(model.parameters(), [cap])
scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)


def closure(rows):
    outputs, members = model(inputs[rows]), rare[rows]
    # The weight pools the ranks' means, and is 0 on a rank whose batch has no such sample.
    cap(outputs[members].mean() - 1, weight=members.sum())
    return (outputs - targets[rows]).square().mean()


for _ in range(steps):
    optimizer.step(partial(closure, own[torch.randint(len(own), (128 // ranks,))]))
    scheduler.step()
optimizer.restore_feasibility(partial(closure, own))  # every rank takes part

outputs = model(inputs).detach()
error, rare_mean = (outputs - targets).square().mean(), outputs[rare].mean()
if rank == 0:
    print(f"Processes: {ranks}. Mean squared error: {error:.3f}.")
    print(f"Mean prediction on the rare group: {rare_mean:.4f} (at most 1).")
    figure = Figure(figsize=(6, 3.5), layout="constrained")
    axes = figure.subplots()
    axes.plot(targets[~rare], outputs[~rare], ".", color="silver", markersize=2, label="the rest")
    axes.plot(targets[rare], outputs[rare], ".", label="the rare group")
    axes.axhline(1, color="gray", linestyle="--", label="bound on the group's mean")
    axes.set(xlabel="target", ylabel="prediction")
    axes.legend()
    figure.savefig("distributed.png")
    print("The plot is in distributed.png.")
if dist.is_initialized():
    dist.destroy_process_group()
