import shutil
from functools import partial

import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.state_dict import StateDictOptions, get_state_dict, set_state_dict

import torchsosp as sosp
from tests.checkpoints.test_released_pickles import resumed as resumed_from_state
from tests.optim.released import FOLDER, Fit, Network
from tests.optimizers import Training, assert_identical

pytestmark = pytest.mark.filterwarnings("ignore:torch.distributed is disabled")


def state_of(training, options=None):
    model, optimizer = get_state_dict(training.model, training.optimizer, options=options)
    return {"model": model, "optimizer": optimizer}


def loaded(training, folder, options=None):
    state = state_of(training, options)
    dcp.load(state, checkpoint_id=folder)
    saved = {"model_state_dict": state["model"], "optim_state_dict": state["optimizer"]}
    set_state_dict(training.model, training.optimizer, **saved, options=options)
    return training


def around_adadelta(params, constraints):
    return sosp.Constrained(torch.optim.Adadelta(params, 1), constraints)


@pytest.fixture
def one_rank():
    dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
    yield
    dist.destroy_process_group()


@pytest.mark.parametrize("build", [sosp.SCPD, sosp.ICPD, around_adadelta])
@pytest.mark.parametrize("option", ["strict", "flatten_optimizer_state_dict", "full_state_dict"])
def test_a_fresh_optimizer_resumes_from_a_saved_folder(build, option, tmp_path, one_rank):
    whole, resumed = Training(build).run(8), Training(build)
    options = StateDictOptions(**{option: True})
    try:
        state = state_of(whole, options)
    except NotImplementedError:
        assert options.flatten_optimizer_state_dict and torch.__version__ < "2.13"
        pytest.skip("this release of torch cannot flatten nested state")
    dcp.save(state, checkpoint_id=tmp_path)
    loaded(resumed, tmp_path, options)
    assert_identical(resumed.run(3).everything()["model"], whole.run(3).everything()["model"])
    assert resumed.optimizer.stats["step"] == 11 and resumed.optimizer.param_groups[0]["lr"] == 1


@pytest.mark.parametrize(
    ("name", "build", "case", "group"),
    [
        ("folder-2", partial(Network, version=2), "StochasticBarrierAL", "networks"),
        ("folder-3", partial(Network, version=3), "StochasticBarrierAL", "networks"),
        ("constrained-3", Fit, "Constrained", "fits"),
    ],
)
def test_a_released_folder_trains_on_as_its_state_dict_does(name, build, case, group, tmp_path):
    """That release saved `state_of(build(case).run(150))`, and zipped the folder."""
    shutil.unpack_archive(FOLDER / f"{name}.zip", tmp_path)
    network = loaded(build(case), tmp_path)
    twin = resumed_from_state(int(name[-1]), case, "state", group)
    network.steps = twin.steps
    assert_identical(network.run(10).model.state_dict(), twin.run(10).model.state_dict())


@pytest.mark.parametrize("build", [sosp.SCPD, around_adadelta])
def test_a_folder_holds_the_bounds(build, tmp_path):
    saved = Training(build)
    saved.mean.at_most = 0.25
    dcp.save(state_of(saved.run(2)), checkpoint_id=tmp_path)
    assert loaded(Training(build), tmp_path).mean.at_most == 0.25
