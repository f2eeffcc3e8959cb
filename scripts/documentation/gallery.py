"""Rerun examples, and put their pictures and printed results into docs/gallery.md.

Only what stands between `<!-- NAME -->` and the next `<!-- end -->` is rewritten.
"""

import argparse
import re
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image

ROOT = Path(__file__).resolve().parents[2]
PAGE, PICTURES = ROOT / "docs/gallery.md", ROOT / "docs/images/gallery"
EXAMPLES = {path.stem: path for path in sorted(ROOT.glob("examples/*.py"))}
# These frameworks print their own progress, so the result is only the last lines.
LAST_LINES = {"lightning_training": 1, "trainer_lora": 2, "trl_kl_bound": 6}
PRETRAINED = {"finetune_drift", "finetune_transformer", "trainer_lora", "trl_kl_bound"}
# Directions to the files that a run leaves behind, which mean nothing on the page.
DIRECTIONS = re.compile(r"\s*(The plot is in \S+|To see the curves.*)", re.DOTALL)


def slot(name):
    return re.compile(rf"(?<=<!-- {name} -->\n).*?(?=<!-- end -->)", re.DOTALL)


def cpu_seconds():
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def run(name, options):
    """Run an example in an empty folder, keep its picture, and return its printed result."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, EXAMPLES[name], *options]
        done = subprocess.run(command, cwd=folder, capture_output=True, encoding="utf-8")
        if done.returncode:
            sys.exit(f"{done.stderr}\n{name} failed.")
        saved = Path(folder, f"{name}.png")
        if not saved.exists():
            sys.exit(f"{name} must save {saved.name} in its working folder.")
        with Image.open(saved) as picture:  # a palette makes the file about a third of the size
            picture.convert("RGB").quantize().save(PICTURES / saved.name, optimize=True)
    lines = DIRECTIONS.sub("", done.stdout).strip().splitlines()
    return "\n".join(line.rstrip() for line in lines[-LAST_LINES.get(name, len(lines)) :])


def entry(name, quick):
    options, start = ["--quick"] if quick else [], cpu_seconds()
    printed = run(name, options)
    note = f"[{name}.py](../examples/{name}.py) took {cpu_seconds() - start:.0f} CPU seconds"
    if quick:
        change = (
            "puts a tiny random model in place of the pretrained one"
            if name in PRETRAINED
            else "makes the run smaller"
        )
        note += f" **with `--quick`**, which {change}"
    picture = f"![The plot that {name}.py saves](images/gallery/{name}.png)"
    return f"\n{picture}\n\n{note}. It printed:\n\n```text\n{printed}\n```\n\n"


def main():
    parser = argparse.ArgumentParser(prog="scripts/gallery", description=__doc__)
    parser.add_argument("examples", nargs="*", help="names such as saddle (default: all)")
    parser.add_argument("--quick", action="store_true", help="pass --quick to each example")
    arguments = parser.parse_args()
    names = [Path(given).stem for given in arguments.examples] or list(EXAMPLES)
    for name in names:
        if name not in EXAMPLES:
            parser.error(f"there is no example {name!r}. Choose from: {', '.join(EXAMPLES)}")
        if not slot(name).search(PAGE.read_text(encoding="utf-8")):
            parser.error(f"add the lines <!-- {name} --> and <!-- end --> to docs/gallery.md")
    PICTURES.mkdir(parents=True, exist_ok=True)
    for name in names:
        print(f"Running {name}", flush=True)
        new = entry(name, arguments.quick)
        before, after = slot(name).split(PAGE.read_text(encoding="utf-8"), maxsplit=1)
        PAGE.write_text(before + new + after, encoding="utf-8")


if __name__ == "__main__":
    main()
