"""`Constrained` around torch's own optimizers."""

import copy
import io
import itertools
import pickle
from functools import partial

import pytest
import torch
from torch import nn, optim

import torchsosp as sosp
from tests.optimizers import assert_identical
from torchsosp.checkpoints.checkpoint import sealed

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

INNER = {
    "SGD": partial(optim.SGD, lr=0.5, momentum=0.5),
    "AdamW": partial(optim.AdamW, lr=0.05, weight_decay=0.0),
    "RMSprop": partial(optim.RMSprop, lr=0.02),
    "SparseAdam": partial(optim.SparseAdam, lr=0.05),
}
if hasattr(optim, "Muon"):
    INNER["Muon"] = partial(optim.Muon, lr=0.05, weight_decay=0.0, momentum=0.5)
every_inner = pytest.mark.parametrize("inner", INNER)


class Run:
    """The table wants to be 1, and its mean is at most 0.5. So the multiplier is 1."""

    def __init__(self, inner="AdamW", bound=0.5, sets=lambda weight: [], steps=400, wrap=True):
        torch.manual_seed(0)
        self.table = nn.Embedding(4, 4, sparse=inner == "SparseAdam")
        self.table.weight.data.mul_(0.1)
        self.mean, self.bound, self.steps = sosp.Inequality(name="mean"), bound, 0
        self.optimizer = INNER[inner](self.table.parameters())
        if wrap:
            self.optimizer = sosp.Constrained(self.optimizer, [self.mean, *sets(self.table.weight)])
        self.scheduler = optim.lr_scheduler.CosineAnnealingLR(self.optimizer, steps)

    def loss(self):
        noise = 0.1 * torch.randn(8, 4, generator=torch.Generator().manual_seed(self.steps))
        outputs = self.table(torch.arange(8) % 4) + noise
        self.mean(outputs.mean() - self.bound)
        return (outputs - 1).square().mean()

    def run(self, steps):
        for _ in range(steps):
            getattr(self.optimizer, "constrain", lambda loss: loss)(self.loss()).backward()
            assert self.table.weight.grad.is_sparse == self.table.sparse
            self.optimizer.step(), self.optimizer.zero_grad(), self.scheduler.step()
            self.steps += 1
        return self

    def everything(self):
        return copy.deepcopy([one.state_dict() for one in self.parts()])

    def parts(self):
        return self.table, self.optimizer, self.scheduler


@every_inner
def test_it_finds_the_known_multiplier_and_resumes_bit_for_bit(inner):
    whole, resumed, file = Run(inner).run(20), Run(inner), io.BytesIO()
    torch.save(whole.everything(), file)
    saved = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    for part, state in zip(resumed.parts(), saved, strict=True):
        part.load_state_dict(state)
    resumed.steps = 20
    assert resumed.optimizer.param_groups is resumed.optimizer.inner.param_groups
    assert_identical(resumed.run(10).everything(), whole.run(10).everything())
    whole.run(370)
    assert whole.table.weight.mean().item() == pytest.approx(0.5, abs=0.02)
    assert whole.optimizer.multipliers["mean"].item() == pytest.approx(1, abs=0.1)
    assert whole.optimizer.stats["hessian_products"] == 0


@every_inner
def test_under_a_slack_bound_the_run_is_the_inner_optimizers_own(inner):
    plain, wrapped = (Run(inner, bound=9, wrap=wrap).run(12) for wrap in (False, True))
    torch.testing.assert_close(wrapped.table.weight, plain.table.weight)


def test_without_noise_or_a_schedule_it_converges():
    x = torch.tensor([3.0, 0.0], requires_grad=True)
    optimizer = sosp.Constrained(optim.SGD([x], 0.1), [sosp.Equality(lambda: x.sum(), name="sum")])
    for _ in range(500):
        optimizer.step(lambda: (x - 1).square().sum())
    assert x.abs().max() < 1e-3
    assert optimizer.multipliers["sum"].item() == pytest.approx(2, abs=1e-2)


