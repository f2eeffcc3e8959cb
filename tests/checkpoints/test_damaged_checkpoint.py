import pytest
import torch

import torchsosp as sosp
from tests.known import normal, variable
from tests.optimizers import Training, assert_identical


def damaged_versions(holder):
    """Spoils one entry of a nested checkpoint at a time, in place."""
    for key, value in list(holder.items()):
        del holder[key]
        yield
        if isinstance(value, torch.Tensor) and value.is_floating_point() and value.numel():
            for spoiled in (value.flatten()[1:], value * torch.nan, None):
                holder[key] = spoiled
                yield
        holder[key] = value
        if isinstance(value, dict) and key != "stats":
            yield from damaged_versions(value)


@pytest.mark.parametrize("build", [sosp.SCPD, sosp.ICPD])
def test_a_damaged_checkpoint_loads_nothing(build):
    saved, optimizer = (
        Training(build).run(3).optimizer.state_dict(),
        Training(build).run(1).optimizer,
    )
    before = optimizer.state_dict()
    for part in (saved, saved["param_groups"][0]):
        for _ in damaged_versions(part):
            with pytest.raises(ValueError, match="damaged|not saved by"):
                optimizer.load_state_dict(saved)
    assert_identical(optimizer.state_dict(), before)
    optimizer.load_state_dict(saved)
    assert optimizer.stats["step"] == 3


OPTIONS = {
    "plain": lambda x: sosp.SCPD([x]),
    "diagonal": lambda x: sosp.SCPD([x], norm="diagonal"),
    "in a ball": lambda x: sosp.SCPD([x], [sosp.Ball(x, 9.0)]),
}


@pytest.mark.parametrize("pair", [("plain", "diagonal"), ("plain", "in a ball")])
def test_a_checkpoint_for_other_options_loads_nothing(pair):
    x = variable(normal(3, 3))
    first, second = (OPTIONS[name](x) for name in pair)
    for optimizer in (first, second):
        optimizer.step(lambda: x.square().sum())
    for source, target in [(first, second), (second, first)]:
        before = target.state_dict()
        with pytest.raises(ValueError, match="Build the optimizer as"):
            target.load_state_dict(source.state_dict())
        assert_identical(target.state_dict(), before)
