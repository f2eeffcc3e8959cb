import pytest
import torch
import torch.nn.functional as F
from torch import nn

import torchsosp as sosp
from tests.minibatch.test_engine import train
from torchsosp.autodiff.graph import nodes

both = pytest.mark.parametrize("build", [sosp.SCPD, sosp.StochasticBarrierAL])


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@both
@pytest.mark.parametrize("rows", [12, 300])
@pytest.mark.parametrize("boxed", [False, True])
def test_entries_without_a_gradient_never_move(build, rows, boxed):
    table, head = nn.Embedding(rows, 6, padding_idx=0), nn.Linear(6, 1)
    unused = nn.Parameter(torch.randn(4, 4))
    small = sosp.Inequality(lambda: head.weight.square().sum() - 0.2)
    sets = [sosp.Box(table.weight, -9.0, 9.0), sosp.Box(unused, -9.0, 9.0)] * boxed
    optimizer = build([table.weight, unused, *head.parameters()], [small, *sets])
    before, unused_before = table.weight.detach().clone(), unused.detach().clone()

    def closure():
        tokens = torch.randint(rows - 2, (16, 3))
        return F.mse_loss(head(table(tokens).mean(1)), tokens[:, :1] % 2.0)

    train(optimizer, closure, 110)
    moved = (table.weight != before).any(1)
    assert moved[1:-2].all() and not moved[[0, -2, -1]].any()
    assert torch.equal(unused, unused_before)


@both
def test_most_steps_keep_fused_attention(build):
    tokens, fused = torch.randn(2, 2, 5, 8, requires_grad=True), []

    def closure():
        loss = F.scaled_dot_product_attention(tokens, tokens, tokens).square().mean()
        fused.append(any("Flash" in node.name() for node in nodes([loss])))
        return loss

    optimizer = train(build([tokens]), closure, 60)
    assert sum(fused) >= 54 and optimizer.stats["hessian_products"] > 0


def test_most_steps_keep_a_compiled_model():
    calls = []

    def backend(graph, _):
        return lambda *inputs: calls.append(1) or graph(*inputs)

    model = nn.Sequential(nn.Linear(3, 4), nn.BatchNorm1d(4), nn.Tanh(), nn.Linear(4, 1))
    compiled = torch.compile(model, backend=backend)
    train(sosp.SCPD(model.parameters()), lambda: compiled(torch.randn(8, 3)).square().mean(), 60)
    assert len(calls) >= 54 and model[1].num_batches_tracked == 60


def test_the_averages_change_in_place():
    x = torch.randn(5, 5, requires_grad=True)
    optimizer = train(sosp.SCPD([x]), lambda: x.square().sum(), 1)
    stage = optimizer._method.step.plain.directions
    places = [tensor.data_ptr() for tensor in stage.states[0].values()]
    train(optimizer, lambda: x.square().sum(), 30)
    assert [tensor.data_ptr() for tensor in stage.states[0].values()] == places


def test_a_run_with_fused_attention_resumes_bit_for_bit():
    def run(tokens, optimizer, steps):
        train(optimizer, lambda: F.scaled_dot_product_attention(*[tokens] * 3).sin().mean(), steps)
        return tokens

    tokens = torch.randn(2, 2, 5, 8, requires_grad=True)
    whole = sosp.SCPD([tokens])
    copy = run(tokens, whole, 10).detach().clone().requires_grad_()
    resumed = sosp.SCPD([copy])
    resumed.load_state_dict(whole.state_dict())
    assert torch.equal(run(copy, resumed, 5), run(tokens, whole, 5))


def test_the_weights_stay_finite_once_the_classes_are_separated():
    model = nn.Sequential(nn.Linear(16, 16), nn.Tanh(), nn.Linear(16, 1))

    def closure():
        signs = torch.randn(32, 1).sign()
        return (1 - signs * model(torch.randn(32, 16) + 3 * signs)).relu().mean()

    train(sosp.SCPD(model.parameters()), closure, 900)
    assert closure() == 0


def test_a_direction_that_is_not_finite_never_reaches_the_weights():
    class OverItself(sosp.Direction):
        entrywise = True

        def start(self, zeros, rank):
            return {}

        def advance(self, state, gradient, out, averaging):
            torch.div(gradient, gradient.abs(), out=out)

    x = torch.ones(2, requires_grad=True)
    train(sosp.SCPD([x], norm=OverItself), lambda: x[0].square(), 3)
    assert x[0] < 1 == x[1]
