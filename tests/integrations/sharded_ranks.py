"""What each of two processes runs under torchrun, with `fully_shard`."""

import shutil
import tempfile
import warnings
from functools import partial, reduce
from unittest import mock

import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.distributed.fsdp import MixedPrecisionPolicy, fully_shard
from torch.distributed.tensor import Shard
from torch.utils.checkpoint import checkpoint
from torch.utils.flop_counter import FlopCounterMode

import torchsosp as sosp
from tests.integrations import ranks
from tests.known import normal
from tests.optim.released import FOLDER
from torchsosp.linalg.shards import plain

INPUTS = normal(64, 3)
TARGETS = INPUTS[:, 0] * INPUTS[:, 1] + 1
# With equal units a probe can cancel on the last bias, and rounding decides if that one is touched.
UNITS = torch.tensor([1.0, 1.125, 0.75])


class Network(nn.Module):
    """Rows that do not divide evenly, a side too long for a square basis, and an empty shard."""

    def __init__(self, recompute, width, long):
        super().__init__()
        self.first, self.last, self.recompute = nn.Linear(3, width), nn.Linear(long, 1), recompute
        self.block = nn.Sequential(nn.Tanh(), nn.Linear(width, long), nn.Tanh())

    def forward(self, x):
        block = partial(checkpoint, self.block, use_reentrant=False)
        return self.last((block if self.recompute else self.block)(self.first(x)))


def mesh_of(*shape):
    return dist.init_device_mesh("cpu", shape, mesh_dim_names=("outer", "inner")[-len(shape) :])


class Job:
    """Without a mesh, one process takes the whole batch."""

    def __init__(self, mesh, build=sosp.SCPD, recompute=False, sharding=None, width=5, **options):
        torch.manual_seed(0)
        self.switch = options.pop("switch", "set_requires_gradient_sync")
        self.model, self.mesh = (
            Network(recompute, width, options.pop("long", 131)).to(
                options.pop("dtype", torch.float64)
            ),
            mesh,
        )
        if mesh is not None:
            for module in (self.model.block, self.model.last, self.model):
                fully_shard(module, mesh=mesh, **(sharding or {}))
        self.groups = sosp.Inequality(name="groups")
        constraints = [
            self.groups,
            sosp.Equality(lambda: self.model.first.weight.square().sum() - 2, name="root's"),
            sosp.Inequality(lambda: self.model.block[1].weight.square().sum() - 30, name="shard's"),
        ]
        self.optimizer = build(self.model.named_parameters(), constraints, **options)

    def loss(self, rows):
        rows = rows if self.mesh is None else rows[dist.get_rank() :: 2]
        outputs = self.model(INPUTS[rows].to(self.model.first.bias.dtype)).squeeze(1)
        members = torch.stack([rows % 4 == 1, rows % 3 == 0, rows == 5]).to(outputs)
        sizes = members.sum(1)
        self.groups(UNITS.to(outputs) * (members @ outputs / sizes - 0.3), weight=sizes)
        return (outputs - TARGETS[rows].to(outputs)).square().mean()

    def run(self, steps, start=0):
        for step in range(start, start + steps):
            for part in range(2):
                if self.mesh is not None:
                    getattr(self.model, self.switch)(part == 1)
                loss = self.loss((torch.arange(16) + 16 * part + 5 * step) % 64)
                (self.optimizer.constrain(loss) / 2).backward()
            nn.utils.clip_grad_norm_(self.model.parameters(), 5.0)
            self.optimizer.step()
            self.optimizer.zero_grad()
        return self

    def outcome(self):
        weights = [plain(p.detach()).clone() for p in self.model.parameters()]
        return [weights, self.optimizer.multipliers, self.optimizer.stats.get("step_norm")]

    def state(self):
        return dict(zip("mo", get_state_dict(self.model, self.optimizer), strict=True))

    def load(self, folder, **options):
        state = self.state()
        dcp.load(state, checkpoint_id=folder, **options)
        saved = {"model_state_dict": state["m"], "optim_state_dict": state["o"]}
        set_state_dict(self.model, self.optimizer, **saved)
        return self


def assert_like_one_process(steps=24, shape=(2,), atol=1e-6, **options):
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "The graph has no second")
        job = Job(mesh_of(*shape), **options).run(steps)
    assert job.optimizer.stats["hessian_products"] >= 1
    with sosp.single_process():
        alone = Job(None, **options).run(steps).outcome()
    torch.testing.assert_close(job.outcome(), alone, atol=atol, rtol=0)


