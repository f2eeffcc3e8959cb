"""Who runs without TF32, and that the user's switches are as they were afterwards."""

from contextlib import suppress
from functools import partial

import pytest
import torch
from torch import backends, nn
from torch.utils._python_dispatch import TorchDispatchMode

import torchsosp as sosp
from torchsosp.autodiff.switches import FULL_ACCURACY

pytestmark = pytest.mark.filterwarnings("error::UserWarning:torchsosp")
PARENTS, KERNELS = [], []
if hasattr(backends, "fp32_precision"):
    PARENTS = [backends, backends.cudnn]
    KERNELS = [backends.cuda.matmul, backends.cudnn.conv, backends.cudnn.rnn]
    KERNELS += [backends.mkldnn.matmul, backends.mkldnn.conv, backends.mkldnn.rnn]


def newer(switch, precision):
    return lambda: setattr((PARENTS + KERNELS)[switch], "fp32_precision", precision)


OLDER = {
    "high": [partial(torch.set_float32_matmul_precision, "high")],
    "medium": [partial(torch.set_float32_matmul_precision, "medium")],
    "matmul": [partial(setattr, backends.cuda.matmul, "allow_tf32", True)],
    "no cudnn": [partial(setattr, backends.cudnn, "allow_tf32", False)],
}
NEWER = {
    "all": [newer(0, "tf32")],
    "all of cuda": [newer(1, "tf32")],
    "one kernel": [newer(2, "tf32")],
    "all but one": [newer(0, "tf32"), newer(3, "ieee")],
    "the same twice": [newer(0, "tf32"), newer(2, "tf32")],
    "both kinds": [*OLDER["medium"], newer(2, "ieee"), *OLDER["no cudnn"], newer(4, "tf32")],
}
SETTINGS = {"default": [], **OLDER, **(NEWER if KERNELS else {})}


@pytest.fixture(autouse=True)
def default_switches():
    yield
    torch.set_float32_matmul_precision("highest")
    for switch in PARENTS + KERNELS:
        switch.fp32_precision = "none"
    backends.cudnn.allow_tf32 = True


def older_readings():
    found = []
    for read in (
        torch.get_float32_matmul_precision,
        lambda: backends.cuda.matmul.allow_tf32,
        lambda: backends.cudnn.allow_tf32,
    ):
        found.append("mixed")
        with suppress(RuntimeError):
            found[-1] = read()
    return found


def readings():
    """Also as they would be after a change of the topmost switch."""
    found = [older_readings(), [switch.fp32_precision for switch in PARENTS + KERNELS]]
    if KERNELS:
        before, backends.fp32_precision = backends.fp32_precision, "ieee"
        found.append([one.fp32_precision for one in (PARENTS[1], KERNELS[0], *KERNELS[3:])])
        backends.fp32_precision = before
    return found


def is_off():
    exact = all(kernel.fp32_precision == "ieee" for kernel in KERNELS)
    return exact and older_readings() == ["highest", False, False]


@pytest.mark.parametrize("name", SETTINGS)
def test_every_switch_is_off_and_comes_back_after_an_exception(name):
    for change in SETTINGS[name]:
        change()
    before = readings()
    with pytest.raises(KeyError), FULL_ACCURACY.held():
        assert is_off()
        raise KeyError
    assert readings() == before


class Products(TorchDispatchMode):
    """Notes for each matrix product whether TF32 was off."""

    def __init__(self):
        super().__init__()
        self.exact = set()

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        if operation.overloadpacket in (
            torch.ops.aten.mm,
            torch.ops.aten.addmm,
            torch.ops.aten.bmm,
        ):
            self.exact.add(is_off())
        return operation(*args, **(kwargs or {}))


class Fit:
    def __init__(self, build=sosp.SCPD):
        torch.manual_seed(0)
        torch.set_float32_matmul_precision("high")
        self.model, (self.x, self.other) = nn.Linear(2, 2), torch.randn(2, 100, 2)
        self.cap = sosp.EverySample(at_most=0.2, exceptions=0.2)
        self.optimizer = build(self.model.parameters(), [self.cap])

    def loss(self, x=None, mean_square=lambda errors: errors.square().mean()):
        outputs = self.model(self.x if x is None else x)
        self.cap(outputs)
        return mean_square(outputs - 1)

    def residuals(self):
        return self.loss(mean_square=sosp.mean_square)

    def loop(self):
        self.optimizer.constrain(self.residuals()).backward()
        self.optimizer.step()


CALLS = {
    "solve": lambda fit: fit.optimizer.solve(fit.loss, 2, progress=False),
    "certify": lambda fit: sosp.certify(fit.model.parameters(), fit.loss, [fit.cap]),
    "restore_feasibility": lambda fit: fit.optimizer.restore_feasibility(fit.loss, 0.1),
    "audit": lambda fit: sosp.audit([fit.loss], [fit.cap]),
    "calibrate": lambda fit: fit.optimizer.calibrate([fit.loss], [partial(fit.loss, fit.other)]),
}


def precisions(call):
    with Products() as products:
        call()
    assert torch.get_float32_matmul_precision() == "high"
    return products.exact


@pytest.mark.parametrize("name", CALLS)
def test_these_calls_run_without_it(name):
    assert precisions(partial(CALLS[name], Fit())) == {True}


def test_a_step_on_a_fixed_closure_runs_without_it():
    fit = Fit(sosp.ICPD)
    assert precisions(lambda: fit.optimizer.step(fit.loss)) == {True}


def test_gauss_newton_steps_run_without_it_and_other_steps_keep_it():
    fit = Fit(partial(sosp.SCPD, subsolver="gauss-newton"))
    fit.cap.at_most = 100.0  # or the multiplier's unit is measured, for which TF32 will do
    step = partial(fit.optimizer.step, fit.residuals)
    assert precisions(step) == {False, True}  # only the first call shows that there are residuals
    assert precisions(step) == {True} and "damping" in fit.optimizer.stats
    fit = Fit()
    with pytest.warns(UserWarning, match=r"need step\(closure\)"):
        assert precisions(lambda: fit.optimizer.step(fit.loss)) == precisions(fit.loop) == {False}


def test_the_first_step_does_not_start_from_rounded_residuals():
    def weights(error):
        fit = Fit(partial(sosp.SCPD, subsolver="gauss-newton"))
        fit.model.register_forward_hook(lambda _, __, outputs: outputs + error * (not is_off()))
        fit.optimizer.step(fit.residuals)
        return fit.model.weight

    assert torch.equal(weights(0.01), weights(0.0))
