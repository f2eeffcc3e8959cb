"""What users of `torch.optim` take for granted."""

import copy
import pickle
from collections import Counter
from functools import partial

import pytest
import torch
from torch import nn
from torch.optim import lr_scheduler

import torchsosp as sosp
from tests.known import double, normal, variable
from tests.optimizers import Training, assert_identical, every_optimizer

several = pytest.mark.parametrize(
    "build", [sosp.SCPD, sosp.StochasticBarrierAL, sosp.ICPD, sosp.BarrierAL]
)
both_kinds = pytest.mark.parametrize("build", [sosp.SCPD, sosp.ICPD])


def distance(*tensors):
    """To the point where all entries are 1."""
    return lambda: sum((x.double() - 1).square().sum() for x in tensors)


def run(optimizer, closure, steps=3):
    for _ in range(steps):
        optimizer.step(closure)


@every_optimizer
def test_named_parameters_in_groups_train_as_one_list_does(build):
    def grouped(params, constraints):
        named = [(f"p{i}", param) for i, param in enumerate(params)]
        return build([{"params": named[:1]}, {"params": named[1:]}], constraints)

    training = Training(grouped).run(3)
    assert training.optimizer.param_groups[1]["param_names"] == ["p1", "p2", "p3"]
    assert_identical(training.everything()["model"], Training(build).run(3).everything()["model"])


@every_optimizer
def test_each_group_obeys_its_own_lr(build):
    fast, slow, still = (variable([0.0]) for _ in range(3))
    groups = [{"params": [fast]}, {"params": [slow], "lr": 0.1}, {"params": [still], "lr": 0.0}]
    build(groups).step(distance(fast, slow, still))
    assert fast > 2 * slow > 0 and still == 0


@several
def test_an_added_group_trains_inside_its_set_and_multipliers_are_kept(build):
    x, y = variable([0.0]), variable([0.2, 0.2])
    optimizer = build([x], [sosp.Inequality(lambda: x + 0.01, name="old")])
    run(optimizer, distance(x, y))
    before = optimizer.multipliers
    added = [sosp.Box(y, 0, 0.5), sosp.Equality(lambda: y[0] - 0.3, name="new")]
    optimizer.add_param_group({"params": [y], "constraints": added})
    assert_identical(optimizer.multipliers, before)
    run(optimizer, distance(x, y))
    assert 0.2 < y[1] < 0.5 and "constraints" not in optimizer.state_dict()["param_groups"][1]
    assert optimizer.solve(distance(x, y)).status == "converged"
    assert [*x.tolist(), *y.tolist()] == pytest.approx([-0.01, 0.3, 0.5], abs=1e-4)


def test_a_group_of_the_constructor_may_bring_its_set():
    x = variable([0.2])
    sosp.ICPD([{"params": [x], "constraints": sosp.Box(x, 0, 0.5)}]).solve(distance(x))
    assert x.item() == pytest.approx(0.5, abs=1e-4)


def test_a_refused_group_is_not_added():
    x, y = variable([0.0]), variable([0.5])
    optimizer = sosp.NewtonCG([x])
    with pytest.raises(ValueError, match="cannot handle Box"):
        optimizer.add_param_group({"params": [y], "constraints": [sosp.Box(y, 0, 1)]})
    with pytest.raises(ValueError, match="no weight_decay"):
        optimizer.add_param_group({"params": [y], "weight_decay": 0.1})
    optimizer.solve(distance(x, y))
    assert (x.item(), y.item()) == (pytest.approx(1, abs=1e-5), 0.5)


@every_optimizer
def test_freezing_and_unfreezing_between_steps(build):
    x, y = variable([0.0]), variable([0.1])
    optimizer = build([x, y], [sosp.Box(y, 0, 2)])
    for frozen, free in [(y, x), (x, y)]:
        frozen.requires_grad_(False), free.requires_grad_(True)
        before = frozen.item(), free.item()
        run(optimizer, distance(x, y))
        assert frozen.item() == before[0] and free.item() > before[1]