def storages(value):
    if isinstance(value, torch.Tensor):
        return {(value.untyped_storage().data_ptr(), value.untyped_storage().nbytes())}
    if type(value).__module__.startswith("torchsosp.minibatch"):
        value = list(getattr(value, "__dict__", {}).values())
    value = list(value.values()) if isinstance(value, dict) else value
    return set().union(*map(storages, value)) if isinstance(value, list) else set()


def half_of_the_state():
    def held(mesh):
        return sum(size for _, size in storages(Job(mesh, width=32).run(11).optimizer._method))

    sharded = held(mesh_of(2))
    with sosp.single_process():
        share = sharded / held(None)
    print(f"rank {dist.get_rank()} holds {share:.3f} of the state")
    assert 0.45 < share < 0.55


class Chain(nn.Module):
    def __init__(self, weights):
        super().__init__()
        self.weights = nn.ParameterList(map(torch.clone, weights))

    def forward(self, x):
        return reduce(lambda x, weight: (x @ weight).tanh(), self.weights, x)


def shared_folder():
    folders = [tempfile.mkdtemp() if dist.get_rank() == 0 else None]
    dist.broadcast_object_list(folders)
    return folders[0]


def shared_work(experts):
    """Each rank finds the directions of half of the matrices, and a checkpoint has them all."""

    def build(mesh):
        torch.manual_seed(0)
        model = Chain(normal(4, *[4] * experts, 8, 8) / 3)
        job = Job(None)
        job.model = fully_shard(model, mesh=mesh) if mesh else model
        job.optimizer = sosp.SCPD(model.named_parameters())
        return job

    def run(job):
        for inputs in normal(4, 16, 8):
            job.optimizer.constrain((job.model(inputs) - 0.5).square().mean()).backward()
            with FlopCounterMode(display=False) as counter:
                job.optimizer.step()
            job.optimizer.zero_grad()
        return counter.get_total_flops()

    folder = shared_folder()
    work = run(job := build(mesh_of(2)))
    with sosp.single_process():
        assert 0 < work <= 0.55 * run(alone := build(None))
    torch.testing.assert_close(job.outcome(), alone.outcome(), atol=1e-9, rtol=0)
    dcp.save(job.state(), checkpoint_id=folder)
    resumed = build(mesh_of(2)).load(folder)
    run(job), run(resumed)
    torch.testing.assert_close(resumed.outcome(), job.outcome(), atol=0, rtol=0)
    dist.barrier()
    shutil.rmtree(folder, ignore_errors=True)


def resume():
    folder, job = shared_folder(), Job(mesh_of(2)).run(11)
    dcp.save(job.state(), checkpoint_id=folder)
    direct = Job(mesh_of(2))
    direct.model.load_state_dict(job.model.state_dict())
    direct.optimizer.load_state_dict(job.optimizer.state_dict())
    expected = job.run(10, 11).outcome()
    for resumed in (direct, Job(mesh_of(2)).load(folder)):
        torch.testing.assert_close(resumed.run(10, 11).outcome(), expected, atol=0, rtol=0)
    one_shard = Job(mesh_of(2, 1)).load(folder).run(10, 11)
    torch.testing.assert_close(one_shard.outcome(), expected, atol=1e-6, rtol=0)
    with sosp.single_process():
        alone = Job(None).load(folder, no_dist=True).run(10, 11)
    torch.testing.assert_close(alone.outcome(), expected, atol=1e-6, rtol=0)
    with pytest.raises(ValueError, match="another rank's shard"):
        one_shard.optimizer.load_state_dict(job.optimizer.state_dict())
    with pytest.raises(ValueError, match="were not sharded"):
        job.optimizer.load_state_dict(alone.optimizer.state_dict())
    dist.barrier()
    shutil.rmtree(folder, ignore_errors=True)


def released_folder(version, long):
    """Two ranks of that format saved `Job(mesh_of(2), long=long).run(11).state()`."""
    with tempfile.TemporaryDirectory() as folder:
        shutil.unpack_archive(FOLDER / f"sharded-{version}.zip", folder)
        job = Job(mesh_of(2), long=long).load(folder)
        with sosp.single_process():
            alone = Job(None, long=long).load(folder, no_dist=True)
    assert job.optimizer.stats["step"] == 11 and job.optimizer.multipliers["groups"].any()
    before = job.optimizer.stats["loss"]
    with sosp.single_process():
        expected = alone.run(5, 11).outcome()
    torch.testing.assert_close(job.run(5, 11).outcome(), expected, atol=1e-6, rtol=0)
    assert job.optimizer.stats["loss"] < 1.5 * before


