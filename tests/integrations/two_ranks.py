"""What each of two processes runs under torchrun."""

import contextlib
import io
import runpy
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.autograd.function import once_differentiable
from torch.nn.parallel import DistributedDataParallel

import torchsosp as sosp
from tests.integrations import ranks
from tests.known import normal
from tests.optimizers import assert_identical

INPUTS = normal(32, 3)
TARGETS = INPUTS[:, 0] * INPUTS[:, 1] + 1
ALL = torch.arange(32)


class Identity(torch.autograd.Function):
    """Without a double backward, and with a fault in its backward pass on request."""

    @staticmethod
    def forward(ctx, x, fault=None):
        ctx.fault = fault
        return x.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx, upstream):
        if ctx.fault:
            raise ctx.fault
        return upstream, None


class Job:
    """Of a batch, each rank takes every second row. Only rank 0 sees the rows of "even"."""

    def __init__(self, build, shared=True, wrapper=None, batch_norm=False, sampled=False):
        self.rank, self.shared, self.sampled = dist.get_rank(), shared, sampled
        torch.manual_seed(self.rank if shared else 0)  # all must start from rank 0's weights
        middle = [nn.BatchNorm1d(4)] * batch_norm
        self.model = nn.Sequential(nn.Linear(3, 4), *middle, nn.Tanh(), nn.Linear(4, 1)).double()
        self.model.unused = nn.Parameter(torch.ones(1).double())
        self.forward = self.model
        if wrapper is not None:
            self.forward = DistributedDataParallel(self.model, **wrapper)
        self.groups, self.even = sosp.Inequality(name="groups"), sosp.Inequality(name="even")
        self.each = sosp.Inequality(name="each", size=32)
        length = sosp.Equality(lambda: self.model[0].weight.square().sum() - 2, name="length")
        self.constraints = [self.groups, self.even, length, *[self.each] * sampled]
        if build is sosp.StochasticBarrierAL:
            self.constraints.append(sosp.Box(self.model[0].bias, -1, 1))
        self.optimizer = build(self.model.parameters(), self.constraints)
        self.alter = lambda outputs: outputs

    def closure(self, rows=ALL):
        rows = rows[rows % 2 == self.rank] if self.shared else rows
        outputs = self.alter(self.forward(INPUTS[rows]).squeeze(1))
        members = torch.stack([rows % 4 == 1, rows % 3 == 0, rows == 5]).double()
        self.groups(members @ outputs / members.sum(1) - 0.3, weight=members.sum(1))
        if (rows % 2 == 0).any():
            self.even(outputs[rows % 2 == 0].square().mean() - 0.1)
        if self.sampled:
            self.each(outputs - 0.4, index=rows)
        return (outputs - TARGETS[rows]).square().mean()

    def run(self, steps=20):
        for step in range(steps):
            self.loss = self.optimizer.step(partial(self.closure, (ALL[:16] + 5 * step) % 32))
        return self

    def loop(self, steps=20):
        for step in range(steps):
            for part in (ALL[:8], ALL[8:16]):
                (self.optimizer.constrain(self.closure((part + 5 * step) % 32)) / 2).backward()
            self.optimizer.step()
            self.optimizer.zero_grad()
        return self.optimizer.stats["loss"]

    def outcome(self):
        weights = [p.detach().clone() for p in self.model.parameters()]
        return [weights, dict(sorted(self.optimizer.multipliers.items()))]


def gathered(value):
    values = [None, None]
    dist.all_gather_object(values, value)
    return values


def assert_like_one_process(build, act, atol=1e-6, **options):
    job = Job(build, **options)
    found = [act(job), *job.outcome()]
    assert_identical(*gathered(found))
    with sosp.single_process():
        alone = Job(build, shared=False, sampled=job.sampled)
        torch.testing.assert_close(found, [act(alone), *alone.outcome()], atol=atol, rtol=0)


def minibatches(build, **options):
    assert_like_one_process(build, lambda job: job.run().loss, **options)


def solve_and_certify():
    def act(job):
        job.model[2].requires_grad_(False)
        job.model[0].bias.requires_grad_(False)
        job.run(1)
        assert job.optimizer.restore_feasibility(job.closure) <= 1e-6
        before = sosp.certify(job.model.parameters(), job.closure, job.constraints)
        assert before.status == "not_stationary"
        result = job.optimizer.solve(job.closure)
        after = sosp.certify(job.model.parameters(), job.closure, job.constraints, tol=1e-5)
        assert (result.status, after.status) == ("converged", "second_order"), result
        return [before.stationarity, result.loss, after.min_curvature]

    assert_like_one_process(sosp.ICPD, act, atol=1e-4, wrapper={})


def unequal_shares_in_chunks():
    x = torch.zeros(3, dtype=torch.float64, requires_grad=True)
    shares = [[ALL[:5]], [ALL[5:12], ALL[12:]]][dist.get_rank()]
    chunks = [
        (partial(lambda r: (INPUTS[r] @ x - TARGETS[r]).square().mean(), r), len(r)) for r in shares
    ]
    assert sosp.ICPD([x], dense_limit=0).solve(chunks).status == "converged"
    torch.testing.assert_close(x, INPUTS.pinverse() @ TARGETS, atol=1e-5, rtol=0)


