"""CPU time and peak memory against the number of semidefinite blocks.

The task is to smooth a chain of noisy symmetric matrices, keeping each one positive semidefinite.
"""

from __future__ import annotations

import argparse
import contextlib
import time
from pathlib import Path
from typing import Any

import torch

import report
import torchsosp as sosp
from costs.memory_meter import in_new_process, peak_bytes
from problems.instance import Sampler
from torchsosp.linalg.symmetric import symmetrized

ORDER = 5
CONES = {
    "NCPDIPM": lambda x: sosp.Semidefinite(lambda: symmetrized(x)),
    "SOABM": sosp.PositiveSemidefinite,
}
FIGURES = {"seconds per step": ".4f", "seconds": ".2f", "peak MB": ".1f"}


def chain(method: str, blocks: int) -> tuple[Any, Any]:
    """The optimizer and its closure."""
    target = symmetrized(Sampler(0).normal(blocks, ORDER, ORDER))
    x = torch.eye(ORDER, dtype=torch.float64).repeat(blocks, 1, 1).requires_grad_()

    def closure() -> torch.Tensor:
        return (x - target).square().sum() + x.diff(dim=0).square().sum()

    return getattr(sosp, method)([x], [CONES[method](x)]), closure


def measure(method: str, blocks: int, limit: float) -> dict[str, Any]:
    torch.set_num_threads(1)
    # A few steps on a small chain, still matrix-free, put the libraries' code in the baseline.
    optimizer, closure = chain(method, 10)
    optimizer.solve(closure, 5, progress=False)
    baseline, start, ends = peak_bytes() / 1e6, time.process_time(), []

    def clock(*_: object) -> None:
        ends.append(time.process_time() - start)
        if ends[-1] > limit:
            raise TimeoutError

    (optimizer, closure), status = chain(method, blocks), "out of time"
    optimizer.register_step_post_hook(clock)
    with contextlib.suppress(TimeoutError):
        status = optimizer.solve(closure, progress=False).status
    return {
        "status": status,
        "steps": len(ends),
        "products": int(optimizer.stats["hessian_products"]),
        "seconds per step": ends[-1] / len(ends),
        "seconds": time.process_time() - start,
        "peak MB": peak_bytes() / 1e6 - baseline,
    }


def line(method: str, blocks: int, run: dict[str, Any], first: dict[str, Any]) -> list[object]:
    cells = [
        f"{run[key]:{style}}" + (f" (×{run[key] / first[key]:.1f})" if first[key] else "")
        for key, style in FIGURES.items()
    ]
    return [method, blocks, run["status"], run["steps"], run["products"], *cells]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--blocks", nargs="+", type=int, default=[100, 300, 1000])
    parser.add_argument("--methods", nargs="+", choices=CONES, default=list(CONES))
    parser.add_argument("--seconds", type=float, default=120, help="the most CPU time for a run")
    parser.add_argument("--results", type=Path, default=report.RESULTS)
    args = parser.parse_args()
    lines = []
    for method in args.methods:
        runs = {n: in_new_process(measure, method, n, args.seconds) for n in args.blocks}
        lines += [line(method, n, run, runs[args.blocks[0]]) for n, run in runs.items()]
    header = ["Method", "Blocks", "Status", "Steps", "Hessian products"]
    header += ["CPU seconds per step", "CPU seconds in all", "Peak MB above the baseline"]
    text = (
        f"Blocks of {ORDER} by {ORDER}, with ratios to {args.blocks[0]} blocks. The total time "
        f"includes the certificate. {report.machine()}.\n\n{report.table(header, lines)}"
    )
    args.results.mkdir(parents=True, exist_ok=True)
    (args.results / "blocks.md").write_text(text + "\n", encoding="utf-8")
    print(text)


if __name__ == "__main__":
    main()
