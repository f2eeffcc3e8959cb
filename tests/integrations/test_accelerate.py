"""Hugging Face accelerate against the same steps in a plain loop."""

from functools import partial

import pytest
import torch

import torchsosp as sosp
from tests.optimizers import Training, assert_identical

both_kinds = pytest.mark.parametrize("build", [sosp.SCPD, sosp.ICPD])


@pytest.fixture
def accelerator_with():
    accelerate = pytest.importorskip("accelerate")

    def forget():  # accelerate keeps its settings in the process
        accelerate.state.AcceleratorState._reset_state(reset_partial_state=True)
        accelerate.state.GradientState._reset_state()

    forget()
    yield partial(accelerate.Accelerator, cpu=True)
    forget()


def closure(training, accelerator, backward):
    loss = training.closure()
    if backward:
        accelerator.backward(loss)
    return loss


@both_kinds
@pytest.mark.parametrize("prepared", [True, False])
@pytest.mark.parametrize("backward", [True, False])
def test_steps_equal_a_plain_loop(accelerator_with, build, prepared, backward):
    accelerator, training = accelerator_with(), Training(build)
    training.model = accelerator.prepare(training.model)
    optimizer = accelerator.prepare(training.optimizer) if prepared else training.optimizer
    for _ in range(3):
        with accelerator.accumulate(training.model):
            optimizer.step(partial(closure, training, accelerator, backward))
            optimizer.zero_grad()
    assert_identical(training.everything(), Training(build).run(3).everything())


@both_kinds
def test_resuming_in_mixed_precision_equals_going_on(accelerator_with, build, tmp_path):
    accelerator, training = accelerator_with(mixed_precision="bf16"), Training(build)
    training.model, training.optimizer = accelerator.prepare(training.model, training.optimizer)
    training.run(2)
    accelerator.save_state(tmp_path)
    expected = training.run(2).everything()
    accelerator.load_state(tmp_path)
    assert_identical(training.run(2).everything(), expected)
    assert training.optimizer.optimizer.stats["step"] == 4


@pytest.mark.parametrize(("prepared", "backward"), [(True, True), (True, False), (False, True)])
def test_accumulation_is_refused_before_any_step(accelerator_with, prepared, backward):
    accelerator, training = accelerator_with(gradient_accumulation_steps=2), Training(sosp.SCPD)
    optimizer = accelerator.prepare(training.optimizer) if prepared else training.optimizer
    with pytest.raises(ValueError, match="gradient_accumulation_steps.*list of closures"):
        for _ in range(2):
            with accelerator.accumulate(training.model):
                optimizer.step(partial(closure, training, accelerator, backward))
    assert_identical(training.everything(), Training(sosp.SCPD).everything())
    assert training.run(1).optimizer.stats["step"] == 1  # apart from accelerate, it still works


def around_adam(params, constraints):
    return sosp.Constrained(torch.optim.Adam(params, 0.01), constraints)


@pytest.mark.parametrize("build", [sosp.SCPD, around_adam])
def test_with_constrain_accumulation_and_clipping_equal_a_plain_loop(accelerator_with, build):
    accelerator = accelerator_with(gradient_accumulation_steps=2)
    training, plain = Training(build), Training(build)
    model, prepared = accelerator.prepare(training.model, training.optimizer)
    for _ in range(16):
        with accelerator.accumulate(model):
            accelerator.backward(training.optimizer.constrain(training.closure()))
            if accelerator.sync_gradients:
                accelerator.clip_grad_norm_(model.parameters(), 0.1)
            prepared.step()
            prepared.zero_grad()
    for _ in range(8):
        plain.loop(2, clip=0.1)
    assert_identical(training.everything(), plain.everything())
