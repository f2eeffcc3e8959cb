import io

import pytest
import torch

import torchsosp as sosp
from tests.known import variable
from tests.optimizers import Training, assert_identical, every_optimizer


@every_optimizer
@pytest.mark.parametrize("pause", [0, 1, 9])
def test_resuming_equals_an_uninterrupted_run(build, pause):
    buffer = io.BytesIO()
    torch.save(Training(build).run(pause).everything(), buffer)
    saved = torch.load(io.BytesIO(buffer.getvalue()), weights_only=True)
    resumed = Training(build)
    resumed.model.load_state_dict(saved["model"])
    resumed.optimizer.load_state_dict(saved["optimizer"])
    assert_identical(resumed.run(18 - pause).everything(), Training(build).run(18).everything())


def stepped(build=sosp.ICPD, size=2, name="c", rows=1):
    x = variable(torch.ones(size))
    optimizer = build([x], [sosp.Equality(lambda: x[:rows] - 2, name=name)])
    optimizer.step(lambda: x.square().sum())
    return optimizer


@pytest.mark.parametrize(
    ("other", "message"),
    [
        ({"size": 3}, "parameter shapes"),
        ({"name": "other"}, "constraints.*other"),
        ({"rows": 2}, "'c' has shape"),
        ({"build": sosp.SCPD}, "saved by SCPD"),
        ({"build": sosp.ICPD.paper}, "algorithm"),
    ],
)
def test_a_foreign_checkpoint_is_refused_whole(other, message):
    optimizer, foreign = stepped(), stepped(**other).state_dict()
    foreign["param_groups"][0]["lr"] = 0.25
    before = optimizer.state_dict()
    with pytest.raises(ValueError, match=message):
        optimizer.load_state_dict(foreign)
    assert_identical(optimizer.state_dict(), before)


def test_a_newer_format_and_another_librarys_checkpoint_are_refused():
    newer = stepped().state_dict()
    newer["state"]["torchsosp"]["format_version"] += 1
    with pytest.raises(ValueError, match="newer.*Upgrade"):
        stepped().load_state_dict(newer)
    with pytest.raises(ValueError, match="not saved by ICPD"):
        stepped().load_state_dict(torch.optim.Adam([variable([1.0, 1.0])]).state_dict())
