"""What real training code does to graphs, gradients and parameters."""

import copy
import warnings
from functools import partial

import pytest
import torch
from torch import nn
from torch.autograd.function import once_differentiable
from torch.utils import checkpoint as checkpointing

import torchsosp as sosp
from tests.optimizers import assert_identical
from tests.releases import SHOWS_HOOKS

pytestmark = pytest.mark.filterwarnings("ignore:The graph")


def around_adam(params, constraints=(), **options):
    return sosp.Constrained(torch.optim.Adam(params, 0.02, (0.5, 0.99), **options), constraints)


both = pytest.mark.parametrize("build", [sosp.SCPD, around_adam])


class Fused(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return x.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx, upstream):
        return upstream


class Run:
    """The outputs want a mean of 1, and may have 0.5."""

    def __init__(self, build, forward=lambda model, x: model(x), **options):
        torch.manual_seed(0)
        self.model = nn.Sequential(nn.Linear(3, 6), nn.Tanh(), nn.Linear(6, 6))
        self.mean, self.forward, self.steps = sosp.Inequality(name="mean"), forward, 0
        self.optimizer = build(self.model.parameters(), [self.mean], **options)

    def loss(self):
        self.steps += 1
        x = torch.randn(32, 3, generator=torch.Generator().manual_seed(self.steps))
        outputs = self.forward(self.model, x.requires_grad_())
        self.mean(outputs.mean() - 0.5)
        return (outputs - 1).square().mean()

    def backward(self):
        self.optimizer.constrain(self.loss()).backward()

    def run(self, steps, backward=backward):
        for _ in range(steps):
            backward(self)
            self.optimizer.step(), self.optimizer.zero_grad()
        return self

    def assert_met(self):
        assert self.model(torch.randn(999, 3)).mean().item() == pytest.approx(0.5, abs=0.1)


def selective(model, x):
    kept = [torch.ops.aten.addmm.default]
    contexts = partial(checkpointing.create_selective_checkpoint_contexts, kept)
    return checkpointing.checkpoint(model, x, use_reentrant=False, context_fn=contexts)


GRAPHS = {
    "once differentiable": lambda model, x: Fused.apply(model(x)),
    "reentrant": partial(checkpointing.checkpoint, use_reentrant=True),
    "selective": selective,
}


@both
@pytest.mark.parametrize("graph", GRAPHS)
def test_the_bound_holds_whatever_the_graph_allows(build, graph):
    if graph == "selective" and not SHOWS_HOOKS:
        # After a single extra pass, it is the loop's own that fails, with torch's message.
        message = "Upgrade torch" if build is sosp.SCPD else "selective activation checkpoint"
        with pytest.raises(RuntimeError, match=message):
            Run(build, selective).run(1)
    else:
        Run(build, GRAPHS[graph]).run(150).assert_met()


@both
def test_a_compiled_graph_that_allows_one_pass_still_meets_the_bound(build):
    run = Run(build)
    compiled = torch.compile(run.model, backend="aot_eager")
    compiled(torch.randn(32, 3, requires_grad=True)).sum().backward()  # so it donates its buffers
    run.model.zero_grad()
    run.forward = lambda _, x: compiled(x)
    run.run(150).assert_met()


@both
def test_a_backward_hook_sees_only_the_users_passes(build):
    run, seen = Run(build), []
    run.model[2].register_full_backward_hook(lambda *_: seen.append(1))
    run.run(10)
    assert len(seen) == 10 and run.optimizer.stats["step"] == 10


@both
@pytest.mark.filterwarnings("ignore:.*does not depend")
def test_the_weights_may_be_reached_by_a_second_backward_pass(build):
    held = []

    def forward(model, x):
        held[:] = [outputs := model(x), outputs.detach().requires_grad_()]
        return held[1]

    Run(build, forward).run(
        150, lambda r: (r.backward(), held[0].backward(held[1].grad))
    ).assert_met()


@both
def test_gradients_may_be_set_aside_between_two_losses(build):
    def surgery(run):
        run.backward()
        kept = [param.grad.clone() for param in run.model.parameters()]
        run.optimizer.zero_grad()
        run.optimizer.constrain(0 * run.model[0].bias.sum()).backward()
        for param, gradient in zip(run.model.parameters(), kept, strict=True):
            param.grad = gradient

    Run(build).run(150, surgery).assert_met()


@both
def test_the_order_of_zero_grad_does_not_matter(build):
    def late(run):
        loss = run.optimizer.constrain(run.loss())
        run.optimizer.zero_grad(), loss.backward()

    def after_a_discarded_batch(run):
        if run.steps == 3:
            run.backward(), run.model.zero_grad()
            run.steps -= 1
        run.backward()

    usual = list(Run(build).run(9).model.parameters())
    for order in (late, after_a_discarded_batch):
        assert_identical(list(Run(build).run(9, order).model.parameters()), usual)


@both
@pytest.mark.parametrize("set_to_none", [True, False])
@pytest.mark.parametrize("parts", [1, 2])
@pytest.mark.parametrize("spike", [1e3, torch.inf])
def test_a_skipped_step_is_dropped_by_a_zero_grad_just_before_backward(
    build, set_to_none, parts, spike
):
    """The scale overflows on the finite spike too."""

    def trained(skipped):
        run, scaler = Run(build), torch.amp.GradScaler("cpu", 2.0**120)
        for factor in [1.0] * 6 + [spike] * skipped + [1.0] * 2:
            run.forward = lambda model, x, factor=factor: factor * model(x)
            for part in range(parts):
                loss = run.optimizer.constrain(run.loss()) / parts
                part or run.model.zero_grad(set_to_none)
                scaler.scale(loss).backward()
            run.steps -= parts * (factor != 1)
            scaler.step(run.optimizer), scaler.update()
        assert run.optimizer.stats["step"] == 8
        return [list(run.model.parameters()), run.optimizer.multipliers]

    assert_identical(trained(True), trained(False))


