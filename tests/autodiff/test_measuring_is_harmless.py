"""A measurement that cannot be made is dropped, and the step's own backward pass stays right."""

import itertools
import warnings
from types import SimpleNamespace

import pytest
import torch
from torch import nn
from torch.autograd.function import once_differentiable

import torchsosp as sosp
from tests.releases import SHOWS_HOOKS
from torchsosp.autodiff.evaluation import is_measuring
from torchsosp.autodiff.live.half_precision import in_range


def around_adam(params, constraints=()):
    return sosp.Constrained(torch.optim.Adam(params, 0.02, (0.5, 0.99)), constraints)


both = pytest.mark.parametrize("build", [sosp.SCPD, around_adam])
both_forms = pytest.mark.parametrize("looping", [True, False], ids=["loop", "closure"])


def sine(backward, **attributes):
    """Each `backward` is right for one pass."""

    def forward(ctx, x):
        ctx.save_for_backward(x.cos())
        ctx.slope, ctx.stack, ctx.box = x.cos(), [x.cos()], SimpleNamespace(slope=x.cos())
        return x.sin()

    methods = {"forward": staticmethod(forward), "backward": staticmethod(backward)}
    return type("Sine", (torch.autograd.Function,), methods | attributes).apply


def plain(ctx, upstream):
    return ctx.saved_tensors[0] * upstream


def into_a_buffer(ctx, upstream):
    return torch.mul(ctx.saved_tensors[0], upstream, out=torch.empty_like(upstream))


def freeing(ctx, upstream):
    result = plain(ctx, upstream)
    ctx.saved_tensors[0].data = torch.empty(0)
    return result


def deleting(ctx, upstream):
    slope, ctx.box.slope = ctx.box.slope, None
    del ctx.slope
    return slope * upstream


def asserting(ctx, upstream):
    assert not torch.is_grad_enabled()
    return plain(ctx, upstream)


def offloaded(x):
    with torch.autograd.graph.saved_tensors_hooks(lambda saved: [saved], lambda box: box.pop()):
        return x.sin()


KERNELS = {
    "out=": sine(into_a_buffer),
    "in place": sine(lambda ctx, upstream: ctx.saved_tensors[0].mul_(upstream)),
    "unseen edit": sine(lambda ctx, upstream: ctx.saved_tensors[0].data.mul_(upstream.data)),
    "edits its input": sine(lambda ctx, upstream: upstream.data.mul_(ctx.slope)),
    "edits ctx": sine(lambda ctx, upstream: ctx.slope.mul_(upstream)),
    "pops": sine(lambda ctx, upstream: ctx.stack.pop() * upstream),
    "frees": sine(freeing),
    "deletes": sine(deleting),
    "asserts": sine(asserting),
    "once differentiable": sine(once_differentiable(plain)),
    "clears on access": sine(plain, clear_saved_tensors_on_access=True),
}
if SHOWS_HOOKS:
    KERNELS["offloaded"] = offloaded


