"""Checkpoints of every released format keep loading. Run this module to write a new format's."""

from pathlib import Path

import pytest
import torch

import torchsosp as sosp
from tests.known import normal, variable
from tests.optim.released import RELEASED

FOLDER = Path(__file__).parents[1] / "checkpoints" / "saved"
CLASSES = "SCPD ICPD StochasticBarrierAL BarrierAL NewtonCG NewtonCGAL FOABM SOABM NCPDIPM"
FORMS = [name + form for name in CLASSES.split() for form in ("", ".paper", ".cg")]
FORMS = [f for f in FORMS if f not in ("SCPD.cg", "FOABM.cg") and "BarrierAL." not in f[10:]]


def started(form):
    name, _, variant = form.partition(".")
    x, build = variable(normal(2, 3).abs() / 4 + 0.1), getattr(sosp, name)
    constraints = [] if name.startswith("NewtonCG") else [sosp.NonNegative(x)]
    if name not in ("NewtonCG", "FOABM", "SOABM"):
        constraints.append(sosp.Inequality(lambda: x.square().sum(1) - 2, name="rows"))
    options = {"dense_limit": 0} if variant == "cg" else {}
    optimizer = (build.paper if variant == "paper" else build)([x], constraints, **options)
    return x, optimizer, lambda: (x @ x.T - 3).square().sum() + x.sin().sum()


@pytest.mark.parametrize("version", [*RELEASED, "current"])
@pytest.mark.parametrize("form", FORMS)
def test_a_released_checkpoint_loads_whole(form, version):
    if version == "current":
        saved = saved_after_five_steps(form)
    else:
        saved = torch.load(FOLDER / f"format-{version}.pt", weights_only=True)[form]
    x, optimizer, closure = started(form)
    x.data.copy_(saved["x"])
    optimizer.load_state_dict(saved["optimizer"])
    torch.testing.assert_close(optimizer.multipliers, saved["multipliers"])
    assert optimizer.step(closure).item() == pytest.approx(saved["loss"])
    assert optimizer.stats["step"] == 6


def saved_after_five_steps(form):
    x, optimizer, closure = started(form)
    for _ in range(5):
        optimizer.step(closure)
    state = {"optimizer": optimizer.state_dict(), "multipliers": optimizer.multipliers}
    return {**state, "x": x.detach(), "loss": closure().item()}


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    checkpoints = {form: saved_after_five_steps(form) for form in FORMS}
    version = checkpoints["SCPD"]["optimizer"]["state"]["torchsosp"]["format_version"]
    with (FOLDER / f"format-{version}.pt").open("xb") as file:  # never overwrite a release's
        torch.save(checkpoints, file)