@both
@pytest.mark.parametrize("cause", ["discarded", "detached"])
def test_a_bound_whose_gradient_never_arrives_is_named_within_400_steps(build, cause):
    def backward(run):
        loss = run.loss()
        if cause == "detached":
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # of the second call
                run.mean(Fused.apply(run.model[2].bias).sum() * 0 + 1)
                return run.optimizer.constrain(loss).backward()
        run.optimizer.constrain(loss).backward(retain_graph=True)
        run.model.zero_grad(), loss.backward()

    with pytest.warns(UserWarning, match="'mean'.*reaches the weights"):
        Run(build).run(400, backward)


def test_the_decay_does_not_grow_with_the_parts_of_a_batch():
    def parts(count, run):
        for _ in range(count):
            run.optimizer.constrain(
                0 * run.model[0].bias.sum() + run.model[0].bias[0] / count
            ).backward()

    whole, split = (Run(sosp.SCPD, weight_decay=0.1, norm="diagonal") for _ in range(2))
    for run, count in ((whole, 1), (split, 4)):
        run.run(1, partial(parts, count))
    moments = (
        r.optimizer.state_dict()["state"]["torchsosp"]["method"]["step"]["plain"]
        for r in (whole, split)
    )
    torch.testing.assert_close(*(one["directions"]["states"][1]["momentum"] for one in moments))


@both
def test_opacus_is_refused_by_name(build):
    run = Run(build)
    for param in run.model.parameters():
        param.grad_sample = None
    with pytest.raises(TypeError, match="Opacus"):
        run.backward()


@both
def test_layers_take_turns_and_a_checkpoint_resumes_whichever_are_frozen(build):
    def rotating(run):
        for at in (0, 2):
            run.model[at].weight.requires_grad_(at == run.steps // 3 % 2 * 2)
        run.backward()

    whole, resumed = Run(build).run(10, rotating), Run(build)
    resumed.model.load_state_dict(whole.model.state_dict())
    resumed.optimizer.load_state_dict(copy.deepcopy(whole.optimizer.state_dict()))
    resumed.steps = whole.steps
    assert_identical(*(list(run.run(8, rotating).model.parameters()) for run in (resumed, whole)))
    whole.run(140, rotating).assert_met()


@both
def test_the_multiplier_is_found_though_no_tensor_trains_in_two_steps_in_a_row(build):
    torch.manual_seed(0)
    pair, bound = [torch.zeros(4, requires_grad=True) for _ in range(2)], sosp.Inequality(name="c")
    optimizer = build(pair, [bound])
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 300)
    for step, noise in enumerate(0.1 * torch.randn(300, 8, 4)):
        for at, tensor in enumerate(pair):
            tensor.requires_grad_(at == step % 2)
        outputs = sum(pair) + noise
        bound(outputs.mean() - 0.5)
        optimizer.constrain((outputs - 1).square().mean()).backward()
        optimizer.step(), optimizer.zero_grad(), scheduler.step()
    assert sum(pair).mean().item() == pytest.approx(0.5, abs=0.03)
    assert optimizer.multipliers["c"].item() == pytest.approx(1, abs=0.2)


def test_a_layer_that_is_skipped_stays_where_it_is():
    run = Run(sosp.SCPD, weight_decay=0.1, decoupled_weight_decay=True).run(5)
    before, run.forward = run.model[2].weight.clone(), lambda model, x: model[0](x)
    assert torch.equal(run.run(3).model[2].weight, before)


@pytest.mark.parametrize("build", [sosp.SCPD, around_adam, sosp.ICPD])
def test_complex_weights_reach_the_nearest_point_of_a_ball(build):
    target = torch.tensor([[3 + 4j, 0], [0, 5j]]) / 50**0.5 * 2
    z = torch.full((2, 2), 0.1 + 0j, requires_grad=True)
    optimizer = build([z], [sosp.Inequality(lambda: (z.conj() * z).real.sum() - 1, name="ball")])
    steps = 20 if build is sosp.ICPD else 300
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps + 20 * (steps == 20))
    for _ in range(steps):
        optimizer.step(lambda: torch.view_as_real(z - target).square().sum()), scheduler.step()
    torch.testing.assert_close(z.detach(), target / 2, atol=0.03, rtol=0)
    assert_identical(copy.deepcopy(optimizer.state_dict()), optimizer.state_dict())


@pytest.mark.parametrize("build", [sosp.SCPD, around_adam, sosp.ICPD])
@pytest.mark.parametrize("head", [nn.Identity, partial(nn.Linear, 1, 1)])
def test_a_lazy_module_may_be_built_after_the_optimizer(build, head):
    torch.manual_seed(0)
    model, x = nn.Sequential(nn.LazyLinear(1), head()), torch.randn(16, 2)
    optimizer = build(model.parameters())
    for _ in range(15 if build is sosp.ICPD else 150):
        loss = optimizer.step(lambda: (model(x) - x[:, :1]).square().mean())
    assert loss < 0.01


def test_a_warning_that_python_shows_once_stays_shown_once():
    x = torch.ones(4, requires_grad=True)
    optimizer = sosp.NewtonCG([x])
    optimizer.step(lambda: x.square().sum())
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")
        for target in range(3):
            warnings.warn("the user's own", stacklevel=1)
            optimizer.step(lambda target=target: (x - target).square().sum())
    assert len(caught) == 1
