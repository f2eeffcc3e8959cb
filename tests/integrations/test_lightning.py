"""Lightning's automatic optimization against the same steps in a plain loop."""

from functools import partial

import pytest
import torch
from torch.utils.data import DataLoader

import torchsosp as sosp
from tests.optimizers import Training, assert_identical

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:lightning")
SCHEDULER = partial(torch.optim.lr_scheduler.ExponentialLR, gamma=0.5)
BUILDS = [sosp.SCPD, sosp.StochasticBarrierAL, sosp.ICPD]


def fit(build, epochs, resume=None, loop=False, **options):
    """An epoch has three steps. The import is slow, so only the tests that need it wait."""
    lightning, training = pytest.importorskip("lightning"), Training(build)

    class Module(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.model = training.model

        def training_step(self, batch, batch_idx):
            loss = training.closure()
            self.log("loss", loss)
            return {"loss": self.optimizers().constrain(loss) if loop else loss}

        def configure_optimizers(self):
            return [training.optimizer], [SCHEDULER(training.optimizer)]

    quiet = ["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"]
    trainer = lightning.Trainer(
        max_epochs=epochs, accelerator="cpu", **dict.fromkeys(quiet, False), **options
    )
    trainer.fit(Module(), DataLoader(range(3)), ckpt_path=resume)
    return training, trainer


@pytest.mark.parametrize("build", BUILDS)
def test_fitting_and_resuming_equal_a_plain_loop(build, tmp_path):
    plain = Training(build)
    scheduler = SCHEDULER(plain.optimizer)
    for _ in range(2):
        plain.run(3), scheduler.step()
    assert_identical(fit(build, 2)[0].everything(), plain.everything())
    fit(build, 1)[1].save_checkpoint(tmp_path / "half.ckpt")
    assert_identical(fit(build, 2, tmp_path / "half.ckpt")[0].everything(), plain.everything())


@pytest.mark.parametrize("build", BUILDS)
def test_mixed_precision_equals_autocast_in_a_plain_loop(build):
    plain = Training(build)
    with torch.autocast("cpu", torch.bfloat16):
        plain.run(3)
    found = fit(build, 1, precision="bf16-mixed")[0].everything()["model"]
    assert_identical(found, plain.everything()["model"])


@pytest.mark.parametrize(
    "options",
    [
        {"gradient_clip_val": 1.0},
        {"gradient_clip_val": 1.0, "gradient_clip_algorithm": "value"},
        {"accumulate_grad_batches": 2},
    ],
)
def test_without_constrain_clipping_and_accumulation_are_refused_by_name(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        fit(sosp.SCPD, 1, **options)


@pytest.mark.parametrize("parts", [1, 3])
def test_with_constrain_clipping_and_accumulation_equal_a_plain_loop(parts):
    plain = Training(sosp.SCPD)
    scheduler = SCHEDULER(plain.optimizer)
    for _ in range(3):
        for _ in range(3 // parts):
            plain.loop(parts, clip=0.1)
        scheduler.step()
    found, _ = fit(sosp.SCPD, 3, loop=True, accumulate_grad_batches=parts, gradient_clip_val=0.1)
    assert_identical(found.everything()["model"], plain.everything()["model"])


def test_solve_through_the_wrapper_acts_on_the_optimizer():
    wrap = pytest.importorskip("lightning.pytorch.core.optimizer").LightningOptimizer
    wrapped, plain = Training(sosp.SCPD), Training(sosp.SCPD)
    wrap(wrapped.optimizer).solve(wrapped.closure, 3), plain.optimizer.solve(plain.closure, 3)
    assert_identical(wrapped.run(2).everything(), plain.run(2).everything())


def test_constrained_accumulates_clips_and_resumes(tmp_path):
    def build(params, constraints):
        return sosp.Constrained(torch.optim.AdamW(params, 0.01), constraints)

    run = partial(fit, build, loop=True, accumulate_grad_batches=3, gradient_clip_val=1.0)
    run(2)[1].save_checkpoint(tmp_path / "half.ckpt")
    whole = run(4)[0]
    assert_identical(run(4, tmp_path / "half.ckpt")[0].everything(), whole.everything())
    assert whole.optimizer.stats["step"] == 4 and whole.optimizer.param_groups[0]["lr"] == 0.01 / 16
