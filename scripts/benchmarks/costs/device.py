"""A step's time and peak memory on this machine's GPU or CPU, beside AdamW's and Muon's.

A GPU trains GPT-2's shapes on 8,192 tokens a batch, and a CPU a far smaller model. The mean time
includes the measuring steps, which are most frequent at the start of a run.
"""

from __future__ import annotations

import argparse
import time
import warnings
from statistics import mean, median

import torch

import report
from costs.decoder import GPT2, METHODS, Size, stepper
from costs.memory_meter import in_new_process, peak_bytes

SMALL = Size(128, 2, 1024, 256, 8)


def measured(method: str, size: Size, args: argparse.Namespace) -> tuple[list[float], int]:
    """Each step's seconds, and the peak bytes. Only CUDA reports its own peak."""
    warnings.filterwarnings("ignore", ".*keeps growing")
    backend, before, seconds = torch.get_device_module(args.device), peak_bytes(), []
    step = stepper(method, size, args.device, not args.float32)
    for _ in range(args.steps):
        start = time.perf_counter()
        step()
        backend.synchronize()
        seconds.append(time.perf_counter() - start)
    peak = backend.max_memory_allocated() if args.device == "cuda" else peak_bytes() - before
    return seconds[1:], peak  # the first step loads kernels


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    found = torch.accelerator.current_accelerator(check_available=True)
    parser.add_argument("--device", default=found.type if found else "cpu")
    parser.add_argument("--float32", action="store_true", help="no bfloat16 autocast")
    parser.add_argument("--steps", type=int, default=200)
    parser.add_argument("--size", type=int, nargs=5, metavar=Size._fields)
    args = parser.parse_args()
    size = Size(*args.size) if args.size else SMALL if args.device == "cpu" else GPT2
    rows = []
    for method in METHODS:
        seconds, peak = in_new_process(measured, method, size, args)
        times = (f"{1e3 * average(seconds):.1f}" for average in (median, mean))
        rows.append([method, *times, f"{peak / 1e6:.0f}"])
    print(f"{size} on {args.device}, in {'float32' if args.float32 else 'bfloat16'}\n")
    print(report.table(["", "Median ms", "Mean ms", "Peak MB"], rows))


if __name__ == "__main__":
    main()
