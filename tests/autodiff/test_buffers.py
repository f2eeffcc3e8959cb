"""In every kind of module, buffers advance once in a step and not at all in anything else."""

import threading
from functools import partial

import pytest
import torch
from torch import nn
from torch.nn import functional

import torchsosp as sosp
from tests.known import normal
from tests.releases import HAS_TORCHSCRIPT

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*torch.jit.*deprecated", "ignore::torch.jit.TracerWarning"
)

DATA = normal(16, 3).float()


class Stateful(nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("mean", torch.zeros(3))
        self.register_buffer("variance", torch.ones(3))


class Functional(Stateful):
    def forward(self, x):
        return functional.batch_norm(x, self.mean, self.variance, training=True)


class Reassigning(Stateful):
    def forward(self, x):
        centred = x - self.mean
        self.mean = 0.9 * self.mean + 0.1 * x.detach().mean(0)
        return centred


class OnlyAssigning(Stateful):
    def forward(self, x):
        self.mean = x.detach().mean(0)
        return x


class Sharing(Stateful):
    def __init__(self):
        super().__init__()
        self.inner = Functional()
        self.inner.mean = self.mean

    def forward(self, x):
        self.mean.add_(1)
        return self.inner(x)


def network(layer):
    return nn.Sequential(nn.Linear(3, 3), layer(), nn.Tanh(), nn.Linear(3, 1))


def called(model):
    return model, model


def through_forward(model):
    def forward(x):
        for layer in model:
            x = layer.forward(x)
        return x

    return model, forward


def bound_forward(model):
    return model, model.forward


def compiled(model):
    return model, torch.compile(model, backend="eager")


def with_held_statistics():
    model = network(Stateful)
    first, last, statistics = model[0], model[3], list(model.buffers())
    return model, lambda x: last(functional.batch_norm(first(x), *statistics, training=True).tanh())


def with_substituted_buffers():
    model = network(Functional)
    model.other = Stateful()
    given = {f"1.{name}": buffer for name, buffer in model.other.named_buffers()}
    return model, partial(torch.func.functional_call, model[:4], given)


batch_norm = partial(network, partial(nn.BatchNorm1d, 3))


def spectral(normalize):
    model = network(lambda: normalize(nn.Linear(3, 3)))
    for parameter in model[1].parameters():
        nn.init.normal_(parameter)  # or the power iteration has converged already
    return model


KINDS = {
    "script": lambda: called(torch.jit.script(batch_norm())),
    "script, forward": lambda: bound_forward(torch.jit.script(batch_norm())),
    "script, reassigned": lambda: called(torch.jit.script(network(Reassigning))),
    "script inside": lambda: called(network(lambda: torch.jit.script(nn.BatchNorm1d(3)))),
    "trace": lambda: called(torch.jit.trace(batch_norm(), DATA)),
    "forward": lambda: through_forward(batch_norm()),
    "compiled": lambda: compiled(batch_norm()),
    "compiled, reassigned": lambda: compiled(network(Reassigning)),
    "functional": lambda: through_forward(network(Functional)),
    "functional, in eval": lambda: called(network(Functional).eval()),
    "functional, held": with_held_statistics,
    "functional_call": with_substituted_buffers,
    "reassigned": lambda: called(network(Reassigning)),
    "reassigned, forward": lambda: through_forward(network(Reassigning)),
    "only assigned, forward": lambda: through_forward(network(OnlyAssigning)),
    "shared": lambda: called(network(Sharing)),
    "spectral hook": lambda: called(spectral(nn.utils.spectral_norm)),
    "spectral": lambda: called(spectral(nn.utils.parametrizations.spectral_norm)),
    "spectral, forward": lambda: through_forward(spectral(nn.utils.parametrizations.spectral_norm)),
}


@pytest.fixture(params=KINDS)
def kind(request):
    if request.param.startswith(("script", "trace")) and not HAS_TORCHSCRIPT:
        pytest.skip("this torch has no TorchScript")
    torch.manual_seed(0)
    yield KINDS[request.param]
    if "compiled" in request.param:
        torch.compiler.reset()


def loss(forward):
    return (forward(DATA) - DATA[:, :1].square()).square().mean()


def contents(model):
    return [buffer.clone() for buffer in model.buffers()]


def assert_holds(model, expected):
    torch.testing.assert_close(contents(model), expected, atol=0, rtol=0)


def step_until_ordinary(optimizer, closure):
    """Until the next step takes no Hessian product, and so installs no hooks."""
    optimizer.step(closure)
    while optimizer._method.needs_products:
        optimizer.step(closure)


@pytest.mark.parametrize("build", [sosp.ICPD, sosp.SCPD])
def test_a_step_advances_buffers_as_one_call_does(kind, build):
    (model, forward), (twin, twin_forward) = kind(), kind()
    optimizer = build(model.parameters())
    for _ in range(3):
        twin.load_state_dict(model.state_dict())
        loss(twin_forward)
        optimizer.step(partial(loss, forward))
        assert_holds(model, contents(twin))


def test_certify_leaves_buffers_alone(kind):
    model, forward = kind()
    before = contents(model)
    sosp.certify(model.parameters(), partial(loss, forward), max_products=3)
    assert_holds(model, before)
    loss(forward)
    assert not all(map(torch.equal, contents(model), before))


@pytest.mark.parametrize("ordinary", [False, True])
def test_a_failed_step_leaves_buffers_alone(kind, ordinary):
    model, forward = kind()
    optimizer = sosp.SCPD(model.parameters())
    if ordinary:
        step_until_ordinary(optimizer, partial(loss, forward))
    before = contents(model)
    with pytest.raises(sosp.NonFiniteError):
        optimizer.step(lambda: loss(forward) * torch.nan)
    assert_holds(model, before)


def test_a_lazy_layer_counts_its_first_batch_once():
    model = network(partial(nn.LazyBatchNorm1d, affine=False))
    expected = 0.1 * model[0](DATA).detach().mean(0)
    sosp.ICPD(model.parameters()).step(partial(loss, model))
    assert model[1].num_batches_tracked == 1
    torch.testing.assert_close(model[1].running_mean, expected)


def test_another_thread_keeps_its_updates():
    model, other = batch_norm(), nn.BatchNorm1d(3)

    def closure():
        thread = threading.Thread(target=other.forward, args=[DATA])
        thread.start()
        thread.join()
        return loss(model)

    optimizer = sosp.ICPD(model.parameters())
    optimizer.step(closure)
    assert other.num_batches_tracked == optimizer.stats["closure_calls"] > 1


def global_state():
    hooks = nn.modules.module
    return [
        vars(nn.Module)["__getattr__"],
        vars(torch.ScriptMethod)["__call__"],
        len(hooks._global_forward_pre_hooks),
        len(hooks._global_buffer_registration_hooks),
    ]


def test_torch_is_untouched_after_a_failure_and_during_an_ordinary_step():
    model, before, during = batch_norm(), global_state(), []
    optimizer = sosp.SCPD(model.parameters())
    with pytest.raises(ZeroDivisionError):
        optimizer.step(lambda: 1 / 0)
    assert global_state() == before
    step_until_ordinary(optimizer, partial(loss, model))
    optimizer.step(lambda: during.append(global_state()) or loss(model))
    assert during == [before]
