"""An orthogonal recurrent network repeats what it saw before a delay.

The task is from Arjovsky, Shah and Bengio, "Unitary Evolution Recurrent Neural Networks".
"""

from __future__ import annotations

import argparse

import torch
import torch.nn.functional as F
from torch import Tensor, nn

import report
import torchsosp as sosp

SYMBOLS, LENGTH, DELAY, WIDTH = 8, 5, 20, 64
BLANK, GO = SYMBOLS, SYMBOLS + 1


def draw(count: int) -> tuple[Tensor, Tensor]:
    symbols = torch.randint(SYMBOLS, (count, LENGTH))
    inputs = F.pad(symbols, (0, DELAY + LENGTH), value=BLANK)
    inputs[:, -LENGTH - 1] = GO
    return F.one_hot(inputs).float(), symbols


def run(build: type[sosp.SCPD], seed: int, steps: int) -> list[object]:
    torch.manual_seed(seed)
    body, head = nn.RNN(SYMBOLS + 2, WIDTH, batch_first=True), nn.Linear(WIDTH, SYMBOLS)
    weight = body.weight_hh_l0
    optimizer = build([*body.parameters(), *head.parameters()], [sosp.Orthogonal(weight)])
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)

    def logits(inputs: Tensor) -> Tensor:
        return head(body(inputs)[0][:, -LENGTH:]).mT

    for _ in range(steps):
        inputs, symbols = draw(64)
        optimizer.constrain(F.cross_entropy(logits(inputs), symbols)).backward()
        optimizer.step()
        optimizer.zero_grad()
        schedule.step()
    inputs, symbols = draw(2000)
    accuracy = (logits(inputs).argmax(1) == symbols).float().mean().item()
    violation = (weight @ weight.T - torch.eye(WIDTH)).abs().max().item()
    return [build.__name__, seed, f"{accuracy:.4f}", f"{violation:.1e}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=1000, help="default: 1000")
    parser.add_argument("--seeds", type=int, default=6, help="how many (default: 6)")
    args = parser.parse_args()
    torch.set_num_threads(1)
    builds = sosp.SCPD, sosp.StochasticBarrierAL
    rows = [run(build, seed, args.steps) for build in builds for seed in range(args.seeds)]
    print(report.table(["Method", "Seed", "Accuracy", "Violation"], rows))


if __name__ == "__main__":
    main()
