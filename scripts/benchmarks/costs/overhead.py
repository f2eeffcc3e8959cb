"""The Python in a step, on networks with almost no arithmetic. A GPU would wait for this."""

from __future__ import annotations

import time
from collections.abc import Callable
from statistics import median

import torch
from torch import nn

import report
import torchsosp as sosp

STEPS, ROUNDS = 200, 9


def timer(layers: int, ours: bool) -> Callable[[], float]:
    """Each call trains on, and returns the milliseconds of a step."""
    torch.manual_seed(0)
    model = nn.Sequential(*(nn.Sequential(nn.Linear(4, 4), nn.Tanh()) for _ in range(layers)))
    bound, multiplier, params = sosp.Inequality(), torch.zeros(()), model.parameters()
    optimizer = sosp.SCPD(params, [bound]) if ours else torch.optim.Adam(params, fused=True)

    def milliseconds() -> float:
        start = time.process_time()
        for inputs in torch.randn(STEPS, 8, 4):
            outputs = model(inputs)
            loss, value = (outputs - inputs).square().mean(), outputs.mean() + 0.1
            if ours:
                bound(value)
                optimizer.constrain(loss).backward()
            else:
                (loss + multiplier.add_(value.detach(), alpha=0.01).relu_() * value).backward()
            optimizer.step()
            optimizer.zero_grad()
        return 1000 * (time.process_time() - start) / STEPS

    milliseconds()
    return milliseconds


def main() -> None:
    torch.set_num_threads(1)
    rows = []
    for layers in (2, 25):
        timers = timer(layers, ours=True), timer(layers, ours=False)
        rounds = [[one() for one in timers] for _ in range(ROUNDS)]
        ours, adam = map(median, zip(*rounds, strict=True))
        rows.append([layers, f"{ours:.2f}", f"{adam:.2f}", f"{ours / adam:.1f}"])
    print(report.table(["Layers", "SCPD, ms", "Fused Adam with dual ascent, ms", "Ratio"], rows))


if __name__ == "__main__":
    main()