def batch_norm(build, steps):
    plain = Job(build, batch_norm=True).run(steps)
    for options in ({}, {"find_unused_parameters": True}, {"static_graph": True}):
        job = Job(build, batch_norm=True, wrapper=options).run(steps)
        assert_identical(job.outcome(), plain.outcome())
        assert job.model[1].num_batches_tracked == steps
        job.forward.eval()(INPUTS)  # as after any training step, this shares rank 0's statistics
        assert_identical(*gathered([job.outcome(), list(job.model.buffers())]))


def differences_on_one_rank(build, steps):
    exact, job = (Job(build, batch_norm=True, wrapper={}) for _ in range(2))
    if job.rank == 1:
        job.alter = Identity.apply
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        job.run(steps)
    assert sum("differences" in str(warning.message) for warning in caught) == job.rank
    assert_identical(*gathered(job.outcome()))
    torch.testing.assert_close(job.outcome(), exact.run(steps).outcome(), atol=1e-4, rtol=0)


def throw(error, _):
    raise error


def faults_on_one_rank(build):
    job = Job(build, batch_norm=True, wrapper={}).run(1)
    before = [job.outcome(), job.optimizer.state_dict()]
    for alter, own, other in [
        (lambda x: x * torch.nan, sosp.NonFiniteError, sosp.NonFiniteError),
        (lambda x: x + (0 * x).sqrt(), sosp.NonFiniteError, sosp.NonFiniteError),
        (partial(throw, KeyError("lost")), KeyError, RuntimeError),
        (partial(throw, KeyboardInterrupt("lost")), KeyboardInterrupt, RuntimeError),
        (lambda x: Identity.apply(x, MemoryError("lost")), MemoryError, RuntimeError),
    ]:
        job.alter = alter if job.rank == 1 else torch.clone
        message = "On rank 1.*lost" if other is RuntimeError and job.rank == 0 else None
        with pytest.raises(own if job.rank == 1 else other, match=message):
            job.run(1)
        assert_identical([job.outcome(), job.optimizer.state_dict()], before)
    job.alter = torch.clone
    assert_identical(*gathered(job.run(1).outcome()))


def undefined_trial_points_on_one_rank():
    x = torch.tensor([[30.0]], dtype=torch.float64, requires_grad=True)
    losses = [lambda: x.sum(), lambda: -torch.linalg.cholesky(x).log().sum()]
    assert sosp.ICPD([x]).solve(losses[dist.get_rank()]).status == "converged"
    assert x.item() == pytest.approx(0.5, abs=1e-5)


def only_rank_0_reports():
    job = Job(sosp.ICPD)
    with tempfile.TemporaryDirectory() as folder:
        with (
            contextlib.redirect_stderr(io.StringIO()) as shown,
            sosp.log_to_tensorboard(job.optimizer, folder),
        ):
            job.optimizer.solve(job.closure, max_steps=2, progress=True)
        assert any(Path(folder).iterdir()) == ("2/2" in shown.getvalue()) == (job.rank == 0)


def example():
    with (
        mock.patch.multiple(
            dist, init_process_group=mock.DEFAULT, destroy_process_group=mock.DEFAULT
        ),
        mock.patch.object(sys, "argv", ["distributed.py", "--quick"]),
    ):
        names = runpy.run_path("examples/distributed.py")
    assert_identical(*gathered(names["outputs"]))
    assert names["ranks"] == 2 and names["rare_mean"] < 1 + 1e-5 and names["error"] < 0.7


def unseen_data():
    """Ranks with different numbers of chunks get the verdicts of one process that has them all."""

    def verdicts(mine):
        level, every, mean = torch.ones(2).requires_grad_(), sosp.EverySample(), sosp.Inequality()

        def closure(rows):
            every(level[0] + rows[:, 0]), mean(level[1] + rows[:, 1].mean())
            return (level - rows[:, 1:]).square().mean()

        chunks = [partial(closure, rows) for rows in INPUTS.chunk(8)[mine]]
        found = sosp.certify([level], chunks, [every, mean], sampled=True)
        upper = sosp.audit(chunks, [mean]).upper[mean.name]
        return [found.feasibility, found.stationarity, found.noise.standard_error, upper.item()]

    shared = verdicts(slice(3, None) if dist.get_rank() else slice(3))
    with sosp.single_process():
        assert shared == pytest.approx(verdicts(slice(None)), rel=1e-5)


