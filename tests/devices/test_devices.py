"""Every optimizer and set on a simulated device, by CUDA's rules and by MPS's. No GPU is used."""

import json
import os
import subprocess
import sys
from functools import cache
from pathlib import Path

import pytest
import torch
from filelock import FileLock
from torch.utils import backend_registration

import torchsosp as sosp
from tests.devices.cases import CASES, CLASSES, SETS
from tests.devices.ready_made import CALLS, MISTAKES
from tests.devices.refusals import REFUSALS
from tests.devices.simulator import NAME
from torchsosp.sets.base import ParameterSet

ROOT = Path(__file__).parents[2]
# Where the CPU turns to float64, MPS has to stay in float32.
TOLERANCES = {"cuda": 1e-9, "mps": 1e-4}


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    """One process for each set of rules, which parallel workers share."""
    if not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"):
        pytest.skip("this torch cannot register a device in Python")
    folder = tmp_path_factory.getbasetemp()
    folder = folder.parent if "PYTEST_XDIST_WORKER" in os.environ else folder

    @cache
    def read(rules):
        path = folder / f"device-{rules}.json"
        with FileLock(path.with_suffix(".lock")):
            if not path.exists():
                command = [sys.executable, "-m", "tests.devices.run", rules, path]
                subprocess.run(command, cwd=ROOT, check=True, timeout=300)
        return json.loads(path.read_text())

    return read


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("rules", TOLERANCES)
def test_a_run_stays_on_the_device_and_equals_the_cpus(report, rules, case):
    expected, found = report(rules)["cpu"][case], report(rules)[NAME][case]
    for run in (expected, found):
        assert "error" not in run, run["error"]
    assert found["numbers"] == pytest.approx(expected["numbers"], abs=TOLERANCES[rules])
    assert found["warnings"] == expected["warnings"]
    assert found["devices"] == [NAME for _ in expected["devices"]]  # a few forms keep no tensor


@pytest.mark.parametrize(
    ("rules", "name"), [(rules, name) for rules in REFUSALS for name in REFUSALS[rules]]
)
def test_the_simulator_refuses(report, rules, name):
    _, words = REFUSALS[rules][name]
    assert words in report(rules)["refusals"][name]


@pytest.mark.parametrize("name", CALLS)
def test_an_ordinary_step_waits_at_most_twice(report, name):
    assert report("cuda")["waits"][name] == CALLS[name].waits


def test_several_constraints_share_their_wait(report):
    assert report("cuda")["together"] == 2


@pytest.mark.parametrize("name", ["recall", "parity"])
def test_a_rate_takes_few_operations(report, name):
    launches = report("cuda")["launches"]
    assert 0 < launches[name] - launches["plain"] < 210


@pytest.mark.parametrize("name", MISTAKES)
def test_bad_data_on_the_device_is_named_and_costs_nothing(report, name):
    found = report("cuda")["mistakes"][name]
    assert MISTAKES[name].words in found["training"]
    assert found["unharmed"]


def test_an_evaluation_on_the_device_checks_its_labels_at_once(report):
    assert "holds 7" in report("cuda")["evaluation"]


@pytest.mark.parametrize(
    ("base", "covered"), [(torch.optim.Optimizer, [*CLASSES, "Constrained"]), (ParameterSet, SETS)]
)
def test_every_public_class_has_a_case(base, covered):
    classes = {name: value for name, value in vars(sosp).items() if isinstance(value, type)}
    public = {name for name, value in classes.items() if issubclass(value, base)}
    assert public and public <= set(covered)
