"""How often an audit of correlated sequences is wrong, and how wide its intervals are."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

import report
import torchsosp as sosp

COUNTS, CORRELATIONS = (2, 5, 20, 200), (0.1, 0.9)
ERROR_RATE, LENGTH, BEYOND = 0.2, 50, 1e-4
CHUNKS = 5


def errors(rng: np.random.Generator, count: int, correlation: float) -> Tensor:
    """Each sequence draws its own error rate, so that any two of its positions are correlated."""
    spread = 1 / correlation - 1
    chances = rng.beta(ERROR_RATE * spread, (1 - ERROR_RATE) * spread, (count, 1))
    return torch.from_numpy(rng.random((count, LENGTH)) < chances).float()


def logits_of(wrong: Tensor) -> Tensor:
    """Positive where there is an error."""
    return (2 * wrong - 1) * (1 + torch.rand_like(wrong))


def rate(wrong: Tensor) -> sosp.Audit:
    bound = sosp.RateBound("positive_rate", at_most=ERROR_RATE - BEYOND)
    return sosp.audit([partial(bound, logits_of(wrong))], bound)


def uneven_rate(wrong: Tensor) -> sosp.Audit:
    bound = sosp.RateBound("positive_rate", at_most=ERROR_RATE - BEYOND)
    lengths = (2 + torch.randn(len(wrong), 1)).exp()
    mask = torch.arange(LENGTH) < lengths
    return sosp.audit([partial(bound, logits_of(wrong), mask=mask)], bound)


def parity(wrong: Tensor) -> sosp.Audit:
    """Half of the sequences are in a group without errors, so the gap is half the rate."""
    bound = sosp.GroupParity(ERROR_RATE / 2 - BEYOND, groups=2)
    group = torch.randint(2, (len(wrong), 1))
    return sosp.audit([partial(bound, logits_of(wrong * group), group)], bound)


def divergence(wrong: Tensor) -> sosp.Audit:
    """The model is sure of class 0. The reference disagrees by 1 nat on average at an error."""
    bound = sosp.KLBound(0.1 + ERROR_RATE - BEYOND)
    chance = (-(wrong + 0.05 + 0.1 * torch.rand_like(wrong))).exp()
    reference = torch.stack([chance, 1 - chance], -1).log()
    sure = torch.tensor([0, -torch.inf]).expand_as(reference)
    return sosp.audit([partial(bound, sure, reference)], bound)


def own_mean(wrong: Tensor) -> sosp.Audit:
    bound = sosp.Inequality(at_most=ERROR_RATE - BEYOND)
    parts = wrong.tensor_split(CHUNKS)
    return sosp.audit(sosp.chunks(lambda part: bound(part.mean()), parts), bound)


KINDS: dict[str, Callable[[Tensor], sosp.Audit]] = {
    "RateBound": rate,
    "RateBound, uneven lengths": uneven_rate,
    "GroupParity": parity,
    "KLBound": divergence,
    "Own mean": own_mean,
}


def wrong_holds(kind: str, count: int, correlation: float, audits: int) -> str:
    """The bound is just beyond the truth, so each "holds" is wrong."""
    torch.manual_seed(0)
    rng = np.random.default_rng(0)
    holds = sum(bool(KINDS[kind](errors(rng, count, correlation))) for _ in range(audits))
    return f"{holds / audits:.1%}"


def widths(count: int, seed: int) -> dict[str, float]:
    """Of intervals on independent rows. It uses only what earlier releases had, for comparison."""
    torch.manual_seed(seed)
    target, group = torch.randint(2, (2, count))
    logits, weight = torch.randn(count) + 2 * target - 1 - 0.3 * group, torch.randn(count).exp()
    own, reference = torch.randn(2, count, 3)
    recall, gap = sosp.RateBound("recall", at_least=0.5), sosp.GroupParity(0.1, groups=2)
    drift, mean = sosp.KLBound(1), sosp.Inequality()
    tokens = logits.view(-1, 10), target.view(-1, 10)
    cases = {
        "Recall": ([partial(recall, logits, target)], recall),
        "Weighted recall": ([partial(recall, logits, target, sample_weight=weight)], recall),
        "Parity": ([partial(gap, logits, group)], gap),
        "Weighted parity": ([partial(gap, logits, group, sample_weight=weight)], gap),
        "KLBound": ([partial(drift, own, reference)], drift),
        "Own mean": (sosp.chunks(lambda part: mean(part.mean()), logits.chunk(10)), mean),
        "Recall, given as sequences of 10": ([partial(recall, *tokens)], recall),
    }
    rows = {name: sosp.audit(*case).rows[0] for name, case in cases.items()}
    return {name: row.upper - row.lower for name, row in rows.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["errors", "widths"])
    parser.add_argument("--audits", type=int, default=1000, help="for each cell (default: 1000)")
    args = parser.parse_args()
    if args.only != "widths":
        rows = [
            [kind, correlation, *(wrong_holds(kind, n, correlation, args.audits) for n in COUNTS)]
            for kind in KINDS
            for correlation in CORRELATIONS
        ]
        header = "Constraint", "Correlation", *(f"{count} sequences" for count in COUNTS)
        print(report.table(header, rows), end="\n\n", flush=True)
    if args.only != "errors":
        counts = 100, 1000, 10_000
        found = [[widths(count, seed) for seed in range(10)] for count in counts]
        rows = [
            [name, *(f"{np.mean([one[name] for one in runs]):.4f}" for runs in found)]
            for name in found[0][0]
        ]
        print(report.table(("Mean width", *(f"{count:,} rows" for count in counts)), rows))


if __name__ == "__main__":
    main()
