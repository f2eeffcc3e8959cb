"""The ways in which real models and training loops break second-order methods."""

import copy
import warnings

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.autograd.function import once_differentiable
from torch.utils.checkpoint import checkpoint

import torchsosp as sosp
from tests.known import normal, variable
from tests.optimizers import Training, assert_identical, every_optimizer
from torchsosp.autodiff.closures import dense_rows
from torchsosp.autodiff.parameters import FlatParameters
from torchsosp.autodiff.problem import Problem

TOKENS, DATA = torch.tensor([[1, 2], [2, 4], [0, 1]]), normal(3, 5, 4)


def mlp(*middle):
    return nn.Sequential(nn.Linear(4, 4), *middle, nn.Tanh(), nn.Linear(4, 4))


def tied_frozen_and_unused():
    model = mlp()
    model[2].weight, model.unused = model[0].weight, nn.Parameter(torch.ones(2))
    model[0].bias.requires_grad_(False)
    return model


def channels_last():
    model = nn.Sequential(nn.Conv2d(3, 2, 2), nn.Tanh(), nn.Conv2d(2, 2, 2))
    return model.to(memory_format=torch.channels_last)


class Cube(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x**3

    @staticmethod
    def backward(ctx, upstream):
        return 3 * ctx.saved_tensors[0] ** 2 * upstream


class OnceCube(Cube):
    backward = staticmethod(once_differentiable(Cube.backward))


class DetachedCube(Cube):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x.detach())
        return x**3


def ctc(model):
    scores = model(DATA).transpose(0, 1).log_softmax(-1)
    return F.ctc_loss(scores, TOKENS.clamp(1, 3), [5] * 3, [2] * 3)


def run(model):
    return model(DATA)


EXACT = {
    "transformer": (
        lambda: nn.TransformerEncoderLayer(4, 2, 8, 0.0, "gelu", batch_first=True),
        run,
    ),
    "attention": (mlp, lambda m: F.scaled_dot_product_attention(*[m(DATA)[None]] * 3)),
    "lstm": (lambda: nn.LSTM(4, 3), lambda m: m(DATA)[0]),
    "channels-last": (channels_last, lambda m: m(DATA[None].to(memory_format=torch.channels_last))),
    "tied, frozen, unused": (tied_frozen_and_unused, run),
    "batch norm": (lambda: mlp(nn.BatchNorm1d(5)), run),
    "dropout": (lambda: mlp(nn.Dropout()), run),
    "compiled": (lambda: torch.compile(mlp()), run),
    "compiled, aot_eager": (lambda: torch.compile(mlp(), backend="aot_eager"), run),
    "checkpoint": (lambda: mlp(nn.Dropout()), lambda m: checkpoint(m, DATA, use_reentrant=False)),
    "sound custom function": (mlp, lambda m: Cube.apply(m(DATA))),
}
BY_DIFFERENCES = {
    "sparse embedding": (lambda: nn.Embedding(5, 3, sparse=True), lambda m: m(TOKENS)),
    "once_differentiable": (mlp, lambda m: OnceCube.apply(m(DATA))),
    "detached": (mlp, lambda m: DetachedCube.apply(m(DATA))),
    "ctc_loss": (mlp, ctc),
    "EmbeddingBag": (lambda: nn.EmbeddingBag(5, 3), lambda m: m(TOKENS)),
    # Exact from torch 2.14 on.
    "cdist": (mlp, lambda m: torch.cdist(m(DATA), DATA)),
    "cdist, with zeros": (mlp, lambda m: torch.cdist(*[m(DATA)] * 2)),
    "pdist": (mlp, lambda m: torch.pdist(m(DATA)[0])),
}
CASES = EXACT | BY_DIFFERENCES


