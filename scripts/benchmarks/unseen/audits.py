"""How often an audit is wrong or raises a false alarm, and how its costs and a step's grow."""

from __future__ import annotations

import argparse
import time
import warnings
from collections.abc import Callable
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor, nn

import report
import torchsosp as sosp
from costs.memory_meter import in_new_process, peak_bytes

POPULATION, SAMPLE = 400_000, 1500


def wrong_holds(name: str, draws: int) -> list[object]:
    """The bound is just beyond the population's worst entry, so each "holds" is wrong."""
    torch.manual_seed(0)
    target, group = (torch.randint(n, (POPULATION,)) for n in (4, 2))
    logits = torch.randn(POPULATION, 4) + (2 - target[:, None] / 4) * F.one_hot(target)
    # The weights are skewed, and larger where the model errs.
    weight = (torch.randn(POPULATION) + 0.5 * (logits.argmax(1) != target)).exp()

    def audit(bound: float, rows: Tensor | slice) -> sosp.Audit:
        if name == "weighted parity":
            rate = sosp.GroupParity(bound, groups=2)
            scores = logits[rows, 0] + 0.5 * group[rows]
            return sosp.audit(
                [partial(rate, scores, group[rows], sample_weight=weight[rows])], rate
            )
        rate = sosp.RateBound(name.split()[-1], at_least=bound, classes=4)
        options = {"sample_weight": weight[rows]} if name.startswith("weighted") else {}
        return sosp.audit([partial(rate, logits[rows], target[rows], **options)], rate)

    truth = [abs(row.estimate) for row in audit(0.5, slice(None)).rows]
    bound = max(truth) - 1e-6 if "parity" in name else min(truth) + 1e-6
    holds = sum(bool(audit(bound, rows)) for rows in torch.randint(POPULATION, (draws, SAMPLE)))
    return [name, f"{holds} of {draws}"]


def raises_alarm(seed: int) -> bool:
    """In correct use, on data that are continuous, or discrete and so full of equal rows.

    In a third of the runs the logits are so small that they often look like probabilities.
    """
    torch.manual_seed(seed)
    x = torch.randn(2000, 4) if seed % 2 else torch.randint(2 + seed % 5, (2000, 4)).float() - 1
    y, model = (
        (x[:, 0] + torch.randn(2000) > 0).float(),
        nn.Sequential(nn.Linear(4, 8), nn.Dropout(), nn.Linear(8, 1)),
    )
    rate, mean = sosp.RateBound("positive_rate", at_most=1), sosp.Inequality()

    def measure(x: Tensor, y: Tensor) -> Tensor:
        logits = (5 if seed % 3 else 0.3) * model.eval()(x)[:, 0]
        (
            rate(logits),
            mean(logits.sigmoid().mean() - 9, strict=(logits > 0).float().mean() + y.mean() - 9),
        )
        return F.binary_cross_entropy_with_logits(logits, y)

    parts = list(zip(x.split(50), y.split(50), strict=True))
    lists = sosp.chunks(measure, parts[:20]), sosp.chunks(measure, parts[20:])
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", UserWarning)
            sosp.ICPD(model.parameters(), [rate, mean]).calibrate(*lists)
            sosp.certify(model.parameters(), lists[0], [rate, mean], sampled=True, tol=1e3)
            return not (sosp.audit(lists[1], [rate, mean]) and passes_on_sequences(model, x))
    except (ValueError, UserWarning):
        return True


def passes_on_sequences(model: nn.Module, x: Tensor) -> bool:
    """They all begin with the same prompt, and each has an offset of its own."""
    sequences = x.view(40, 50, 4) + torch.randn(40, 1, 4)
    sequences[:, :10] = x[:10]
    rate, drift = sosp.RateBound("positive_rate", at_most=1), sosp.KLBound(99)
    mean = sosp.Inequality(at_most=99)

    def measure(part: Tensor) -> None:
        logits = F.pad(model(part), (1, 0))
        rate(logits[..., 1]), drift(logits, 0 * logits), mean(logits.mean())

    return bool(sosp.audit(sosp.chunks(measure, sequences.chunk(5)), [rate, drift, mean]))


def groups(count: int) -> Callable[[], object]:
    parity, logits = sosp.GroupParity(0.05, groups=count), torch.randn(100_000)
    return partial(sosp.audit, [partial(parity, logits, torch.randint(count, (100_000,)))], parity)


def rows(count: int) -> Callable[[], object]:
    parity = sosp.GroupParity(0.05, groups=10)
    batches = zip(
        torch.randn(count).split(500), torch.randint(10, (count,)).split(500), strict=True
    )
    return partial(sosp.audit, sosp.chunks(parity, batches), parity)


def entries(count: int) -> Callable[[], object]:
    bound, values = sosp.Inequality(size=count), -torch.rand(count)
    chunks = sosp.chunks(lambda at: bound(values[at], index=at), torch.arange(count).split(500))
    return partial(sosp.audit, chunks, bound)


def steps(model: nn.Module, bounds: list, call: Callable[[Tensor], object]) -> Callable[[], object]:
    optimizer = sosp.SCPD(model.parameters(), bounds)

    def run() -> None:
        for x in torch.randn(10, 128, 10):
            call(outputs := model(x))
            optimizer.constrain((outputs - 1).square().mean()).backward()
            optimizer.step(), optimizer.zero_grad()

    return run


def objects(count: int) -> Callable[[], object]:
    bounds = [sosp.Inequality() for _ in range(count)]
    return steps(
        nn.Linear(10, count),
        bounds,
        lambda y: [b(v) for b, v in zip(bounds, y.mean(0), strict=True)],
    )


def indexed(count: int) -> Callable[[], object]:
    bound = sosp.Inequality(size=count)
    return steps(
        nn.Linear(10, 1), [bound], lambda y: bound(y[:, 0], index=torch.randint(count, (128,)))
    )


GROWTH = {
    "An audit of groups": (groups, 100),
    "An audit of rows": (rows, 100_000),
    "An audit of index= entries": (entries, 100_000),
    "Ten steps with constraint objects": (objects, 100),
    "Ten steps with index= entries": (indexed, 100_000),
}


def cost(name: str, factor: int) -> tuple[float, float]:
    """Seconds and added peak megabytes, in a process of its own."""
    build, size = GROWTH[name]
    build(size // 50)()
    run = build(factor * size)
    before, start = peak_bytes(), time.process_time()
    run()
    return time.process_time() - start, (peak_bytes() - before) / 2**20


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["errors", "growth"])
    only = parser.parse_args().only
    if only != "growth":
        names = "recall", "f1", "weighted recall", "weighted parity"
        print(report.table(["Rate", 'Wrong "holds"'], [wrong_holds(name, 200) for name in names]))
        print(f"\nFalse alarms: {sum(map(raises_alarm, range(200)))} of 200.\n", flush=True)
    if only != "errors":
        found = {name: [in_new_process(cost, name, k) for k in (1, 10)] for name in GROWTH}
        table = [
            [name, f"{GROWTH[name][1]:,}", *(f"{s:.2f} s, {mb:.0f} MB" for s, mb in both)]
            for name, both in found.items()
        ]
        print(report.table(["Job", "Size", "Cost", "At ten times the size"], table))


if __name__ == "__main__":
    main()