def gauss_newton():
    """Rank 0 has twice the boundary points of rank 1."""

    def run(inside, edge_rows):
        torch.manual_seed(0)
        layers = nn.Linear(3, 40), nn.Tanh(), nn.Linear(40, 40), nn.Tanh(), nn.Linear(40, 1)
        model = nn.Sequential(*layers).double()  # its middle layer's rows stay in factors
        edge, mean = sosp.EverySample(equal=True, name="edge"), sosp.Inequality(name="mean")
        optimizer = sosp.SCPD(model.parameters(), [edge, mean], subsolver="gauss-newton")

        def closure():
            errors = model(INPUTS).squeeze(1) - TARGETS
            edge(errors[edge_rows])
            mean(errors[inside].mean() + 0.1)
            return sosp.mean_square(errors[inside])

        for _ in range(6):
            optimizer.step(closure)
        return [*model.parameters(), optimizer.multipliers["mean"]]

    rank = dist.get_rank()
    shared = run(ALL[rank::2], ALL[:3].split(2)[rank])
    with sosp.single_process():
        torch.testing.assert_close(shared, run(ALL, ALL[:3]))


def around_adam(params, constraints, **options):
    return sosp.Constrained(torch.optim.Adam(params, 0.01), constraints, **options)


def wrapper_options():
    """Each gives the run of a plain wrapper, with equal weights on both ranks."""
    for build in (sosp.SCPD, around_adam):
        outcomes = []
        for options in ({}, {"static_graph": True}, {"gradient_as_bucket_view": True}):
            job = Job(
                build, wrapper={"find_unused_parameters": "static_graph" not in options, **options}
            )
            job.loop(8)
            outcomes.append(job.outcome())
            assert_identical(*gathered(outcomes[-1]))
            torch.testing.assert_close(outcomes[-1], outcomes[0])
        assert any(multiplier.any() for multiplier in outcomes[0][1].values())


def uneven_data():
    """All ranks stop with the one that runs out."""
    for build in (sosp.SCPD, around_adam):
        job, even = (Job(build, wrapper={"find_unused_parameters": True}) for _ in range(2))
        joined = job.forward.join(throw_on_early_termination=True)
        with pytest.raises(RuntimeError, match="exhausted"), joined:
            job.loop(3 + job.rank)
        even.loop(3)
        assert_identical(job.outcome(), even.outcome())


def separate_groups():
    own = [dist.new_group([rank]) for rank in (0, 1)][dist.get_rank()]
    for build in (sosp.SCPD, around_adam):
        job = Job(
            partial(build, process_group=own), wrapper={"process_group": own, "static_graph": True}
        )
        job.loop(3 + job.rank)  # sharing anything would hang
        with sosp.single_process():
            alone = Job(build)
            alone.loop(3 + job.rank)
        torch.testing.assert_close(job.outcome(), alone.outcome())
        with pytest.warns(UserWarning, match="ranks' weights differ"):
            Job(build).loop(10)
    x = torch.zeros(1, dtype=torch.float64, requires_grad=True)
    box, wanted = sosp.Box(x, -1, 1), dist.get_rank() / 2

    def distance():
        return (x - wanted).square().sum()

    for build in (sosp.FOABM, sosp.SOABM, sosp.NCPDIPM):
        build([x], [box], process_group=own).solve(distance)
        assert x.item() == pytest.approx(wanted, abs=1e-5)
    assert sosp.certify([x], distance, [box], process_group=own)
    accuracy = sosp.RateBound("accuracy", at_least=0.8)
    batch = torch.linspace(1, 2, 100) * (1 - 2 * dist.get_rank()), torch.ones(100)
    report = sosp.audit(sosp.chunks(accuracy, [batch]), [accuracy], process_group=own)
    assert report.status == ["holds", "violated"][dist.get_rank()]
    with pytest.raises(ValueError, match="process_group="):
        Job(sosp.SCPD, wrapper={"process_group": own}).run(1)


SCENARIOS = {
    "wrapper options": wrapper_options,
    "uneven data": uneven_data,
    "separate groups": separate_groups,
    "Gauss-Newton": gauss_newton,
    "unseen": unseen_data,
    "SCPD": partial(minibatches, sosp.SCPD),
    "SCPD-DDP-index": partial(minibatches, sosp.SCPD, wrapper={}, sampled=True),
    "StochasticBarrierAL-index": partial(minibatches, sosp.StochasticBarrierAL, sampled=True),
    "StochasticBarrierAL-DDP": partial(minibatches, sosp.StochasticBarrierAL, wrapper={}),
    "loop-DDP": partial(
        assert_like_one_process, sosp.SCPD, Job.loop, wrapper={"find_unused_parameters": True}
    ),
    "solve": solve_and_certify,
    "chunks": unequal_shares_in_chunks,
    "SCPD-BatchNorm": partial(batch_norm, sosp.SCPD, 2),
    "ICPD-BatchNorm": partial(batch_norm, sosp.ICPD, 2),
    "SCPD-differences": partial(differences_on_one_rank, sosp.SCPD, 3),
    "ICPD-differences": partial(differences_on_one_rank, sosp.ICPD, 1),
    "SCPD-faults": partial(faults_on_one_rank, sosp.SCPD),
    "ICPD-faults": partial(faults_on_one_rank, sosp.ICPD),
    "undefined": undefined_trial_points_on_one_rank,
    "reports": only_rank_0_reports,
    "example": example,
}

if __name__ == "__main__":
    ranks.run(SCENARIOS)