@pytest.mark.parametrize("name", CASES)
def test_products_match_differences_of_plain_gradients(name):
    torch.manual_seed(0)
    model, forward, level = CASES[name][0]().double(), CASES[name][1], sosp.Equality()
    parameters = FlatParameters(list(model.parameters()))
    start, direction, y = parameters.read(), normal(parameters.size), normal(1)

    def closure():
        outputs = forward(model)
        level(outputs.cos().mean())
        return outputs.sin().sum()

    def plain(step):
        torch.manual_seed(1)
        parameters.write(start + step * direction)
        with torch.compiler.set_stance("force_eager"):
            outputs = forward(model)
        value = outputs.cos().mean()
        total = outputs.sin().sum() + y * value
        return parameters.flatten(
            torch.autograd.grad(total, parameters.params, allow_unused=True)
        ), value

    (ahead, above), (behind, below) = plain(1e-6), plain(-1e-6)
    parameters.write(start)
    torch.manual_seed(1)
    problem = Problem(parameters, [level], 0)
    with warnings.catch_warnings(record=True) as caught, problem.using(closure):
        warnings.simplefilter("always")
        here = problem.evaluate()
        problem.trial(start + 0.1)
        product, change = here.hessian(y)(direction), here.jvp(direction)
        dense = here.dense_hessian(y) if parameters.size < 50 else None
    torch.testing.assert_close(product, (ahead - behind) / 2e-6, atol=1e-5, rtol=1e-5)
    assert change.item() == pytest.approx((above - below).item() / 2e-6, abs=1e-6)
    if dense is not None:
        torch.testing.assert_close(dense @ direction, product, atol=1e-5, rtol=1e-5)
    notices = [w for w in caught if "differences of gradients" in str(w.message)]
    assert len(notices) == problem.fallback.active <= (name in BY_DIFFERENCES)


@pytest.mark.parametrize(
    ("known", "size"), [(True, 1.0), (True, 1e-10), (False, 1.0)], ids=["known", "small", "unknown"]
)
def test_a_wrong_batching_rule_does_not_reach_the_jacobian(known, size, monkeypatch):
    if not known:
        monkeypatch.setattr(dense_rows, "_WRONG_IN_BATCHES", ())
    x, bound = variable(normal(2, 4)), sosp.Inequality()

    def values(x):
        return torch.cat([x[0], size * torch.cdist(x, DATA[0]).flatten()])

    def closure():
        bound(values(x))
        return x.sum()

    problem = Problem(FlatParameters([x]), [bound], 0)
    with problem.using(closure):
        found = problem.evaluate().jacobian()
    expected = torch.autograd.functional.jacobian(values, x).flatten(1)
    torch.testing.assert_close(found, expected, atol=0, rtol=1e-9)


def test_a_linear_loss_and_constraint_have_no_curvature():
    x = variable([1.0, 2.0])
    bound = sosp.Inequality(lambda: -x)
    assert sosp.ICPD([x], [bound]).solve(lambda: x.sum()).status == "converged"
    assert x.tolist() == pytest.approx([0, 0], abs=1e-6)


@every_optimizer
def test_a_step_has_the_effects_of_one_ordinary_call(build):
    torch.manual_seed(0)
    model = mlp(nn.BatchNorm1d(5), nn.Dropout()).double()
    optimizer, masks = build(model.parameters()), []
    model[2].register_forward_hook(lambda _, inputs, outputs: masks.append(outputs == 0))
    for step in range(2):
        twin = copy.deepcopy(model)
        torch.manual_seed(step)
        expected, random_state = twin(DATA).square().mean().detach(), torch.get_rng_state()
        torch.manual_seed(step)
        assert optimizer.step(lambda: model(DATA).square().mean()) == expected
        assert_identical(list(model.buffers()), list(twin.buffers()))
        assert torch.equal(torch.get_rng_state(), random_state)
        assert all(torch.equal(mask, masks[0]) for mask in masks)
        masks.clear()