SCHEDULERS = {
    "cosine": partial(lr_scheduler.CosineAnnealingLR, T_max=4),
    "one cycle": partial(lr_scheduler.OneCycleLR, max_lr=1, total_steps=8, cycle_momentum=False),
    "down to 0": partial(lr_scheduler.LambdaLR, lr_lambda=lambda step: max(0, 1 - step / 2)),
    "plateau": partial(lr_scheduler.ReduceLROnPlateau, mode="max", patience=0),
}


@several
@pytest.mark.parametrize("name", SCHEDULERS)
@pytest.mark.filterwarnings("error")
def test_a_scheduler_acts_as_setting_lr_by_hand(build, name):
    scheduled, by_hand = Training(build), Training(build)
    scheduler, rates = SCHEDULERS[name](scheduled.optimizer), set()
    for step in range(4):
        lr = by_hand.optimizer.param_groups[0]["lr"] = scheduled.optimizer.param_groups[0]["lr"]
        scheduled.run(1), by_hand.run(1), rates.add(lr)
        assert (scheduled.optimizer.stats["step_norm"] == 0) == (lr == 0)
        scheduler.step(*[-step] * (name == "plateau"))
    assert len(rates) > 2
    assert_identical(scheduled.everything()["model"], by_hand.everything()["model"])


@both_kinds
def test_each_hook_runs_once_and_sees_the_finished_work(build):
    class Subclass(build):
        def step(self, closure):
            return super().step(closure)

    for cls in (build, Subclass):
        x, seen = variable([0.0]), Counter()
        optimizer = cls([x])

        def note(name, optimizer, *_, seen=seen):
            seen[name, optimizer.stats.get("step", 0)] += 1

        for name in ("step", "state_dict", "load_state_dict"):
            for when in ("pre", "post"):
                getattr(optimizer, f"register_{name}_{when}_hook")(partial(note, f"{when} {name}"))
        optimizer.register_state_dict_post_hook(lambda _, saved: {"inside": saved})
        optimizer.register_load_state_dict_pre_hook(lambda _, saved: saved["inside"])
        saved = optimizer.state_dict()
        optimizer.step(distance(x))
        optimizer.load_state_dict(saved)
        order = ["state_dict", 0, 0], ["step", 0, 1], ["load_state_dict", 1, 0]
        assert seen == {
            key: 1
            for name, pre, post in order
            for key in [(f"pre {name}", pre), (f"post {name}", post)]
        }


def row_lengths(weight):
    return weight.square().sum(1) - 1


@every_optimizer
@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
@pytest.mark.parametrize("with_model", [True, False])
def test_a_copy_goes_on_as_the_original_does_and_apart_from_it(build, duplicate, with_model):
    def train(optimizer):
        weight, bias = optimizer.param_groups[0]["params"]
        run(optimizer, lambda: (normal(8, 3) @ weight.T + bias - 1).square().mean(), 2)
        return [weight.detach().clone(), bias.detach().clone(), optimizer.state_dict()]

    torch.manual_seed(0)
    model = nn.Linear(3, 2).double()
    rows = sosp.Equality(partial(row_lengths, model.weight))
    optimizer = build(model.parameters(), [rows, sosp.Ball(model.bias, 2.0)])
    lr_scheduler.StepLR(optimizer, 1)
    before = train(optimizer)
    twin_model, twin = duplicate((model if with_model else None, optimizer))
    after = train(twin)
    assert torch.equal(model.weight, before[0]) and not torch.equal(after[0], before[0])
    assert not with_model or torch.equal(twin_model.weight, after[0])
    assert_identical(train(optimizer), after)


