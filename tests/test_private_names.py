"""A torch that lacks one of the private names costs only that name's feature."""

import importlib
import re
import subprocess
import sys
import warnings
from pathlib import Path

import pytest
import torch
from torch import nn

import torchsosp as sosp
from torchsosp import _private

PACKAGE = Path(sosp.__file__).parent
OF_MODULES = [one for one in _private.NAMES if one.module]


def train():
    """Through attention, a buffer and residuals, by a closure and in the loop."""
    torch.manual_seed(0)
    model, x = nn.Sequential(nn.Linear(2, 4), nn.BatchNorm1d(4), nn.Linear(4, 4)), torch.randn(6, 2)
    bound = sosp.Inequality()
    optimizer, before = sosp.SCPD(model.parameters(), [bound]), model[0].weight.clone()

    def loss():
        outputs = model(x)[None, None]
        bound(outputs.mean())
        return sosp.mean_square(nn.functional.scaled_dot_product_attention(*[outputs] * 3) - 1)

    optimizer.constrain(loss()).backward()
    optimizer.step(), optimizer.zero_grad(), optimizer.step(loss)
    assert not torch.equal(model[0].weight, before)


@pytest.mark.parametrize("private", _private.NAMES, ids=lambda one: one.name)
def test_training_goes_on_without_it_and_its_use_says_what_is_lost(private, monkeypatch):
    """Torch needs most of them itself, so we look for another name instead."""
    monkeypatch.setattr(private, "name", gone := f"{private.name}_gone")
    monkeypatch.setattr(private, "reported", False)
    message = f"relies on .*{gone}.* So {re.escape(private.cost)}"
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        train()
        assert private.get(object()) is None
    assert sum(bool(re.search(message, str(one.message))) for one in caught) == 1
    with pytest.raises(RuntimeError, match=message):
        private.require(object())


def test_the_import_works_without_any_of_them():
    own = [(one.module, one.name) for one in OF_MODULES if one.module.startswith("torch")]
    code = f"""
import sys, torch, torch._dynamo
for module, name in {own}:
    if module in sys.modules:
        delattr(sys.modules[module], name)
import torchsosp"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 0 and "relies on torch._disable_dynamo" in done.stderr, done.stderr


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_this_torch_has_those_of_its_modules():
    for one in OF_MODULES:
        if one.module.startswith("torch"):
            assert hasattr(importlib.import_module(one.module), one.name)


def test_no_other_file_uses_one():
    known = "|".join(one.name for one in _private.NAMES if re.match("_[a-z]", one.name))
    pattern = re.compile(rf"torch(\.\w+)*\._[A-Za-z]|(?<!self)\.({known})\b|currentframe")
    files = (path for path in PACKAGE.rglob("*.py") if path.name != "_private.py")
    assert not [path.name for path in files if pattern.search(path.read_text(encoding="utf-8"))]
