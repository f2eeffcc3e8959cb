"""Constraints on unseen data: parity against fairlearn, and how often `calibrate` is wrong."""

from __future__ import annotations

import argparse
import copy
import time
from functools import cache, partial
from pathlib import Path
from statistics import mean, median

import numpy as np
import torch
import torch.nn.functional as F
from fairlearn.reductions import DemographicParity, ExponentiatedGradient
from matplotlib.figure import Figure
from sklearn.base import BaseEstimator
from torch import Tensor, nn

import report
import torchsosp as sosp
from problems.instance import mlp
from torchsosp.problems import datasets

STEPS, BATCH, DECAY, HELD_OUT = 1000, 256, 1e-3, 3000
BOUNDS = (0.005, 0.02, 0.04, 0.08)


@cache
def adult() -> tuple[Tensor, Tensor, Tensor]:
    features, income, groups = datasets.adult()
    return features, income, groups[:, 0].long()


def network(seed: int) -> nn.Module:
    return mlp(seed, nn.SiLU, adult()[0].shape[1], 64, 1).append(nn.Flatten(0))


def train(optimizer: torch.optim.Optimizer, loss_of, rows: Tensor, steps: int = STEPS) -> None:
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for batch in rows[torch.randint(len(rows), (steps, BATCH))]:
        loss_of(batch).backward()
        optimizer.step()
        optimizer.zero_grad()
        scheduler.step()


class Constrained:
    """Parity between the sexes, or Neyman and Pearson's bound on the false positives."""

    def __init__(
        self, task: str, bound: float, seed: int, rows: Tensor, steps: int = STEPS
    ) -> None:
        self.task, self.model = task, network(seed)
        self.constraint = (
            sosp.GroupParity(bound, groups=2)
            if task == "parity"
            else sosp.RateBound("false_positive_rate", at_most=bound)
        )
        decay = DECAY * 30_000 / len(rows)
        self.optimizer = sosp.SCPD(self.model.parameters(), [self.constraint], weight_decay=decay)
        train(
            self.optimizer, lambda batch: self.optimizer.constrain(self.measure(batch)), rows, steps
        )

    def measure(self, rows: Tensor) -> Tensor:
        features, income, sex = (column[rows] for column in adult())
        logits = self.model(features)
        self.constraint(logits, sex if self.task == "parity" else income)
        missed = (
            None if self.task == "parity" else torch.tensor(10.0)
        )  # a miss costs this much more
        return F.binary_cross_entropy_with_logits(logits, income, pos_weight=missed)

    @torch.no_grad()
    def truth(self, rows: Tensor) -> tuple[float, float]:
        """The loss and the bounded rate, worked out without the constraint."""
        features, income, _ = (column[rows] for column in adult())
        predicted = (self.model(features) > 0).float()
        rate = (
            scores(predicted, rows)[0] if self.task == "parity" else predicted[income == 0].mean()
        )
        return float(self.measure(rows)), float(rate)


class Learner(BaseEstimator):
    """The same network for fairlearn, trained by Adam."""

    def __init__(self, seed: int = 0, lr: float = 1e-2) -> None:
        self.seed, self.lr = seed, lr

    def fit(self, x, y, sample_weight):
        x, y, weight = (
            torch.tensor(np.asarray(a), dtype=torch.float32) for a in (x, y, sample_weight)
        )
        self.model_, weight = network(self.seed), weight / weight.mean()
        adam = torch.optim.Adam(self.model_.parameters(), self.lr, weight_decay=DECAY, fused=True)

        def loss_of(rows: Tensor) -> Tensor:
            return F.binary_cross_entropy_with_logits(self.model_(x[rows]), y[rows], weight[rows])

        train(adam, loss_of, torch.arange(len(x)))
        return self

    def predict(self, x):
        return (self.model_(torch.tensor(np.asarray(x))) > 0).long().numpy()


def scores(positive: Tensor, rows: Tensor) -> tuple[float, float]:
    """The gap and the accuracy, from each row's chance of a positive prediction."""
    _, income, sex = (column[rows] for column in adult())
    gap = max(abs(positive[sex == group].mean() - positive.mean()) for group in (0, 1))
    return float(gap), float((positive * income + (1 - positive) * (1 - income)).mean())


def ours(bound: float, seed: int, rows: Tensor, test: Tensor) -> Tensor:
    """One longer run, where the reduction trains a dozen networks or more."""
    return (Constrained("parity", bound, seed, rows, 3 * STEPS).model(adult()[0][test]) > 0).float()


def reduction(bound: float, seed: int, rows: Tensor, test: Tensor, lr: float) -> Tensor:
    features, income, sex = (column[rows].numpy() for column in adult())
    mixture = ExponentiatedGradient(Learner(seed, lr), DemographicParity(difference_bound=bound))
    mixture.fit(features, income.astype(int), sensitive_features=sex)
    return torch.tensor(mixture._pmf_predict(adult()[0][test].numpy())[:, 1]).float()