def test_a_copied_lambda_that_reads_the_original_is_reported():
    x = variable([0.0])
    optimizer = sosp.SCPD([x], [sosp.Inequality(lambda: x - 2, name="bound")])
    optimizer.step(distance(x))
    twin = copy.deepcopy(optimizer)
    with pytest.warns(UserWarning, match="'bound' does not depend.*partial"):
        twin.step(distance(*twin.param_groups[0]["params"]))


@several
@pytest.mark.parametrize("other", [torch.float64, torch.bfloat16])
def test_mixed_dtypes(build, other):
    x, y = variable([0.0], torch.float32), variable([0.0], other)
    optimizer = build([x, y], [sosp.Equality(lambda: x + y - 1, name="sum")])
    run(optimizer, distance(x, y), 150 if build in (sosp.SCPD, sosp.StochasticBarrierAL) else 20)
    assert (x.dtype, y.dtype) == (torch.float32, other)
    assert [x.item(), y.item()] == pytest.approx([0.5, 0.5], abs=0.05)


@several
def test_a_bfloat16_network_trains(build):
    training = Training(build, torch.bfloat16)
    first = training.optimizer.step(training.closure)
    training.run(200 if build in (sosp.SCPD, sosp.StochasticBarrierAL) else 15)
    assert {first.dtype, *(p.dtype for p in training.model.parameters())} == {torch.bfloat16}
    # The rows start with squared lengths near 1/3, and must reach 1.
    assert training.optimizer.stats["violation"] < 0.25


@every_optimizer
@pytest.mark.parametrize("dtypes", [(torch.float32, torch.float64), (torch.float64, torch.float32)])
def test_a_checkpoint_moves_between_dtypes(build, dtypes, tmp_path):
    source, target = Training(build, dtypes[0]).run(2), Training(build, dtypes[1])
    torch.save(source.everything(), tmp_path / "saved.pt")
    saved = torch.load(tmp_path / "saved.pt", map_location="cpu", weights_only=True)
    target.model.load_state_dict(saved["model"])
    target.optimizer.load_state_dict(saved["optimizer"])
    found, expected = (training.run(1).everything()["model"] for training in (target, source))
    # Random probes differ between dtypes, so the next step is close but not equal.
    atol = 0.02 * source.optimizer.stats["step_norm"]
    torch.testing.assert_close(found, expected, atol=atol, rtol=0, check_dtype=False)


@both_kinds
def test_a_model_may_be_converted_between_steps(build):
    training = Training(build).run(2)
    training.model.double()
    training.inputs = training.inputs.double()
    assert training.optimizer.step(training.closure).dtype == torch.float64
    assert training.optimizer.stats["step_norm"] > 0


@pytest.mark.parametrize("build", [sosp.SCPD, sosp.StochasticBarrierAL])
def test_weight_decay_gives_the_ridge_solution(build):
    A, b, x, free = normal(6, 3), normal(6), variable([0.0] * 3), variable([0.0])
    optimizer = build([{"params": [x]}, {"params": [free], "weight_decay": 0}], weight_decay=2.0)
    ridge = torch.linalg.solve(A.T @ A + 2 * torch.eye(3), A.T @ b)

    def closure():
        return ((A @ x - b).square().sum() + (free - 1).square().sum()) / 2

    run(optimizer, closure, 200)
    torch.testing.assert_close(torch.cat([x, free]), double([*ridge, 1]), atol=0.02, rtol=0)
    assert closure().item() == optimizer.step(closure).item()  # the decay is not reported
    assert optimizer.solve(closure).status == "converged"
    torch.testing.assert_close(x, ridge, atol=1e-5, rtol=0)


@pytest.mark.parametrize(
    ("param", "message"),
    [
        (lambda: torch.ones(2), "requires a gradient.*'odd'"),
        (lambda: nn.Parameter(torch.ones(2, device="meta")), "'odd' is not initialized"),
        (lambda: nn.Parameter(torch.eye(2).to_sparse()), "'odd' is sparse"),
    ],
)
def test_an_unusable_parameter_is_refused_by_name(param, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sosp.SCPD([("odd", param())])
