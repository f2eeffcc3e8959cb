import pytest
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict

import torchsosp as sosp
from tests.optimizers import Training, assert_identical


def state_of(training):
    model, optimizer = get_state_dict(training.model, training.optimizer)
    return {"model": model, "optimizer": optimizer}


@pytest.mark.filterwarnings("ignore:torch.distributed is disabled")
@pytest.mark.parametrize("build", [sosp.SCPD, sosp.ICPD])
def test_a_fresh_optimizer_resumes_from_a_saved_folder(build, tmp_path):
    whole, resumed = Training(build).run(8), Training(build)
    dcp.save(state_of(whole), checkpoint_id=tmp_path)
    state = state_of(resumed)
    dcp.load(state, checkpoint_id=tmp_path)
    saved = {"model_state_dict": state["model"], "optim_state_dict": state["optimizer"]}
    set_state_dict(resumed.model, resumed.optimizer, **saved)
    assert_identical(resumed.run(3).everything()["model"], whole.run(3).everything()["model"])
    assert resumed.optimizer.stats["step"] == 11 and resumed.optimizer.param_groups[0]["lr"] == 1
