"""Batches that miss the few points that matter most."""

import pytest
import torch

import torchsosp as sosp
from tests.known import normal, variable
from torchsosp.residuals.coverage import Coverage


def dampings(traces, misfit):
    """In the trace's units, when each step halves the damping."""
    coverage, damping, found = Coverage(), 1e-3, []
    for step, trace in enumerate(traces):
        damping = coverage.steadied(damping / 2, trace, misfit(step) / trace)
        found.append(damping * trace)
    return found, coverage


def test_even_batches_leave_the_damping_alone():
    found, coverage = dampings([1.0, 1.2] * 150, lambda _: 1e-8)
    assert found[-2] == 1e-3 / 2**299 and not coverage.contradicted


def test_uneven_batches_share_one_damping_that_forgets_an_outlier():
    found, coverage = dampings([1.0, 1.0, 30.0] * 100, lambda step: 1.0 if step == 99 else 1e-8)
    assert found[-3:] == pytest.approx([1e-7] * 3, rel=0.01)
    assert coverage.contradicted


def test_uneven_batches_do_not_contradict_a_fit_that_improves():
    assert not dampings([1.0, 1.0, 30.0] * 100, lambda step: 1e-8 * 0.98**step)[1].contradicted


def test_points_that_keep_contradicting_the_fit_get_one_warning(monkeypatch):
    monkeypatch.setattr("torchsosp.residuals.coverage._PATIENCE", 20)
    x = variable([1.0] * 6)
    optimizer = sosp.SCPD([x], subsolver="gauss-newton")
    with pytest.warns(UserWarning, match="keep contradicting") as caught:
        for step in range(90):
            rows = normal(4, 7, seed=step)
            rows[0] *= 1 if step % 3 else 20
            optimizer.step(lambda r=rows: sosp.mean_square(r[:, 1:] @ (x - 1) - r[:, 0] / 1e3))
    assert len(caught) == 1
    torch.testing.assert_close(x.detach(), torch.ones(6).double(), atol=0.01, rtol=0)
