"""The multipliers' rule alone, without any weights."""

import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchsosp as sosp
from tests.known import normal
from torchsosp.autodiff.recording import Readings
from torchsosp.constraints.layout import Layout
from torchsosp.minibatch.clock import Clock
from torchsosp.minibatch.dual import rule
from torchsosp.minibatch.dual.controller import Controller
from torchsosp.minibatch.probe.units import Units
from torchsosp.minibatch.tuning import TUNING

quick = settings(max_examples=15, deadline=None, derandomize=True)


class Loop:
    """One constraint with a given unit."""

    def __init__(self, unit, constraint=None, shape=(1,)):
        self.layout = Layout([constraint or sosp.Inequality()], torch.device("cpu"))
        self.layout.register({0: shape})
        self.ones, controller = torch.ones(shape).double().flatten(), Controller(normal(0), TUNING)
        controller.follow(self.layout)
        self.state, self.multipliers = controller.dual, 0 * self.ones
        self.units = Units(unit * self.ones, self.ones, self.ones.bool())

    def step(self, value, clock=Clock()):  # noqa: B008
        """Returns y."""
        given = self.layout, self.state, self.multipliers
        readings = Readings(value * self.ones, None, self.ones)
        applied = rule.applied(*given, self.units, readings)
        known = rule.Known(self.units, lost=~self.units.known)
        self.state, self.multipliers = rule.update(*given, known, readings, clock, TUNING)
        return applied


def test_two_steps_by_hand():
    loop = Loop(unit=2.0)
    # The first value is the scale, so ρ = 2 / 4 and y = 4 ρ. With no mean yet, the gain is 0.025.
    assert loop.step(4.0).item() == pytest.approx(2.0)
    assert loop.multipliers.item() == pytest.approx(0.025 * 0.5 * 4)
    assert (loop.state.mean.item(), loop.state.scale.item()) == (4.0, 4.0)

    # y has the last value. The mean equals the scale, so the gain is 0.025 + 0.1.
    assert loop.step(1.0).item() == pytest.approx(0.05 + 0.5 * 4)
    assert loop.multipliers.item() == pytest.approx(0.05 + 0.125 * 0.5 * 1)
    # The squared scale goes halfway to max(1², 4 (4 - 4)).
    assert loop.state.mean.item() == pytest.approx(2.5)
    assert loop.state.scale.item() == pytest.approx(math.sqrt((16 + 1) / 2))


def test_an_update_changes_none_of_its_arguments():
    loop = Loop(unit=2.0)
    for value in normal(5):
        held = [*loop.state, loop.multipliers, *loop.units]
        before = [tensor.clone() for tensor in held]
        loop.step(value)
        assert all(map(torch.equal, held, before))


def path(value):
    """λ in units after each of 450 steps."""
    loop = Loop(unit=2.0)
    return [(loop.step(value(step)), loop.multipliers.item() / 2)[1] for step in range(451)]


@pytest.mark.parametrize("value", [lambda step: 1 / (150 + step), lambda _: 1.0])
def test_the_ceiling_rises_as_dual_ascent_would_if_the_violation_falls_or_repeats(value):
    found = path(value)
    assert found[10] == pytest.approx(1, rel=0.02)
    assert found[450] / found[150] == pytest.approx(2, rel=0.02)


def test_a_rising_violation_lifts_the_ceiling_until_the_loss_has_no_say():
    found = path(lambda step: 1.0 + step)
    assert 100 < found[100] < 200 and found[450] / found[150] == pytest.approx(2, rel=0.02)


@pytest.mark.parametrize("unit", [1.0, 20.0])
def test_it_finds_the_root_and_ignores_the_batchs_own_noise(unit):
    """The value follows 3 - y with some inertia, so y should settle at 3."""
    loop, value, rows = Loop(unit), 3.0, []
    for noise in 0.5 * normal(1500):
        applied = loop.step(value + noise).item()
        value += 0.02 * (3 - applied - value)
        rows.append([applied, noise])
    late = torch.tensor(rows[700:]).T
    assert late[0].mean() == pytest.approx(3, abs=0.3)
    assert late.corrcoef()[0, 1].abs() < 0.1


@quick
@given(st.integers(0, 999), st.integers(-30, 30), st.integers(-30, 30))
def test_the_units_of_the_loss_and_the_value_only_scale_it(seed, of_loss, of_value):
    factor = 2.0 ** (of_loss - of_value)
    plain, scaled = Loop(1.0), Loop(factor)
    for value in normal(30, seed=seed) + 0.3:
        torch.testing.assert_close(scaled.step(value * 2.0**of_value) / factor, plain.step(value))


@quick
@given(st.integers(0, 999))
def test_a_matrix_multiplier_stays_semidefinite(seed):
    loop = Loop(1.0, sosp.Semidefinite(), (3, 3))
    for matrix in normal(20, 3, 3, seed=seed):
        for found in (loop.step((matrix + matrix.T).flatten()), loop.multipliers):
            assert torch.linalg.eigvalsh(found.view(3, 3)).min() > -1e-12


@pytest.mark.parametrize("spike", [1e6, -1e6, 1e200])
def test_one_corrupt_value_is_soon_forgotten(spike):
    loop, value = Loop(1.0), 3.0
    for step, noise in enumerate(0.2 * normal(700)):
        value += 0.05 * (3 - loop.step(spike if step == 300 else value + noise).item() - value)
    assert loop.multipliers.item() == pytest.approx(3, abs=0.5) and abs(value) < 0.15


def test_it_holds_still_once_lr_is_zero():
    loop = Loop(1.0)
    loop.step(1.0), loop.step(1.0)
    before = loop.multipliers
    loop.step(1.0, Clock().at(1.0).at(0.0))
    assert torch.equal(loop.multipliers, before)
