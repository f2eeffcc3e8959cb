"""What a release pickled or saved in mid-run keeps loading, and training goes on from it."""

import io
import pickle
import subprocess
import sys
from functools import cache
from pathlib import Path

import pytest
import torch

import torchsosp as sosp
from tests.optim import released
from tests.optim.released import NETWORKS, OPTIONS, RELEASED, STAGES, Fit, Network, Small
from tests.optimizers import assert_identical

pytestmark = pytest.mark.parametrize("version", RELEASED)
read = cache(released.read)


def assert_carried_over(optimizer, multipliers):
    assert list(optimizer.multipliers) == list(multipliers)
    torch.testing.assert_close(optimizer.multipliers, multipliers)


def record(optimizer):
    return optimizer.state_dict()["state"]["torchsosp"]


@pytest.mark.parametrize("stage", STAGES)
@pytest.mark.parametrize("form", OPTIONS)
def test_a_pickled_optimizer_keeps_its_state_and_settings(version, form, stage):
    case, (steps, constrained) = read(version)["small"][form, stage], STAGES[stage]
    small = pickle.loads(case["pickle"])
    optimizer = small.optimizer
    assert type(optimizer) is getattr(sosp, form.partition(".")[0])
    assert small.scheduler.optimizer is optimizer
    assert optimizer.param_groups[0]["params"][0] is small.x
    assert optimizer.param_groups[0]["lr"] == pytest.approx(0.9 * 0.99**steps)
    assert optimizer.param_groups[0].get("weight_decay") in (OPTIONS[form].get("weight_decay"), 0)
    assert (record(optimizer)["tol"], record(optimizer)["problem"]["seed"]) == (1e-5, 7)
    assert_identical(optimizer.stats, case["stats"])
    assert_carried_over(optimizer, case["multipliers"])

    # Options are not in a state_dict: only with the same ones does a twin take the same steps.
    twin = Small(form, constrained)
    twin.load_state_dict(small.state_dict())
    twin.optimizer.load_state_dict(optimizer.state_dict())
    assert torch.equal(small.run(2).x, twin.run(2).x)
    assert optimizer.stats["step"] == steps + 2
    # These algorithms do not change. Format 1 ran Wang's without Condition A or (3.21).
    if form.endswith(".paper") and "CPD" not in form:
        atol = 1e-4 if form == "SOABM.paper" else 1e-5  # both formats solved its (38) roughly
        torch.testing.assert_close(small.x.detach(), case["later"], atol=atol, rtol=1e-5)


def test_a_subclass_keeps_its_attributes(version):
    optimizer = pickle.loads(read(version)["subclass"]).run(1).optimizer
    assert type(optimizer) is released.Counting and optimizer.stats["step"] == 5
    assert (optimizer.groups_added, optimizer._note) == (1, "mine")


def test_a_cycle_loads_from_any_of_its_members(version):
    cases = read(version)
    expected = pickle.loads(cases["small"]["SCPD", "stepped"]["pickle"]).run(2).x
    small = pickle.loads(cases["from a constraint"]).fn
    assert torch.equal(small.run(2).x, expected)
    optimizer = pickle.loads(cases["from the optimizer"])
    assert_carried_over(optimizer, cases["small"]["SCPD", "stepped"]["multipliers"])


def test_parameters_frozen_since_the_last_step_stay_so_and_lose_nothing(version):
    expected = pickle.loads(read(version)["small"]["SCPD", "stepped"]["pickle"]).run(2).x
    small = pickle.loads(read(version)["frozen"])
    assert small.optimizer.stats["step"] == 4 and not small.x.requires_grad
    small.x.requires_grad_()
    assert torch.equal(small.run(2).x, expected)


def test_an_optimizer_pickled_after_solve_goes_on(version):
    small = pickle.loads(read(version)["solved"])
    steps = small.optimizer.stats["step"]
    assert small.run(1).optimizer.stats["step"] == steps + 1 > 5


def test_constraints_and_sets_act_as_new_ones_do(version):
    def solution(x, restriction):
        target = torch.tensor([[2.0, -1.0], [-1.0, 3.0]])
        sosp.ICPD([x], [restriction]).solve(lambda: (x - target).square().sum(), max_steps=5)
        return x

    loaded = pickle.loads(read(version)["restrictions"])
    for old, new in zip(loaded, released.restrictions(), strict=True):
        assert type(old[1]) is type(new[1])
        torch.testing.assert_close(solution(*old), solution(*new))


def resumed(version, case, kind, group="networks"):
    content = io.BytesIO(read(version)[group][case][kind])
    if kind == "pickle":
        return torch.load(content, weights_only=False)
    network = Network(case, version) if group == "networks" else Fit(case)
    saved = torch.load(content, weights_only=True)
    network.model.load_state_dict(saved["model"])
    network.optimizer.load_state_dict(saved["optimizer"])
    network.steps = 150
    return network


def lagrangian(network):
    """The loss alone rises as the bound is met. λ = 2 (E|x| - 0.5) at the solution."""
    outputs = network.model(released.normal(4096, 2, seed=0).to(network.dtype))
    return (network.loss(0, 4096) + 0.6 * (outputs.float().mean() - 0.5)).item()


@pytest.mark.parametrize("case", NETWORKS)
def test_training_goes_on_without_a_jump(version, case):
    network, twin = (resumed(version, case, kind) for kind in ("pickle", "state"))
    for optimizer in (network.optimizer, twin.optimizer):
        assert optimizer.stats["step"] == 150
        assert_carried_over(optimizer, read(version)["networks"][case]["multipliers"])
        for option, default in {"lr": 1.0, "weight_decay": 0.0}.items():
            assert optimizer.param_groups[0][option] == NETWORKS[case].get(option, default)
    before = lagrangian(network)
    losses = torch.tensor([lagrangian(network.run(1)) for _ in range(40)])
    # An untrained network has over 10 times this loss. The margins are for the batches' noise.
    assert losses.max() < 1.6 * before and losses.mean() < 1.15 * before
    assert network.optimizer.stats["step"] == 190
    assert network.optimizer.stats["violation/unit"] < 0.05
    assert_identical(twin.run(40).model.state_dict(), network.model.state_dict())


WITHOUT_INTERNALS = """
import pickle, sys
small = pickle.load(sys.stdin.buffer)  # the first import of torchsosp
assert small.run(1).optimizer.stats["step"] == 5

from tests.optim import released
from torchsosp import _retired
sys.meta_path.insert(0, _retired._Importer())
for name in _retired._NAMES.keys() | _retired._PACKAGES - {"torchsosp"}:
    sys.modules.pop(name, None)
for case in released.read(sys.argv[1])["small"].values():
    small = pickle.loads(case["pickle"]).run(1)
    assert small.optimizer.stats["step"] == case["stats"].get("step", 0) + 1
"""


def test_pickles_load_in_a_fresh_process_and_once_every_module_has_moved(version):
    subprocess.run(
        [sys.executable, "-W", "ignore", "-c", WITHOUT_INTERNALS, str(version)],
        input=read(version)["small"]["SCPD.kronecker", "stepped"]["pickle"],
        cwd=Path(__file__).parents[2],
        check=True,
    )