def split(seed: int, size: int) -> tuple[Tensor, Tensor]:
    torch.manual_seed(seed)
    order = torch.randperm(len(adult()[0]))
    return order[:size], order[size:]


def trade_off(seeds: int, picture: Path) -> str:
    def run(method, bound: float, seed: int) -> tuple[float, float, float]:
        (rows, test), start = split(seed, 30_000), time.process_time()
        return *scores(method(bound, seed, rows, test), test), time.process_time() - start

    lr = max((1e-3, 3e-3, 1e-2), key=lambda lr: run(partial(reduction, lr=lr), BOUNDS[1], 0)[1])
    methods = {"GroupParity": ours, f"ExponentiatedGradient, lr {lr}": partial(reduction, lr=lr)}
    figure, rows = Figure((5, 3.5), layout="constrained"), []
    axes = figure.subplots()
    for label, method in methods.items():
        points = [np.mean([run(method, b, seed) for seed in range(seeds)], 0) for b in BOUNDS]
        axes.plot(*np.array(points).T[:2], "o-", label=label)
        for bound, (gap, accuracy, seconds) in zip(BOUNDS, points, strict=True):
            rows.append([label, bound, f"{gap:.4f}", f"{accuracy:.4f}", f"{seconds:.1f}"])
    axes.set(xlabel="true gap on the test rows", ylabel="test accuracy")
    axes.legend()
    picture.parent.mkdir(exist_ok=True)
    figure.savefig(picture, dpi=90)
    return report.table(("Method", "Bound", "Test gap", "Test accuracy", "CPU seconds"), rows)


def resampled(task: str, bound: float, size: int, models: int, draws: int) -> list[object]:
    """The rows outside the training set are the population, and each draw is a sample of it."""
    before, holds, wrong, costs = [], 0, 0, []
    for seed in range(models):
        rows, population = split(seed, size)
        run = Constrained(task, bound, seed, rows)
        weights, (loss, rate) = copy.deepcopy(run.model.state_dict()), run.truth(population)
        before.append(rate)
        for held_out in population[torch.randint(len(population), (draws, HELD_OUT))]:
            run.model.load_state_dict(weights)
            chunks = ([partial(run.measure, part)] for part in (rows, held_out))
            if run.optimizer.calibrate(*chunks).status == "holds":
                new_loss, rate = run.truth(population)
                holds, wrong = holds + 1, wrong + (rate > bound)
                costs.append(new_loss / loss - 1)
    figures = [f"{mean(before):.3f}", f"{holds} of {models * draws}", wrong]
    return [task, bound, size, *figures, f"{median(costs):.1%}", f"{mean(costs):.1%}"]


def mean_scores(runs: int = 10, bound: float = 0.03) -> str:
    """Four groups' mean scores, each bounded on both sides by the user's own constraint."""
    features, income, members = datasets.adult()
    holds = wrong = 0
    for seed in range(runs):
        (rows, population), model, gaps = split(seed, 4000), network(seed), sosp.Inequality()

        def measure(rows: Tensor, model: nn.Module = model, gaps: nn.Module = gaps) -> Tensor:
            logits, counts = model(features[rows]), members[rows].sum(0)
            found = logits.sigmoid() @ members[rows] / counts.clamp_min(1) - logits.sigmoid().mean()
            gaps(torch.cat([found, -found]) - bound, weight=counts.repeat(2))
            return F.binary_cross_entropy_with_logits(logits, income[rows])

        optimizer = sosp.SCPD(model.parameters(), [gaps], weight_decay=DECAY)
        train(optimizer, lambda batch, o=optimizer, m=measure: o.constrain(m(batch)), rows)
        held_out = sosp.chunks(measure, population[:HELD_OUT].chunk(10))
        if optimizer.calibrate(sosp.chunks(measure, [rows]), held_out):
            truth = sosp.audit(sosp.chunks(measure, population.chunk(10)), gaps).estimates[
                gaps.name
            ]
            holds, wrong = holds + 1, wrong + bool(truth.max() > 0)
    return f"Mean scores with 8 entries: holds in {holds} of {runs} runs, {wrong} of them wrongly."


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["trade-off", "calibrate"])
    parser.add_argument("--seeds", type=int, default=3, help="for the trade-off (default: 3)")
    args = parser.parse_args()
    torch.set_num_threads(1)
    if args.only != "trade-off":
        cases = [("parity", 0.03, 4000), ("parity", 0.03, 30_000), ("neyman-pearson", 0.1, 4000)]
        header = ("Task", "Bound", "Training rows", "True rate before", "Holds", "Wrong")
        rows = [resampled(*case, models=5, draws=20) for case in cases]
        print(report.table((*header, "More loss: median", "mean"), rows), flush=True)
        print("\n" + mean_scores())
    if args.only != "calibrate":
        print("\n" + trade_off(args.seeds, report.RESULTS / "parity.png"))
    print(f"\nOne thread; {report.machine()}.")


if __name__ == "__main__":
    main()
