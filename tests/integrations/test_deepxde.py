"""The docs' recipe for DeepXDE runs in a process of its own, as DeepXDE sets torch's defaults."""

import importlib.util
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

PAGE = Path(__file__).resolve().parents[2] / "docs/residuals.md"
AFTERWARDS = """
import json

x = line.uniform_points(101)
error = abs(model.predict(x) - torch.tensor(torch.pi * x).sin().numpy()).max()
default = sosp.SCPD(net.parameters())
model.compile(default)
model.train(iterations=3)
print(json.dumps([error, list(optimizer.stats), list(default.stats)]))
"""


@pytest.mark.skipif(not importlib.util.find_spec("deepxde"), reason="DeepXDE is not installed")
def test_the_recipe_gets_gauss_newton_steps_and_the_default_loss_does_not(tmp_path):
    section = PAGE.read_text(encoding="utf-8").partition("\n## DeepXDE\n")[2]
    script = tmp_path / "recipe.py"
    script.write_text(re.search(r"```py\n(.*?)```", section, re.DOTALL)[1] + AFTERWARDS, "utf-8")
    environment = os.environ | {"DDE_BACKEND": "pytorch"}
    done = subprocess.run([sys.executable, script], env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    error, with_recipe, with_default = json.loads(done.stdout.splitlines()[-1])
    assert error < 1e-4
    assert "damping" in with_recipe
    assert "loss" in with_default and "damping" not in with_default
