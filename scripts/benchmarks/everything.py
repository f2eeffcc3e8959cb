"""Run all the benchmarks of the docs, one at a time, which takes several hours.

Started again with the same code, it goes on after the last part that it finished. `--start`
skips the parts before the one that it names.
"""

from __future__ import annotations

import argparse
import hashlib
import subprocess
import sys
import time
from pathlib import Path

import report
import torchsosp
from deep.deep_held_out import HELD_OUT
from deep.deep_methods import ABLATIONS, RATES
from deep.deep_shapes import SHAPES
from kinds.kinds import ABLATIONS as RULE_ABLATIONS

COMMANDS = (
    "programs",
    "cutest",
    "cutest --others",
    "cutest --drawn",
    "curve_fits",
    "hard_physics",
    "residuals",
    "residual_limits",
    "fronts",
    "reproduce --full --seconds 3",
    "physics",
    "paper_speed",
    "feasible",
    "feasible_speed",
    "blocks",
    "certificates",
    "unseen",
    "audits",
    "sequences",
    "scaling",
    "memory",
    "overhead",
    "counts",
    "device",
    "copying",
    "kinds",
    "kinds --constant",
    f"kinds --only {' '.join(RULE_ABLATIONS)}",
    "minibatch",
    "deep",
    f"deep --tasks {' '.join(SHAPES)} --only short bfloat16",
    f"deep --tasks {' '.join(HELD_OUT)}",
    f"deep --seeds 1 --only no-scheduler {' '.join([*RATES, *ABLATIONS])}",
    "deep --tasks TwoDomains --budget 20 --seeds 1 --only scpd no-scheduler",
    "constrained",
    "constrained --sparse",
    "plots",
    "loop",
)
SCRIPTS = Path(__file__).parent


def fingerprint() -> str:
    """Of the package, the benchmarks and the machine."""
    digest = hashlib.sha256(report.machine().encode())
    for folder in (Path(torchsosp.__file__).parent, SCRIPTS):
        for path in sorted(folder.rglob("*.py")):
            digest.update(path.read_bytes())
    return digest.hexdigest()[:12]


def section(command: str) -> str:
    name, *options = command.split()
    began = time.monotonic()
    folder = next(SCRIPTS.glob(f"*/{name}.py")).parent.name
    arguments = [sys.executable, "-m", f"{folder}.{name}", *options]
    tables = subprocess.run(arguments, stdout=subprocess.PIPE, check=True).stdout.decode()
    return f"## {command} ({(time.monotonic() - began) / 60:.0f} min)\n\n{tables}\n"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--start", choices=COMMANDS, default=COMMANDS[0], metavar="PART")
    first = COMMANDS.index(parser.parse_args().start)
    code = fingerprint()
    saved, tables = (report.RESULTS / f"everything-{code}.{kind}" for kind in ("json", "md"))
    for command in COMMANDS[first:]:
        if command not in report.load(saved):
            print(f"Running {command}", file=sys.stderr, flush=True)
            report.merge(saved, command, section(command))
        tables.write_text("".join(report.load(saved).values()), encoding="utf-8")
    print(f"The tables are in {tables}.")


if __name__ == "__main__":
    main()
