"""Run all the benchmarks in turn, in about six hours, and collect their tables."""

from __future__ import annotations

import argparse
import subprocess
import sys
from pathlib import Path

import report

COMMANDS = (
    "deep",
    "deep --tasks Bottleneck Tether",
    "loop",
    "minibatch",
    "unseen",
    "programs",
    "physics",
    "hard_physics",
    "plots",
    "paper_speed",
    "reproduce --full",
    "cutest",
    "cutest --others",
    "certificates",
    "blocks",
    "scaling",
    "memory",
)

if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    report.RESULTS.mkdir(exist_ok=True)
    with (report.RESULTS / "everything.md").open("w", encoding="utf-8") as tables:
        for command in COMMANDS:
            name, *options = command.split()
            print(f"\n## {command}\n", file=tables, flush=True)
            script = Path(__file__).with_name(f"{name}.py")
            subprocess.run([sys.executable, script, *options], stdout=tables, check=True)
    print(f"The tables are in {tables.name}.")
