"""Reproduce the papers' experiments, and write their tables and plots."""

from __future__ import annotations

import argparse
from pathlib import Path

import report
from papers import paper_cubic, paper_semidefinite, paper_sparsa, paper_tables
from problems.tables import TABLES

# Each takes `full` and the output folder, writes its plots there and returns Markdown.
SECTIONS = {
    "sparsa": paper_sparsa.section,
    "cubic-quadratic": paper_cubic.quadratic_section,
    "cubic-neyman-pearson": paper_cubic.neyman_pearson_section,
    "semidefinite": paper_semidefinite.section,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--full", action="store_true", help="all rows, not only the smallest")
    parser.add_argument("--only", nargs="+", choices=[*TABLES, *SECTIONS])
    parser.add_argument("--forms", nargs="*", choices=paper_tables.FORMS, help="none: only print")
    parser.add_argument("--seconds", type=float, help="CPU time for a row's seeds (15, quick: 3)")
    parser.add_argument("--results", type=Path, default=report.RESULTS)
    args = parser.parse_args()
    folder = args.results / ("reproduction" if args.full else "reproduction-quick")
    folder.mkdir(parents=True, exist_ok=True)
    forms = list(paper_tables.FORMS) if args.forms is None else args.forms
    seconds = args.seconds or (15 if args.full else 3)
    for name in args.only or [*TABLES, *SECTIONS]:
        if name in TABLES:
            paper_tables.run(name, forms, None if args.full else 1, seconds, folder)
            text = paper_tables.summary(name, folder)
        else:
            text = SECTIONS[name](args.full, folder)
        (folder / f"{name}.md").write_text(text + "\n", encoding="utf-8")
        print(text, end="\n\n", flush=True)
    print(f"Tables and plots are in {folder}.")


if __name__ == "__main__":
    main()