def test_it_keeps_nothing_of_the_parameters_size():
    x = torch.ones(1000, requires_grad=True)
    optimizer = sosp.Constrained(optim.SGD([x], 0.1), [sosp.Inequality(lambda: x.mean())])
    for _ in range(8):
        optimizer.step(lambda: x.square().mean())
    sizes = [
        t.numel()
        for t in torch.utils._pytree.tree_leaves(optimizer.state_dict())
        if torch.is_tensor(t)
    ]
    assert max(sizes) == 1 and optimizer._problem.parameters._held.stride() == (0,)


def test_sets_are_projected_on_and_kept_by_the_moves_after_training():
    run = Run(bound=0.2, sets=lambda weight: [sosp.Box(weight, -1, 0.3)]).run(8)
    assert run.table.weight.max() == 0.3
    assert run.optimizer.restore_feasibility(run.loss) <= 1e-6 and run.table.weight.max() <= 0.3
    with pytest.raises(ValueError, match="Polytope.*no cheap projection"):
        Run(sets=lambda weight: [sosp.Polytope(weight, torch.ones(1, 16), torch.ones(1))])


def test_copies_train_on_alike():
    run = Run().run(8)
    for twin in (copy.deepcopy(run), pickle.loads(pickle.dumps(run))):
        assert twin.optimizer.defaults == run.optimizer.defaults
        assert_identical(twin.run(3).everything(), Run().run(11).everything())


class Averaging(optim.SGD):
    mode = "train"

    def eval(self, mode="eval"):
        self.mode = mode
        return mode

    def _swap(self):
        raise NotImplementedError


def test_the_inner_optimizers_public_methods_are_passed_on_also_by_a_copy():
    x = torch.ones(1, requires_grad=True)
    optimizer = sosp.Constrained(Averaging([x], 0.1), [sosp.Box(x, 0, 1)])
    for twin in (copy.deepcopy(optimizer), pickle.loads(pickle.dumps(optimizer))):
        assert twin.eval(mode="average") == twin.inner.mode == "average"
    assert optimizer.inner.mode == "train"
    assert not any(hasattr(optimizer, name) for name in ("train", "mode", "_swap"))
    assert not hasattr(sosp.Constrained.__new__(sosp.Constrained), "eval")
    with pytest.raises(AttributeError, match="'Constrained' object has no attribute 'train'"):
        optimizer.train()


def test_a_new_group_gets_the_inner_optimizers_defaults_and_its_own_constraint():
    run, extra = Run().run(3), torch.ones(1, requires_grad=True)
    run.optimizer.add_param_group({"params": [extra], "constraints": [sosp.Box(extra, 0, 0.5)]})
    run.optimizer.step(lambda: run.loss() - extra.sum())
    assert extra == 0.5 and run.optimizer.inner.param_groups[1]["eps"] == 1e-8


def test_bad_input_is_named_and_changes_nothing():
    run = Run().run(3)
    before, params = run.everything(), list(run.table.parameters())
    with pytest.raises(TypeError, match="LBFGS needs a closure"):
        sosp.Constrained(optim.LBFGS(params))
    with pytest.raises(ValueError, match="maximize=True, SGD.*negate"):
        sosp.Constrained(optim.SGD(params, maximize=True))
    with pytest.raises(ValueError, match="SCPD has no maximize"):
        sosp.SCPD([{"params": params, "maximize": True}])
    with pytest.raises(TypeError, match="takes an optimizer"):
        sosp.Constrained(params)
    with pytest.raises(ValueError, match="not saved by Constrained"):
        run.optimizer.load_state_dict(run.optimizer.inner.state_dict())
    params[0].sum().backward()
    with pytest.raises(TypeError, match=r"constrain\(loss\)"):
        run.optimizer.step()
    with pytest.raises(TypeError, match="lack the constraints"):
        run.optimizer.step(run.loss)
    run.optimizer.constrain(params[0].sum()).backward()
    params[0].grad[0, 0] = torch.nan
    with pytest.raises(sosp.NonFiniteError):
        run.optimizer.step()
    assert_identical(run.everything(), before)


