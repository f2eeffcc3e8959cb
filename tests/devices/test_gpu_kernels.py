"""Kernels that only a GPU has, emulated."""

from types import SimpleNamespace

import pytest
import torch
from torch.nn.functional import scaled_dot_product_attention as attend

import torchsosp as sosp
from tests.known import normal
from torchsosp.autodiff.evaluation import NoSecondDerivative
from torchsosp.autodiff.live import attention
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
        with attention.twice_differentiable([node]):
            gradients = node.hook(gradients, (upstream,))
    return torch.autograd.grad(gradients, inputs, [one.detach().cos() for one in inputs])


def test_the_stand_in_follows_the_kernels_causal_mask_or_is_refused():
    torch.testing.assert_close(curvature("FlashAttention"), curvature())
    with pytest.raises(NoSecondDerivative, match="does not reproduce"):
        curvature("EfficientAttention")


def test_the_stand_in_leaves_out_the_kernels_dropout():
    torch.testing.assert_close(curvature("FlashAttention", dropout_p=0.5), curvature())


def test_solve_turns_tf32_off_while_it_runs():
    x = torch.tensor([0.5, -0.2], requires_grad=True)

    def product():
        exact = x @ x
        coarse = torch.get_float32_matmul_precision() != "highest"
        return exact + (exact.half().float() - exact).detach() * coarse

    torch.set_float32_matmul_precision("high")
    try:
        result = sosp.ICPD([x], [sosp.Equality(lambda: product() - 2.0005)]).solve(x.sum)
        assert (result.status, torch.get_float32_matmul_precision()) == ("converged", "high")
    finally:
        torch.set_float32_matmul_precision("highest")
