"""Imports point one way, and no file name has two meanings."""

import ast
from collections import Counter
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "torchsosp"
LAYERS = """
problems huggingface tensorboard optim driver checkpoints minibatch papers fullbatch residuals
method unseen certificate autodiff constraints sets feasible statistics linalg errors _state
_private
""".split()  # noqa: SIM905
FILES = [path for path in PACKAGE.rglob("*.py") if path.name != "__init__.py"]


def test_imports_point_down_the_layers():
    upward = []
    for path in set(FILES) - {PACKAGE / "_retired.py"}:
        own = LAYERS.index(path.relative_to(PACKAGE).parts[0].removesuffix(".py"))
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            module = (node.module or "").split(".") if isinstance(node, ast.ImportFrom) else [""]
            if module[0] == "torchsosp" and module[1:] and LAYERS.index(module[1]) < own:
                upward.append((path.name, node.module))
    assert not upward


def test_only_the_engines_tuned_values_share_a_file_name():
    counts = Counter(path.name for path in FILES)
    assert {name: count for name, count in counts.items() if count > 1} == {"tuning.py": 3}
