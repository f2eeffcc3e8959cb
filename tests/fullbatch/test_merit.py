import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar

import torchsosp as sosp
from tests.known import double
from torchsosp.constraints.layout import Layout
from torchsosp.fullbatch.merit import AugmentedLagrangian


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.floats(-3, 3), st.floats(0, 3), st.floats(0.1, 10), st.floats(1e-3, 1))
def test_the_slack_is_minimized_out_and_derivatives_match(value, multiplier, penalty, barrier):
    layout = Layout([sosp.Inequality()], torch.device("cpu"))
    layout.register({0: (1,)})
    merit = AugmentedLagrangian(layout, double([multiplier]), penalty, barrier)

    def with_slack(log_slack):
        residual = value + double(log_slack).exp().item()
        return multiplier * residual + penalty / 2 * residual**2 - barrier * log_slack

    best = minimize_scalar(with_slack, bounds=(-20, 5), options={"xatol": 1e-10})
    below, here, above = (merit.terms(double([value + h])) for h in (-1e-6, 0, 1e-6))
    assert here.value == pytest.approx(best.fun, abs=1e-8)
    assert here.multipliers.item() == pytest.approx((above.value - below.value) / 2e-6, abs=1e-6)
    slope = (above.multipliers - below.multipliers).item() / 2e-6
    assert here.stiffness(double([1])).item() == pytest.approx(slope, abs=1e-6)