def saddle():
    """At zero weights the gradient is zero, and only curvature shows the way."""
    model = nn.Sequential(nn.Linear(3, 3, bias=False), nn.Linear(3, 3, bias=False)).double()
    for param in model.parameters():
        nn.init.zeros_(param)
    optimizer = sosp.SCPD(fully_shard(model, mesh=mesh_of(2)).parameters())
    for _ in range(60):
        optimizer.constrain((model(INPUTS) - INPUTS).square().mean()).backward()
        optimizer.step()
        optimizer.zero_grad()
    assert optimizer.stats["loss"] < 0.8 * INPUTS.square().mean()


def too_large_to_gather():
    policy = {"mp_policy": MixedPrecisionPolicy(torch.bfloat16, torch.float32)}
    with mock.patch("torchsosp.autodiff.distributed.sharded_parameters._GATHERED", 10):
        job = Job(mesh_of(2), sharding=policy, dtype=torch.float32)
    with pytest.warns(UserWarning, match="too large to gather") as caught:
        first = job.run(1).optimizer.stats["loss"]
        job.run(25)
    assert sum("too large" in str(warning.message) for warning in caught) == 1
    assert job.optimizer.stats["loss"] < first and job.optimizer.stats["violation/root's"] < 0.05


def refusals():
    job = Job(mesh_of(2)).run(1)
    before, params = job.outcome(), list(job.model.parameters())
    closure = partial(job.loss, torch.arange(16))
    for refused in [
        partial(sosp.ICPD, params),
        partial(sosp.SCPD.paper, params),
        lambda: sosp.SCPD(params, [sosp.Box(params[0], -1, 1)]),
        partial(sosp.certify, params, closure),
        partial(job.optimizer.solve, closure),
        partial(job.optimizer.restore_feasibility, closure),
        partial(job.optimizer.step, closure),
    ]:
        with pytest.raises(TypeError, match=r"only with SCPD.*DistributedDataParallel"):
            refused()
    job.model.reshard()
    torch.testing.assert_close(job.outcome(), before, atol=0, rtol=0)
    with pytest.raises(TypeError, match="Parameter 6 is not under fully_shard"):
        sosp.SCPD([*params, nn.Parameter(torch.ones(2))])
    columns = nn.Linear(4, 4, bias=False)
    fully_shard(columns, mesh=mesh_of(2), shard_placement_fn=lambda _: Shard(1))
    with pytest.raises(TypeError, match=r"'weight' is placed as.*by rows"):
        sosp.SCPD(columns.named_parameters())


def around_adam(params, constraints):
    return sosp.Constrained(torch.optim.Adam(params, 0.01), constraints)


def constrained():
    job = Job(mesh_of(2), around_adam).run(4)
    folder = [tempfile.mkdtemp() if dist.get_rank() == 0 else None]
    dist.broadcast_object_list(folder)
    dcp.save(job.state(), checkpoint_id=folder[0])
    resumed = Job(mesh_of(2), around_adam).load(folder[0])
    with sosp.single_process():
        alone = Job(None, around_adam).run(7)
    for one in (job.run(3, 4), resumed.run(3, 4)):
        torch.testing.assert_close(one.outcome()[:2], alone.outcome()[:2])
    dist.barrier()
    shutil.rmtree(folder[0], ignore_errors=True)


def summed_gradients():
    jobs = [Job(mesh_of(2)) for _ in range(2)]
    for module in (jobs[0].model.block, jobs[0].model.last, jobs[0].model):
        module.set_gradient_divide_factor(1.0)
    for job in jobs:
        for module in (job.model.block, job.model.last, job.model):
            module.set_force_sum_reduction_for_comms(True)
    summed, averaged = (job.run(1).optimizer.stats["step_size"] for job in jobs)
    assert summed == pytest.approx(averaged, rel=1e-6)


SCENARIOS = {
    "Constrained": constrained,
    "summed": summed_gradients,
    "SCPD": assert_like_one_process,
    "recomputed": partial(
        assert_like_one_process, 8, build=sosp.StochasticBarrierAL, recompute=True, weight_decay=0.1
    ),
    "diagonal-replicated": partial(assert_like_one_process, 8, (2, 1), norm="diagonal"),
    "late all-reduce": partial(
        assert_like_one_process, 8, (2, 1), switch="set_requires_all_reduce"
    ),
    "half": half_of_the_state,
    "matrices": partial(shared_work, experts=False),
    "experts": partial(shared_work, experts=True),
    "resume": resume,
    "format 2": partial(released_folder, 2, 131),
    "format 3": partial(released_folder, 3, 17),
    "saddle": saddle,
    "large": too_large_to_gather,
    "refusals": refusals,
}

if __name__ == "__main__":
    ranks.run(SCENARIOS)