def test_certify_leaves_statistics_alone_and_solve_updates_them_once_a_step():
    model = mlp(nn.BatchNorm1d(5)).double()
    sosp.certify(model.parameters(), lambda: model(DATA).square().mean())
    assert model[1].num_batches_tracked == 0
    sosp.ICPD(model.parameters()).solve(lambda: model(DATA).square().mean(), max_steps=3)
    assert model[1].num_batches_tracked == 3


@pytest.mark.parametrize("build", [sosp.SCPD, sosp.ICPD])
def test_autocast_around_the_step_equals_autocast_inside_the_closure(build):
    around, inside = Training(build), Training(build)
    with torch.autocast("cpu", torch.bfloat16):
        around.run(5)
    for _ in range(5):
        inside.optimizer.step(torch.autocast("cpu", torch.bfloat16)(inside.closure))
    assert_identical(around.everything(), inside.everything())
    assert around.closure() < Training(build).closure()


@every_optimizer
@pytest.mark.parametrize("report", [lambda loss: loss, torch.detach, torch.Tensor.item])
def test_a_closure_may_call_backward(build, report):
    training = Training(build)

    def closure():
        training.optimizer.zero_grad()
        loss = training.closure()
        loss.backward()
        return report(loss)

    for _ in range(3):
        training.optimizer.step(closure)
    assert_identical(training.everything(), Training(build).run(3).everything())


def clipping(model):
    model(DATA).sum().backward()
    nn.utils.clip_grad_norm_(model.parameters(), 1.0)


def accumulating(model):
    model[0].bias.grad = torch.ones(4).double()
    model(DATA).sum().backward()


@pytest.mark.filterwarnings("ignore:None of the inputs")
@pytest.mark.parametrize(
    ("closure", "message"),
    [
        (lambda m: checkpoint(m[2], m[0](DATA), use_reentrant=True).sum(), "use_reentrant=False"),
        (lambda m: m[2](checkpoint(m[0], DATA, use_reentrant=True)).sum(), "use_reentrant=False"),
        (clipping, "clipping.*Remove it"),
        (accumulating, "accumulation.*larger batch"),
    ],
)
def test_what_cannot_work_names_its_remedy(closure, message):
    model = mlp().double()
    with pytest.raises(ValueError, match=message):
        sosp.SCPD(model.parameters()).step(lambda: closure(model))


@pytest.mark.parametrize(
    "loss", [lambda x: x.norm() ** 2, lambda x: torch.linalg.eigh(x + torch.eye(2))[1].sin().sum()]
)
def test_a_derivative_that_is_silently_nan_is_reported(loss):
    x = variable(torch.zeros(2, 2))
    with pytest.raises(sosp.NonFiniteError, match="norm at 0.*eigh"):
        sosp.ICPD([x]).step(lambda: loss(x))


def test_a_gradient_scaler_without_constrain_is_told_both_remedies():
    x, scaler = variable([1.0], torch.float32), torch.amp.GradScaler("cpu")
    scaler.scale(x.sum()).backward()
    with pytest.raises(TypeError, match=r"constrain\(loss\).backward.*step\(closure\)"):
        scaler.step(sosp.SCPD([x]))


@every_optimizer
@pytest.mark.parametrize("fault", [KeyboardInterrupt, MemoryError])
def test_a_fault_at_any_closure_call_loses_nothing(build, fault):
    training = Training(build)
    training.model.insert(1, nn.Sequential(nn.BatchNorm1d(4, affine=False), nn.Dropout(0.1)))
    for _ in range(2):
        before, random_state = training.everything(), torch.get_rng_state()
        for failing in range(1, 100):
            calls = []

            def closure(calls=calls, failing=failing):
                calls.append(training.closure())
                if len(calls) == failing:
                    raise fault
                return calls[-1]

            try:
                training.optimizer.step(closure)
                break
            except fault:
                assert_identical(training.everything(), before)
                assert torch.equal(torch.get_rng_state(), random_state)
        assert failing > 1
