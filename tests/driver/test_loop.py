"""The ordinary loop against the closure form, which has tests of its own."""

import copy
import io

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.checkpoint import checkpoint

import torchsosp as sosp
from tests.optimizers import assert_identical

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


class Run:
    """A regression with a noisy bound for each of two groups, and an exact one on the weights."""

    def __init__(self, build=sosp.SCPD, boxed=False, **options):
        torch.manual_seed(0)
        self.model = nn.Sequential(nn.Linear(4, 6), nn.Tanh(), nn.Linear(6, 1)).double()
        self.forward, self.means, self.steps = self.model, sosp.Inequality(name="means"), 0
        self.unit = sosp.Equality(lambda: self.model[2].weight.square().sum() - 1, name="unit")
        listed = [self.means, self.unit, *[sosp.Box(self.model[0].bias, -0.6, 0.6)] * boxed]
        self.optimizer = build(self.model.parameters(), listed, **options)

    def batch(self, size=64):
        self.steps += 1
        return torch.randn(size, 4, generator=torch.Generator().manual_seed(self.steps)).double()

    def loss(self, inputs):
        outputs = self.forward(inputs).squeeze(1)
        members = F.one_hot((inputs[:, 1] > 0.5).long(), 2).double()
        counts = members.sum(0)
        self.means(outputs @ members / counts.clamp_min(1) - 0.5, weight=counts)
        return F.mse_loss(outputs, inputs[:, 0] + 1)

    def by_closures(self, steps):
        for _ in range(steps):
            self.optimizer.step(lambda inputs=self.batch(): self.loss(inputs))  # noqa: B008
        return self

    def loop(self, steps, parts=1, edit=lambda params: None, cosine=False):
        scheduler = cosine and torch.optim.lr_scheduler.CosineAnnealingLR(self.optimizer, steps)
        for _ in range(steps):
            for inputs in self.batch().chunk(parts):
                (self.optimizer.constrain(self.loss(inputs)) / parts).backward()
            edit(list(self.model.parameters()))
            self.optimizer.step()
            self.optimizer.zero_grad()
            if scheduler:
                scheduler.step()
        return self

    def assert_solved(self):
        """The outputs are x + 0.5 at best, so the loss is 0.25 and the multipliers sum to 1."""
        with torch.no_grad():
            assert self.loss(self.batch(20_000)).item() == pytest.approx(0.26, abs=0.05)
            assert abs(self.unit().item()) < 1e-3
        assert self.optimizer.multipliers["means"].sum().item() == pytest.approx(1, abs=0.3)

    def weights(self):
        return nn.utils.parameters_to_vector(self.model.parameters()).detach()


@pytest.mark.parametrize("build", [sosp.SCPD, sosp.StochasticBarrierAL])
@pytest.mark.parametrize("options", [{}, {"boxed": True}, {"weight_decay": 0.1}])
def test_the_loop_takes_the_closure_forms_steps(build, options):
    loop, closures = Run(build, **options).loop(6), Run(build, **options).by_closures(6)
    torch.testing.assert_close(loop.weights(), closures.weights(), atol=1e-9, rtol=0)
    assert loop.optimizer.stats["hessian_products"] > 0


def test_constrain_has_the_losss_value_and_the_lagrangians_gradient():
    x = torch.tensor([1.0, 2.0], requires_grad=True)
    bound = sosp.Inequality(multiplier=3.0, price=3.0)
    optimizer = sosp.SCPD([x], [bound])
    bound(x[0] - 0.5)
    output = optimizer.constrain(x.square().sum())
    output.backward()
    assert output.item() == 5 and x.grad.tolist() == pytest.approx([5, 4])


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"parts": 4},
        {"edit": lambda params: nn.utils.clip_grad_norm_(params, 0.02)},
        {"edit": lambda params: [param.grad.mul_(1e3) for param in params]},
    ],
    ids=["plain", "accumulated", "clipped", "scaled"],
)
def test_the_solution_is_found_whatever_acts_on_the_gradients(options):
    Run().loop(300, cosine=True, **options).assert_solved()


def test_masked_entries_never_move():
    run = Run()
    before = run.model[2].weight[0, :2].clone()
    run.loop(60, edit=lambda params: params[2].grad[0, :2].zero_())
    assert torch.equal(run.model[2].weight[0, :2], before) and abs(run.unit()) < 0.05


