"""Released pickles of the ready-made constraints, and the runs that format 3 added."""

import io
import pickle

import pytest
import torch

import torchsosp as sosp
from tests.checkpoints.test_released_pickles import assert_carried_over, read, resumed
from tests.optim.released import FITS, RELEASED, Fit, called, ready_made
from tests.optimizers import assert_identical

CASES = [(version, name) for version in RELEASED[1:] for name in ready_made(version)]


@pytest.mark.parametrize(("version", "name"), CASES)
def test_a_ready_made_constraint_acts_as_a_new_one_does(version, name):
    def outcome(x, constraint, rest):
        def closure():
            called(name, x, constraint, rest)
            return (x - 1).square().sum()

        rows = [row[1:] for row in sosp.audit([closure], [constraint]).rows] if audited else []
        optimizer = sosp.SCPD([x], [constraint])
        for step in range(4):
            if step == 2 and getattr(constraint, "at_most", None) is not None:
                constraint.at_most = 0.75
            optimizer.step(closure)
        return [rows, x, optimizer.multipliers, optimizer.stats]

    saved, audited = read(version, "ready-made"), name != "subclass"  # that needs many chunks
    old, new = pickle.loads(saved["pickle"])[name], ready_made(version)[name]
    assert type(old[1]) is type(new[1])
    # Format 2 had another smooth step in its rates.
    if version > 2 or not isinstance(old[1], sosp.RateBound | sosp.GroupParity):
        torch.testing.assert_close(called(name, *old), saved["values"][name])
    assert_identical(outcome(*old), outcome(*new))


@pytest.mark.parametrize("version", RELEASED[2:])
@pytest.mark.parametrize("case", FITS)
def test_a_fit_goes_on_without_a_jump(version, case):
    @torch.no_grad()
    def loss():
        return fit.loss(torch.arange(128)).item()

    fit, twin = (resumed(version, case, kind, "fits") for kind in ("pickle", "state"))
    for one in (fit, twin):
        assert one.optimizer.stats["step"] == 150
        assert_carried_over(one.optimizer, read(version)["fits"][case]["multipliers"])
    before = loss()
    assert fit.optimizer.multipliers["bound"].any()
    # Without its bound each loss would fall to 0.1, and without training be above 1.
    for _ in range(30):
        fit.run(1)
        # The saved Krylov run's multiplier is five times too large, so its loss rises at first.
        assert loss() == pytest.approx(before, rel=0.5 if case == "krylov" else 0.25)
    assert_identical(twin.run(30).model.state_dict(), fit.model.state_dict())


def test_format_3_leaves_the_bounds_and_is_refused_around_another_optimizer():
    fit = Fit("rates")
    fit.bound.at_most = 0.4
    fit.optimizer.load_state_dict(saved_state("rates"))
    assert fit.bound.at_most == 0.4
    other = sosp.Constrained(torch.optim.SGD(fit.model.parameters()), [Fit("Constrained").bound])
    with pytest.raises(ValueError, match="inner optimizer's options.*betas.*momentum"):
        other.load_state_dict(saved_state("Constrained"))


def saved_state(case):
    return torch.load(io.BytesIO(read(3)["fits"][case]["state"]), weights_only=True)["optimizer"]
