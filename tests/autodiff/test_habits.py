"""What closures do for Adam works, or is named. Torch's global state stays as it was."""

import threading
import warnings

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import torchsosp as sosp

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
both = pytest.mark.parametrize("build", [sosp.SCPD, sosp.ICPD])


@pytest.fixture
def x():
    return torch.full((3,), 0.5, dtype=torch.float64, requires_grad=True)


@both
def test_a_forward_pass_outside_the_closure_is_named_but_a_view_is_not(build, x):
    view, stale = x[:2], 2 * x
    build([x]).step(lambda: view.square().sum())
    with pytest.warns(UserWarning, match="outside the closure"):
        build([x]).step(lambda: stale.square().sum())


def clamped(x):
    with torch.no_grad():
        x.clamp_(0, 1)
    return (x - 2).square().sum()


def test_a_minibatch_step_keeps_an_edit_of_the_weights(x):
    optimizer = sosp.SCPD([x])
    for _ in range(80):
        optimizer.step(lambda: clamped(x))
    assert 1 <= x.max() < 1.1


def test_a_step_that_overwrites_an_edit_says_so(x):
    with pytest.warns(UserWarning, match="changes the weights in place"):
        sosp.ICPD([x]).step(lambda: clamped(x))


@both
def test_a_hook_masks_the_gradient(build, x):
    x.register_hook(lambda gradient: gradient * torch.tensor([1, 0, 1]))
    optimizer = build([x])
    for _ in range(10):
        optimizer.step(lambda: x.square().sum())
    assert x[0] < 0.5 == x[1]


@both
def test_an_edit_of_the_gradient_is_named(build, x):
    def closure():
        x.square().sum().backward()
        if x.grad is not None:
            x.grad.zero_()

    with pytest.warns(UserWarning, match=r"uses \.grad after backward"):
        build([x]).step(closure)


@both
def test_tensors_that_miss_their_gradient_are_named(build, x):
    other = torch.ones(3, requires_grad=True)
    with pytest.warns(UserWarning, match="outside this optimizer get no .grad"):
        build([x]).step(lambda: (x * other).square().sum().backward())


@both
def test_backward_on_some_of_the_parameters_is_refused(build, x):
    other = torch.ones(3, requires_grad=True)
    with pytest.raises(ValueError, match=r"backward\(inputs="):
        build([x, other]).step(lambda: (x * other).square().sum().backward(inputs=[x]))
    assert x.tolist() == [0.5] * 3


def test_a_compiled_training_step_runs_without_a_warning():
    model = nn.Linear(3, 1)
    optimizer, compiled = sosp.SCPD(model.parameters()), torch.compile(model, backend="eager")

    @torch.compile(backend="eager")
    def train():
        return optimizer.step(lambda: compiled(torch.ones(2, 3)).square().mean())

    filters = list(warnings.filters)
    assert train() > min(train() for _ in range(8))
    assert not any("global hooks" in str(one) for one in warnings.filters if one not in filters)


def test_overlapping_steps_in_two_threads_leave_no_switch_off():
    models = [nn.Sequential(nn.Linear(3, 2), nn.BatchNorm1d(2)) for _ in "ab"]
    first_in, second_in = threading.Event(), threading.Event()

    def step(model, before, after):
        def closure():
            before(), after()
            return model(torch.randn(8, 3)).pow(4).mean()

        sosp.SCPD(model.parameters()).step(closure)

    thread = threading.Thread(target=step, args=(models[0], first_in.set, second_in.wait))
    thread.start(), first_in.wait()
    step(models[1], second_in.set, thread.join)
    assert torch.backends.cuda.flash_sdp_enabled()
    assert torch._dynamo.eval_frame._stance.stance == "default"
    assert [int(model[1].num_batches_tracked) for model in models] == [1, 1]


def test_recurrent_layers_run_without_cudnn_only_while_products_are_taken():
    seen, model = [], nn.GRU(2, 2)
    model.register_forward_hook(lambda *_: seen.append(torch.backends.cudnn.enabled))
    optimizer = sosp.SCPD(model.parameters())
    for _ in range(3):
        optimizer.step(lambda: model(torch.ones(3, 2))[0].sum())
    assert seen == [False, True, True] and torch.backends.cudnn.enabled


def test_differences_take_their_step_from_the_precision_of_autocast():
    torch.manual_seed(0)
    weight, inputs, direction = torch.randn(8, 8) / 3, torch.randn(64, 8), torch.randn(64)
    weight.requires_grad_()

    def product(low):
        def closure():
            with torch.autocast("cpu", torch.bfloat16, enabled=low):
                return F.linear(inputs, weight).float().square().mean()

        problem = sosp.SCPD([weight])._problem
        problem.fallback.active = low
        with problem.using(closure):
            return problem.evaluate().hessian(torch.zeros(0))(direction)

    assert (product(True) - product(False)).norm() < 0.05 * product(False).norm()
