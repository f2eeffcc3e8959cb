"""Every optimizer, and a small network for the tests that all of them must pass."""

import pytest
import torch

import torchsosp as sosp
from tests.known import normal

BUILDERS = {
    "SCPD": sosp.SCPD,
    "SCPD.paper": lambda *args, **kw: sosp.SCPD.paper(*args, subsolver_steps=3, **kw),
    "StochasticBarrierAL": sosp.StochasticBarrierAL,
    "ICPD": sosp.ICPD,
    "ICPD.krylov": lambda *args, **kw: sosp.ICPD(*args, dense_limit=0, **kw),
    "BarrierAL": lambda *args, **kw: sosp.BarrierAL(*args, dense_limit=0, **kw),
    "BarrierAL.paper": sosp.BarrierAL.paper,
}

every_optimizer = pytest.mark.parametrize("build", BUILDERS.values(), ids=BUILDERS)


class Training:
    """A regression with one constraint on the batch and one on the weights."""

    def __init__(self, build, dtype=torch.float32):
        torch.manual_seed(0)
        layers = [torch.nn.Linear(3, 4), torch.nn.Tanh(), torch.nn.Linear(4, 1)]
        self.model = torch.nn.Sequential(*layers).to(dtype)
        self.inputs = normal(32, 3).to(dtype)
        self.mean = sosp.Inequality(name="mean")
        rows = sosp.Equality(lambda: layers[0].weight.square().sum(1) - 1)
        self.optimizer = build(self.model.parameters(), [self.mean, rows])

    def closure(self):
        outputs = self.model(self.inputs).squeeze(1)
        self.mean(outputs.mean() - 0.1)
        return (outputs - self.inputs.square().sum(1)).square().mean()

    def run(self, steps):
        for _ in range(steps):
            self.optimizer.step(self.closure)
        return self

    def loop(self, parts, clip):
        """One step of the ordinary loop."""
        self.optimizer.zero_grad()
        for _ in range(parts):
            (self.optimizer.constrain(self.closure()) / parts).backward()
        torch.nn.utils.clip_grad_norm_(self.model.parameters(), clip)
        self.optimizer.step()

    def everything(self):
        weights = {name: value.clone() for name, value in self.model.state_dict().items()}
        return {"model": weights, "optimizer": self.optimizer.state_dict()}


def assert_identical(first, second):
    """Bit for bit. Keys may differ, as default constraint names do."""
    if isinstance(first, torch.Tensor):
        assert first.dtype == second.dtype and torch.equal(first, second)
    elif isinstance(first, dict):
        assert_identical(list(first.values()), list(second.values()))
    elif isinstance(first, list | tuple):
        for left, right in zip(first, second, strict=True):
            assert_identical(left, right)
    else:
        assert first == second or (first != first and second != second)