def test_evaluation_changes_nothing():
    def evaluate(_):
        with torch.no_grad():
            loss = run.loss(torch.full((8, 4), 9.0).double())
            assert run.optimizer.constrain(loss) is loss

    run = Run()
    assert torch.equal(run.loop(30, edit=evaluate).weights(), Run().loop(30).weights())


@pytest.mark.parametrize("owner", ["optimizer", "model"])
@pytest.mark.parametrize("set_to_none", [True, False])
def test_a_step_that_the_scaler_skips_leaves_no_trace(owner, set_to_none):
    run, scaler = Run().loop(10), torch.amp.GradScaler("cpu", init_scale=4)
    run.model.float()
    twin = copy.deepcopy(run.optimizer.state_dict())

    def step(inputs, factor=1.0):
        outputs = run.model(inputs)
        run.means(factor * outputs.mean().expand(2))
        scaler.scale(run.optimizer.constrain(factor * outputs.square().mean())).backward()
        scaler.step(run.optimizer), scaler.update()
        getattr(run, owner).zero_grad(set_to_none)

    weights, results = copy.deepcopy(run.model.state_dict()), []
    for skipped in (False, True):
        run.model.load_state_dict(weights), run.optimizer.load_state_dict(twin)
        for at in range(4):
            if skipped and at == 2:
                step(torch.ones(8, 4), torch.inf)
            step(torch.ones(8, 4) * at)
        results.append([run.weights(), run.optimizer.multipliers])
    assert_identical(*results)


@pytest.mark.parametrize("units", [1.0, 1e-7])
def test_float16_under_a_scaler_finds_the_optimum(units):
    """Small units would underflow in float16, and the first scales overflow."""
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(4, 16), nn.Tanh(), nn.Linear(16, 1))
    bound, data = sosp.Inequality(name="mean"), torch.randn(2048, 4)
    optimizer = sosp.SCPD(model.parameters(), [bound])
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 300)
    scaler = torch.amp.GradScaler("cpu", init_scale=2**18 / units)
    for step in range(300):
        x = data[64 * (step % 32) :][:64]
        with torch.autocast("cpu", torch.float16):
            outputs = model(x).float()
        bound(units * (outputs.mean() - 0.5))
        loss = units * (outputs - 1 - x[:, :1]).square().mean()
        scaler.scale(optimizer.constrain(loss)).backward()
        scaler.step(optimizer), scaler.update(), optimizer.zero_grad()
        if optimizer.stats:
            scheduler.step()
    assert optimizer.stats["step"] < 300
    assert (model(data) - 0.5 - data[:, :1]).square().mean() < 0.02
    assert optimizer.multipliers["mean"].item() == pytest.approx(1, abs=0.1)


def test_a_nan_is_reported_by_step_and_nothing_is_lost():
    run = Run().loop(6)
    before = run.weights()
    run.optimizer.constrain(run.loss(run.batch() * torch.nan)).backward()
    with pytest.raises(sosp.NonFiniteError):
        run.optimizer.step()
    run.optimizer.zero_grad()
    assert torch.equal(run.weights(), before)
    assert run.loop(3).optimizer.stats["step"] == 9


@pytest.mark.parametrize("stop", [5, 31])
def test_a_resumed_loop_is_identical(stop):
    whole, resumed, file = Run().loop(stop, parts=2), Run(), io.BytesIO()
    torch.save([whole.model.state_dict(), whole.optimizer.state_dict()], file)
    weights, state = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    resumed.model.load_state_dict(weights), resumed.optimizer.load_state_dict(state)
    resumed.steps = stop
    assert torch.equal(resumed.loop(25, parts=2).weights(), whole.loop(25, parts=2).weights())


def test_a_closure_that_calls_constrain_is_the_loop_and_still_serves_solve():
    run = Run()

    def closure(inputs):
        loss = run.optimizer.constrain(run.loss(inputs))
        run.optimizer.zero_grad()
        loss.backward()
        return loss

    for _ in range(12):
        inputs = run.batch()
        assert run.optimizer.step(lambda inputs=inputs: closure(inputs)) > 0
    assert torch.equal(run.weights(), Run().loop(12).weights())
    assert run.optimizer.solve(lambda: closure(inputs), 5).loss < 0.5
    assert run.by_closures(2).optimizer.stats["step"] == 19