class Task:
    """The outputs want a mean of 1, and may have 0.5."""

    def __init__(self, build, activation=torch.sin, looping=True, boxed=False):
        torch.manual_seed(0)
        self.first, self.last = nn.Linear(3, 8), nn.Linear(8, 2)
        self.params = [*self.first.parameters(), *self.last.parameters()]
        self.bound, self.activation, self.looping = sosp.Inequality(name="c"), activation, looping
        sets = [sosp.Box(self.last.weight, -9.0, 9.0)] * boxed
        self.optimizer, self.x = build(self.params, [self.bound, *sets]), torch.randn(32, 3)

    def outputs(self):
        return self.last(self.activation(self.first(self.x)))

    def loss(self):
        outputs = self.outputs()
        self.bound(outputs.mean() - 0.5)
        return (outputs - 1).square().mean()

    def train(self, steps):
        """Returns the warnings."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            for _ in range(steps):
                self.optimizer.zero_grad()
                self.x = torch.randn(32, 3)
                if self.looping:
                    self.optimizer.constrain(self.loss()).backward()
                self.optimizer.step(None if self.looping else self.loss)
        return [str(one.message) for one in caught]

    def assert_met(self):
        self.x = torch.randn(999, 3)
        assert self.outputs().mean().item() == pytest.approx(0.5, abs=0.1)


@both
@pytest.mark.parametrize("kernel", KERNELS)
def test_the_loops_own_gradient_is_right_after_a_measurement(build, kernel):
    task, usual = Task(build, KERNELS[kernel]), Task(build)
    assert len(task.train(1)) <= 1
    torch.manual_seed(0)
    Task(build), usual.train(1)
    for ours, theirs in zip(task.params, usual.params, strict=True):
        torch.testing.assert_close(ours.grad, theirs.grad)


@pytest.mark.parametrize("kernel", KERNELS)
def test_a_closures_first_step_goes_the_same_way_with_any_kernel(kernel):
    moves = []
    for activation in (KERNELS[kernel], torch.sin):
        task = Task(lambda *given: sosp.SCPD(*given, norm="diagonal"), activation, looping=False)
        before = task.first.weight.detach().clone()
        assert len(task.train(1)) <= 1
        moves.append(nn.functional.normalize((task.first.weight - before).flatten(), dim=0))
    torch.testing.assert_close(*moves, atol=1e-3, rtol=0)


@pytest.mark.parametrize("boxed", [False, True])
def test_the_bound_holds_without_a_second_derivative_and_one_warning_says_why(boxed):
    task = Task(sosp.SCPD, KERNELS["out="], boxed=boxed)
    (warning,) = task.train(120)
    assert "no second derivative" in warning
    task.assert_met()


def test_a_measurement_leaves_nothing_in_grad_though_a_function_adds_to_it():
    def accumulating(ctx, upstream):
        bias = task.first.bias
        bias.grad = torch.ones(8) + (0 if bias.grad is None else bias.grad)
        return plain(ctx, upstream)

    task = Task(sosp.SCPD, sine(accumulating))
    task.optimizer.constrain(task.loss())
    assert task.first.bias.grad is None


def fill_the_device(monkeypatch, room):
    """The backward passes of measurements fail after the first `room`. Returns the failures."""
    passes, failures, grad = itertools.count(), [], torch.autograd.grad

    def limited(*arguments, **options):
        if is_measuring() and (number := next(passes)) >= room:
            failures.append(number)
            raise torch.cuda.OutOfMemoryError(f"Tried to allocate {number} MiB")
        return grad(*arguments, **options)

    monkeypatch.setattr(torch.autograd, "grad", limited)
    return failures


@both
@both_forms
def test_a_full_device_drops_the_measurements_and_the_bound_holds(build, looping, monkeypatch):
    task = Task(build, looping=looping)
    fill_the_device(monkeypatch, 0)
    (warning,) = task.train(150)
    assert "out of memory" in warning
    task.assert_met()


@both_forms
@pytest.mark.parametrize("room", range(1, 5))
def test_the_memory_may_run_out_in_any_pass_of_a_measurement(looping, room, monkeypatch):
    task, failures = Task(sosp.SCPD, looping=looping), fill_the_device(monkeypatch, room)
    assert len(task.train(1)) == 1 and failures
    assert task.optimizer.stats["step"] == 1


@both_forms
def test_a_hessian_product_that_is_nan_is_dropped(looping):
    task = Task(sosp.SCPD, lambda x: x.sin() + (x - x.detach()) ** 1.5, looping)
    (warning,) = task.train(2)
    assert "no second derivative" in warning and task.optimizer.stats["step"] == 2


def test_a_dropped_product_leaves_the_curvature_that_was_measured_before(monkeypatch):
    task = Task(sosp.SCPD)
    task.train(2)
    step, failures = task.optimizer._method.step.plain, fill_the_device(monkeypatch, 1)
    measured = step.sizing.curvatures()
    step.schedule.hasten(0)
    task.optimizer._method.gauge.until = 0  # so the one pass that fits is the gradient's
    task.train(1)
    assert failures and step.sizing.curvatures() == pytest.approx(measured, rel=0.5)


@both
def test_measurements_that_are_never_finite_do_not_leave_the_bound_unenforced(build):
    spoiled = sine(lambda ctx, g: plain(ctx, g) * (torch.nan if is_measuring() else 1))
    task = Task(build, spoiled)
    (warning,) = task.train(150)
    assert "NaN" in warning and "guess" in warning
    task.assert_met()


@both
@pytest.mark.parametrize(("loss_unit", "unit"), [(1, 1e3), (1, 1e8), (1e6, 1), (1e-9, 1e-12)])
def test_float16_finds_the_multiplier_that_float32_does_in_any_units(build, loss_unit, unit):
    def multiplier(half):
        task = Task(build)
        scaler = torch.amp.GradScaler("cpu", 256 / loss_unit)
        for _ in range(3):
            with torch.autocast("cpu", torch.float16, enabled=half):
                outputs = task.outputs().float()
            task.bound(unit * (outputs.mean() + 1))
            loss = task.optimizer.constrain(loss_unit * (outputs - 1).square().mean())
            scaler.scale(loss).backward()
            scaler.step(task.optimizer), scaler.update(), task.optimizer.zero_grad()
        return task.optimizer.multipliers["c"].item()

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert 0 < multiplier(True) == pytest.approx(multiplier(False), rel=0.02, abs=0)


@both
def test_a_measurements_reads_by_the_host_do_not_grow_with_the_tensors(build, monkeypatch):
    reads = []
    for name in ("item", "tolist", "__float__", "__bool__", "__int__"):
        read = getattr(torch.Tensor, name)
        monkeypatch.setattr(
            torch.Tensor, name, lambda x, read=read: (reads.append(is_measuring()), read(x))[1]
        )

    def counted(layers):
        torch.manual_seed(0)
        model, bound = nn.Sequential(*(nn.Linear(4, 4) for _ in range(layers))), sosp.Inequality()
        optimizer, outputs = build(model.parameters(), [bound]), model(torch.randn(8, 4))
        bound(outputs.mean() + 9), reads.clear()
        optimizer.constrain(outputs.square().mean())
        return sum(reads)

    assert 0 < counted(2) == counted(12)


@pytest.mark.parametrize("size", [1e-15, 1e-3, 1.0, 1e15])
@pytest.mark.parametrize("inner", [1.0, 1e7], ids=["even", "large inside"])
def test_a_scale_is_found_also_where_an_inner_gradient_overflows_first(size, inner):
    def run(scale):
        return torch.tensor([size * scale * inner]).half().float() / inner

    found, scale = in_range(run, lambda one: [one])
    assert found.item() / scale == pytest.approx(size, rel=1e-2, abs=0)
