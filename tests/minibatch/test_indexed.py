"""Constraints with `index=`: a step works on only its batch's entries."""

import copy
import warnings

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchsosp as sosp


class LargestTensor(TorchDispatchMode):
    """The most entries in any operation's result, other than one that writes into its argument."""

    largest = 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result = operation(*args, **(kwargs or {}))
        touched = [] if "index" in operation.__name__ else list(args)
        touched += [] if "index_copy_" in operation.__name__ else [result]
        sizes = [one.numel() for one in touched if isinstance(one, torch.Tensor)]
        self.largest = max([self.largest, *sizes])
        return result


def adam(params, constraints):
    return sosp.Constrained(torch.optim.Adam(params, 0.05), constraints)


def by_closure(optimizer, loss_of, rows):
    optimizer.step(lambda: loss_of(rows))


def in_parts(optimizer, loss_of, rows):
    optimizer.zero_grad()
    for part in rows.chunk(2):
        (optimizer.constrain(loss_of(part)) / 2).backward()
    optimizer.step()


WAYS = pytest.mark.parametrize(
    ("build", "step"), [(sosp.SCPD, by_closure), (sosp.SCPD, in_parts), (adam, in_parts)]
)


def line(build, size, **options):
    """A mean that wants to be 2, with a bound of its own in each row of two entries."""
    torch.manual_seed(0)
    w, bounds = torch.zeros(2, requires_grad=True), 1 + torch.rand(size, 2)
    each = sosp.Inequality(name="each", size=size, **options)
    total = sosp.Inequality(lambda: w.sum() - 10, name="total")

    def loss_of(rows):
        each(w - bounds[rows], index=rows)
        return (w - 2).square().sum()

    return w, bounds, build([w], [each, total]), loss_of


@WAYS
def test_only_the_first_step_touches_all_entries(build, step):
    _, _, optimizer, loss_of = line(build, 50_000, price=5.0)
    batches = torch.randint(50_000, (40, 16))
    step(optimizer, loss_of, batches[0])
    step(optimizer, loss_of, batches[1])
    with LargestTensor() as watcher:
        for rows in batches[2:]:
            step(optimizer, loss_of, rows)
            assert optimizer.stats["violation"] >= 0
    assert 32 <= watcher.largest < 1000


@WAYS
def test_only_the_violated_entries_of_a_batch_get_multipliers(build, step):
    w, bounds, optimizer, loss_of = line(build, 1000, multiplier=0.0)
    w.data.fill_(1.5)
    step(optimizer, loss_of, torch.arange(8))
    before, at = optimizer.multipliers["each"], w.detach().clone()
    rows = torch.tensor([900, 17, 400, 17, 333, 999])
    step(optimizer, loss_of, rows)
    wanted = torch.zeros(1000, 2, dtype=torch.bool).index_put_((rows,), at > bounds[rows])
    assert wanted.any()
    assert torch.equal(optimizer.multipliers["each"] != before, wanted)
    assert optimizer.stats["violation/each"] == pytest.approx(float((at - bounds[rows]).max()))


@WAYS
def test_it_resumes_exactly_and_a_failed_step_leaves_no_trace(build, step):
    w, _, optimizer, loss_of = line(build, 300)
    twin_w, _, twin, twin_loss_of = line(build, 300)
    batches = torch.randint(300, (60, 8))
    for rows in batches[:30]:
        step(optimizer, loss_of, rows)
    twin_w.data.copy_(w)
    twin.load_state_dict(copy.deepcopy(optimizer.state_dict()))
    with pytest.raises(sosp.NonFiniteError):
        step(optimizer, lambda rows: loss_of(rows) * torch.nan, batches[0])
    for rows in batches[30:]:
        step(optimizer, loss_of, rows)
        step(twin, twin_loss_of, rows)
    assert torch.equal(w, twin_w)
    assert torch.equal(optimizer.multipliers["each"], twin.multipliers["each"])


def tabled(count, batch, steps, pull, floor=None):
    """Each x wants to be `pull`, and must be at most 0. The first may be held above a `floor`."""
    torch.manual_seed(0)
    x, each = torch.zeros(count, requires_grad=True), sosp.Inequality(name="each", size=count)
    optimizer = sosp.Constrained(torch.optim.SGD([x], 0.02 * batch), [each])
    floors = torch.full((count,), -torch.inf)
    floors[0] = -torch.inf if floor is None else floor
    epochs = [torch.randperm(count) for _ in range(steps * batch // count)]
    for rows in torch.cat(epochs).split(batch):
        each(x[rows].maximum(floors[rows]), index=rows)
        optimizer.zero_grad()
        optimizer.constrain((x - pull)[rows].square().mean() / 2).backward()
        optimizer.step()
    return x.detach(), count * optimizer.multipliers["each"]


def test_one_hard_entry_gets_a_multiplier_far_above_the_others():
    pull = torch.full((100,), 0.1).index_fill_(0, torch.tensor(7), 3.0)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        x, multipliers = tabled(100, 20, 600, pull)
    assert x.abs().max() < 0.15
    assert multipliers[7] == pytest.approx(3.0, rel=0.2)


def test_one_infeasible_entry_is_reported():
    with pytest.warns(UserWarning, match="'each' keeps growing"):
        tabled(100, 20, 900, torch.full((100,), 0.1), floor=0.5)
