"""Kernels that only a GPU has, emulated."""

from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest
import torch
from torch.nn.functional import scaled_dot_product_attention as attend

import torchsosp as sosp
from tests.autodiff.test_sample_jacobian import FAST, Model, checked_guess
from tests.known import normal
from torchsosp.autodiff.evaluation import NoSecondDerivative
from torchsosp.autodiff.live import attention, lean
from torchsosp.autodiff.switches import PLAIN_ATTENTION


class FlexAttentionAutogradOp(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return x.clone()

    @staticmethod
    def backward(ctx, upstream):
        assert not torch.is_grad_enabled(), "create_graph is not supported"
        return upstream


def test_flex_attention_trains_without_a_double_backward():
    x = torch.ones(3, requires_grad=True)

    def loss():
        return FlexAttentionAutogradOp.apply(x).square().sum()

    with pytest.warns(UserWarning, match="flex_attention"):
        sosp.SCPD([x]).constrain(loss()).backward()
    x.grad = None
    with pytest.warns(UserWarning, match="flex_attention"):
        assert sosp.ICPD([x]).solve(loss).status == "converged"


class Node:
    """What the graph holds of a fused kernel."""

    def __init__(self, kernel, inputs, **saved):
        self.name = lambda: f"ScaledDotProduct{kernel}Backward0"
        saved |= dict(zip(("query", "key", "value"), inputs, strict=True))
        for key, value in ({"scale": None, "is_causal": False, "dropout_p": 0.0} | saved).items():
            setattr(self, f"_saved_{key}", value)

    def register_hook(self, hook):
        self.hook = hook
        return SimpleNamespace(remove=lambda: None)


def curvature(kernel=None, **saved):
    """A Hessian product under a mask in the lower right corner, by this kernel or by torch."""
    inputs = [normal(1, 2, n, 4, seed=at).requires_grad_() for at, n in enumerate((3, 5, 5))]
    with PLAIN_ATTENTION.held():
        output = attend(*inputs, torch.ones(3, 5).tril(2).bool())
    upstream = normal(1, 2, 3, 4, seed=9)
    gradients = torch.autograd.grad(output, inputs, upstream, create_graph=True)
    if kernel is not None:
        node = Node(kernel, inputs, output=output.detach(), is_causal=True, **saved)
        attention.require_agreement([node])
        with lean.twice_differentiable([node], curved=True):
            gradients = node.hook(gradients, (upstream,))
    return torch.autograd.grad(gradients, inputs, [one.detach().cos() for one in inputs])


def test_the_stand_in_follows_the_kernels_causal_mask_or_is_refused():
    torch.testing.assert_close(curvature("FlashAttention"), curvature())
    with pytest.raises(NoSecondDerivative, match="does not reproduce"):
        curvature("EfficientAttention")


def test_the_stand_in_leaves_out_the_kernels_dropout():
    torch.testing.assert_close(curvature("FlashAttention", dropout_p=0.5), curvature())


@pytest.fixture
def linear_kernel():
    """As MPS has, so that autograd records a layer as one node."""

    def backward(x, upstream, weight, wanted):
        rows, inputs = (one.reshape(-1, one.shape[-1]) for one in (upstream, x))
        gradients = upstream @ weight, rows.T @ inputs, rows.sum(0)
        return tuple(g if needed else None for g, needed in zip(gradients, wanted, strict=True))

    with torch.library._scoped_library("aten", "IMPL") as kernels:
        kernels.impl("linear", lambda x, w, b=None: x @ w.T + (0 if b is None else b), "CPU")
        kernels.impl("linear_backward", backward, "CPU")
        yield


@pytest.mark.parametrize("name", FAST)
def test_the_jacobian_is_fast_with_a_kernel_for_linear_layers(linear_kernel, name):
    torch.manual_seed(0)
    model, x = Model(9), normal(14, 2)
    assert model.net(x).grad_fn.name() == "LinearBackward0"
    assert checked_guess(model, FAST[name](model, x)) is not None


def on_another_thread(function, *args, **options):
    """It numbers its nodes from 0, as a GPU's thread for backward passes does."""
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(function, *args, **options).result()


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("build", [sosp.SCPD, sosp.ICPD])
def test_only_a_pass_from_before_the_closure_is_called_outside(build):
    model, x = torch.nn.Sequential(torch.nn.Linear(1, 3), torch.nn.Tanh()), torch.rand(5, 1)

    def with_slopes(outputs=None):
        outputs = model(x.requires_grad_()) if outputs is None else outputs
        (slopes,) = on_another_thread(torch.autograd.grad, outputs.sum(), x, create_graph=True)
        return (slopes - outputs).square().mean()

    for _ in range(50):
        model(x)  # this thread's numbers get ahead
    build(model.parameters()).step(lambda: on_another_thread(model, x).square().mean())
    earlier = model(x.requires_grad_())  # a graph that lives on, but is not used
    build(model.parameters()).step(with_slopes)
    earlier = model(x)
    with pytest.raises(UserWarning, match="outside the closure"):
        build(model.parameters()).step(lambda: with_slopes(earlier))
