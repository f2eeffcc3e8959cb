"""Stacks of matrices, and products in the network's precision."""

import copy
from collections import Counter

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.flop_counter import flop_registry

import torchsosp as sosp
from tests.known import normal
from tests.optimizers import assert_identical

EXPERTS = {
    "matmul": lambda x, weights: x @ weights.mT,
    "einsum": lambda x, weights: torch.einsum("eti,eoi->eto", x, weights),
    "a loop": lambda x, weights: torch.stack([F.linear(x[e], weights[e]) for e in range(3)]),
}


def train(optimizer, outputs, steps):
    for inputs in normal(steps, 3, 16, 24):
        optimizer.constrain((outputs(inputs) - inputs[..., :20]).square().mean()).backward()
        optimizer.step(), optimizer.zero_grad()
    return optimizer


def directions(optimizer):
    return optimizer.state_dict()["state"]["torchsosp"]["method"]["step"]["plain"]["directions"]


@pytest.mark.parametrize("form", EXPERTS.values(), ids=EXPERTS)
def test_stacked_experts_move_as_separate_matrices_do(form):
    start = normal(3, 20, 24, seed=1) / 5
    stack, apart = nn.Parameter(start.clone()), [nn.Parameter(one.clone()) for one in start]
    train(sosp.SCPD([stack]), lambda x: form(x, stack), 12)
    train(sosp.SCPD(apart), lambda x: form(x, torch.stack(apart)), 12)
    expected = torch.stack(apart) - start
    assert (stack - start - expected).norm() < 0.1 * expected.norm()


def test_stacked_experts_resume_exactly():
    def run(weights, saved=None):
        optimizer = sosp.SCPD([weights])
        saved and optimizer.load_state_dict(saved)
        return optimizer

    weights = nn.Parameter(normal(3, 20, 24) / 5)
    first = train(run(weights), lambda x: x @ weights.mT, 3)
    second = run(twin := copy.deepcopy(weights), first.state_dict())
    train(first, lambda x: x @ weights.mT, 25), train(second, lambda x: x @ twin.mT, 25)
    assert_identical(twin, weights)


def test_other_tensors_of_three_dimensions_are_one_matrix():
    kernel, heads = nn.Parameter(normal(3, 16, 5) / 5), nn.Parameter(normal(24, 4, 5) / 5)

    def outputs(x):
        attended = torch.einsum("eti,ihd->ethd", x, heads).flatten(2)
        return attended * F.conv1d(x, kernel).mean(1, keepdim=True)

    assert directions(train(sosp.SCPD([kernel, heads]), outputs, 1))["stacked"] == [False, False]


class Products(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.by_type = Counter()

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        result = op(*args, **(kwargs or {}))
        if formula := flop_registry.get(op.overloadpacket):
            self.by_type[result.dtype] += formula(*args, **(kwargs or {}), out_val=result)
        return result


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float16])
def test_the_directions_products_are_in_half_precision_if_the_networks_are(dtype):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(24, 32), nn.GELU(), nn.Linear(32, 20))

    def outputs(x):
        with torch.autocast("cpu", dtype, enabled=dtype != torch.float32):
            return model(x.float()).float()

    optimizer = train(sosp.SCPD(model.parameters()), outputs, 20)
    optimizer.constrain(outputs(normal(16, 24)).square().mean()).backward()
    with Products() as products:
        optimizer.step()
    assert set(products.by_type) == {dtype if dtype == torch.float32 else torch.bfloat16}
    held = (x for state in directions(optimizer)["states"] for x in state.values())
    assert {tensor.dtype for tensor in held} == {torch.float32}
