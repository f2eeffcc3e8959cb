"""Peak resident memory during a long run on a small network. A leak would keep raising it."""

from __future__ import annotations

import argparse
from functools import partial

import torch
import torch.nn.functional as F
from torch import nn

import torchsosp as sosp
from costs.memory_meter import in_new_process, peak_bytes
from report import machine, table

OPTIMIZERS = ("SCPD", "StochasticBarrierAL")
READINGS = 5


def peaks(name: str, steps: int) -> list[float]:
    """In MiB, at equal intervals. The job has buffers, dropout, both kinds of constraint, a set."""
    torch.manual_seed(0)
    first, last = nn.Linear(16, 32), nn.Linear(32, 2)
    model = nn.Sequential(first, nn.BatchNorm1d(32), nn.Tanh(), nn.Dropout(0.1), last)
    rate = sosp.Inequality(name="rate")
    rows = sosp.Equality(lambda: first.weight.square().sum(1) - 1)
    optimizer = getattr(sosp, name)(model.parameters(), [rate, rows, sosp.Box(last.bias, -1, 1)])

    def closure(inputs: torch.Tensor) -> torch.Tensor:
        logits = model(inputs)
        rate(logits.softmax(1)[:, 1].mean() - 0.4)
        return F.cross_entropy(logits, (inputs[:, 0] * inputs[:, 1] > 0).long())

    readings = []
    for _ in range(READINGS):
        for _ in range(steps // READINGS):
            optimizer.step(partial(closure, torch.randn(64, 16)))
        readings.append(peak_bytes() / 2**20)
    return readings


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=10_000)
    parser.add_argument("--optimizers", nargs="+", choices=OPTIMIZERS, default=OPTIMIZERS)
    options = parser.parse_args()
    marks = [f"step {(i + 1) * (options.steps // READINGS):,}" for i in range(READINGS)]
    rows = [
        [name, *(f"{peak:.1f}" for peak in in_new_process(peaks, name, options.steps))]
        for name in options.optimizers
    ]
    print(table(["Peak MiB", *marks], rows), machine(), sep="\n\n")


if __name__ == "__main__":
    main()