def test_a_step_without_constrain_or_backward_names_both_remedies():
    for forgotten in ("constrain", "backward"):
        run = Run()
        loss = run.loss(run.batch())
        loss.backward() if forgotten == "constrain" else run.optimizer.constrain(loss)
        with pytest.raises(TypeError, match=r"constrain\(loss\).backward.*step\(closure\)"):
            run.optimizer.step()


def test_a_constraint_called_twice_is_named():
    run = Run()
    run.loss(run.batch())
    with pytest.warns(UserWarning, match="'means' was called more than once"):
        run.loop(1)


def test_a_constraint_that_no_optimizer_was_given_is_named_once():
    run, forgotten = Run(), sosp.Inequality(name="forgotten")
    with pytest.warns(UserWarning, match="'forgotten' was called, but no optimizer") as caught:
        for one in (run, run, Run()):
            forgotten(run.model[0].bias.sum())
            one.loop(1)
    assert len(caught) == 1


def test_other_optimizers_constraints_and_evaluations_are_not_named():
    early, watched = sosp.Inequality(), sosp.Inequality()
    early(torch.ones(1, requires_grad=True))  # as in a trial before any optimizer is built
    first = Run()
    second = Run(lambda params, listed: sosp.Constrained(torch.optim.SGD(params), listed))
    for _ in range(3):
        losses = [run.loss(run.batch()) for run in (first, second)]
        with torch.no_grad():
            watched(first.model[0].bias)
        for run, loss in zip((first, second), losses, strict=True):
            run.optimizer.constrain(loss).backward()
            run.optimizer.step(), run.optimizer.zero_grad()


def test_a_saddle_without_a_gradient_is_left():
    x = torch.zeros(3, requires_grad=True)
    optimizer = sosp.SCPD([x])
    for _ in range(200):
        optimizer.constrain((x[0] ** 2 - 1) ** 2 + x[1:].square().sum()).backward()
        optimizer.step(), optimizer.zero_grad()
    assert abs(x[0].item()) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("checkpointed", [False, True])
@pytest.mark.parametrize("options", [{"is_causal": True}, {"attn_mask": torch.eye(5) > -1}, {}])
def test_fused_attention_gives_the_curvature_of_plain_attention(options, checkpointed):
    def attend(tokens):
        return F.scaled_dot_product_attention(tokens, tokens.tanh(), tokens, **options)

    def step_size(loop):
        torch.manual_seed(0)
        tokens = torch.randn(2, 2, 5, 8).double().requires_grad_()
        optimizer = sosp.SCPD([tokens])

        def loss():
            outputs = checkpoint(attend, tokens, use_reentrant=False) if checkpointed else None
            return (attend(tokens) if outputs is None else outputs).sin().sum()

        if loop:
            optimizer.constrain(loss()).backward()
        optimizer.step(None if loop else loss)
        return optimizer._method.step.plain.sizing.sharpness.value

    assert step_size(loop=True) == pytest.approx(step_size(loop=False), rel=1e-9)


def test_a_compiled_model_trains_without_curvature_and_says_so_once():
    torch.compiler.reset()  # another test's backward pass may have been compiled for a single use
    run = Run()
    run.forward = torch.compile(run.model, backend="aot_eager")
    with pytest.warns(UserWarning, match="no second derivative.*compiled") as caught:
        run.loop(300, cosine=True)
    assert len(caught) == 1
    run.forward = run.model
    run.assert_solved()


def test_another_optimizer_trains_its_own_parameters():
    ours, other = (torch.zeros(1, requires_grad=True) for _ in "ab")
    bound = sosp.Inequality(lambda: ours + other - 1)
    optimizers = [sosp.SCPD([ours], [bound]), torch.optim.Adam([other], 0.02)]
    for _ in range(400):
        optimizers[0].constrain(((ours - 1) ** 2 + (other - 1) ** 2).sum()).backward()
        for optimizer in optimizers:
            optimizer.step(), optimizer.zero_grad()
    assert [ours.item(), other.item()] == pytest.approx([0.5, 0.5], abs=0.05)


def test_the_published_form_asks_for_a_closure():
    x = torch.ones(1, requires_grad=True)
    with pytest.raises(TypeError, match="needs a closure"):
        sosp.SCPD.paper([x]).constrain(x.sum())