def stepped(kind):
    x = torch.ones(2, requires_grad=True)
    optimizer = sosp.Constrained(kind([x], 0.1), [sosp.Inequality(lambda: x.sum())])
    optim.lr_scheduler.OneCycleLR(optimizer, 0.1, 9, cycle_momentum=False)  # it adds keys
    optimizer.step(lambda: x.square().sum())
    return optimizer


@pytest.mark.parametrize("named", [True, False])
def test_a_checkpoint_of_another_inner_class_is_refused_whole(named):
    kinds = optim.SGD, optim.Adam, optim.AdamW, optim.Adamax, optim.RAdam, optim.RMSprop
    for source, target in itertools.product(kinds, repeat=2):
        saved, optimizer = stepped(source).state_dict(), stepped(target)
        if not named:  # as in format 3
            saved["state"]["torchsosp"] = sealed({**saved["state"]["torchsosp"], "inner": None})
        before = copy.deepcopy(optimizer.state_dict())
        if source is target:
            optimizer.load_state_dict(saved)
        elif named or "decoupled_weight_decay" in optim.Adam([torch.ones(1)]).defaults:
            with pytest.raises(ValueError, match="does not match.*Build the optimizer"):
                optimizer.load_state_dict(saved)
        assert_identical(optimizer.state_dict(), before)


@pytest.mark.parametrize("cause", ["inner state", "hook"])
def test_a_load_that_fails_late_leaves_the_inner_optimizer(cause):
    run, saved = Run().run(2), Run().run(5).optimizer.state_dict()
    if cause == "hook":
        run.optimizer.register_load_state_dict_post_hook(lambda _: {}["step"])
    else:
        del saved["state"][0]["step"]
    with pytest.raises(KeyError):
        run.optimizer.load_state_dict(saved)
    assert_identical(run.run(2).everything(), Run().run(4).everything())


def test_a_step_of_the_inner_optimizer_alone_gets_one_warning_also_in_a_copy():
    for run in (Run().run(2), copy.deepcopy(Run().run(2))):
        with pytest.warns(UserWarning, match="AdamW inside Constrained") as caught:
            for _ in range(3):
                run.loss().backward()
                run.optimizer.inner.step()
        assert len(caught) == 1


def test_an_inner_optimizer_need_not_have_run_torchs_constructor():
    class Halving(optim.Optimizer):
        def __init__(self, param):
            self.param_groups, self.defaults, self.state = [{"params": [param], "lr": 1.0}], {}, {}

        def step(self):
            self.param_groups[0]["params"][0].data.mul_(0.5)

    x = torch.ones(1, requires_grad=True)
    optimizer = sosp.Constrained(Halving(x), [sosp.Inequality(lambda: x.sum())])
    optimizer.constrain(x.sum()).backward()
    optimizer.step()
    assert x == 0.5


def test_an_inner_optimizer_may_be_wrapped_again():
    run = Run().run(2)
    earlier, run.optimizer = run.optimizer, sosp.Constrained(run.optimizer.inner, [run.mean])
    run.run(2)
    assert earlier.stats["step"] == run.optimizer.stats["step"] == 2


def test_a_step_that_the_scaler_skips_leaves_no_trace():
    def trained(spoiled):
        run, scaler = Run(), torch.amp.GradScaler("cpu", 4.0, 2.0, 0.5)
        for step in range(12):
            for factor in [torch.inf] * (step == spoiled) + [1.0]:
                run.optimizer.zero_grad()
                scaler.scale(run.optimizer.constrain(run.loss()) * factor).backward()
                scaler.step(run.optimizer), scaler.update()
        return [run.table.weight, run.optimizer.multipliers]

    assert_identical(trained(3), trained(None))
