"""What a minibatch step costs beside the model's own work, and how that grows with the problem.

Each figure comes from a process of its own. Times are CPU times on one thread, apart from the
wall-clock times that compare one thread with two. Memory is the peak's rise over a process that
has built the model and run one forward and backward pass.
"""

from __future__ import annotations

import argparse
import time
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple
from unittest.mock import patch

import torch
import torch.nn.functional as F
from torch import Tensor, nn

import torchsosp as sosp
from costs.memory_meter import in_new_process, peak_bytes
from problems.instance import mlp
from report import machine, table
from small.minibatch import BATCH, prepare
from small.minibatch_methods import GROUPS

WIDTHS = {10**5: 158, 10**6: 500, 10**7: 1581}  # of an MLP with four square layers
CONSTRAINTS = (10**3, 10**4, 10**5)
CLASSES = 10


class Job(NamedTuple):
    optimizer: str = "SCPD"
    parameters: int = 10**6
    norm: str = "kronecker"
    constraints: int = 0  # exact ones, on the weights; besides one that is measured on the batch
    steps: int = 200
    threads: int = 1


class Cost(NamedTuple):
    seconds: float  # of CPU time, for the mean step
    wall_seconds: float
    share: float  # of that CPU time, in the closure and in autograd
    peak: int  # bytes
    vectors: float  # the peak in parameter vectors


class Stopwatch:
    def __init__(self) -> None:
        self.seconds = 0.0

    def timed(self, function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*args: Any, **kwargs: Any) -> Any:
            start = time.process_time()
            result = function(*args, **kwargs)
            self.seconds += time.process_time() - start
            return result

        return call


def build(job: Job, watch: Stopwatch) -> tuple[nn.Module, Callable[[], Tensor], Callable[[], Any]]:
    """A classifier of noisy labels, its closure on a new batch, and one step."""
    torch.manual_seed(0)
    width = WIDTHS[job.parameters]
    model = mlp(0, nn.Tanh, *[width] * 5, CLASSES)
    inputs = torch.randn(4096, width)
    labels = (inputs[:, :CLASSES] + torch.randn(4096, CLASSES)).argmax(1)
    rate, squares = sosp.Inequality(), sosp.Inequality()

    @watch.timed
    def closure() -> Tensor:
        rows = torch.randint(len(inputs), (BATCH,))
        logits = model(inputs[rows])
        rate(logits.softmax(1)[:, 0].mean() - 0.05)
        if job.constraints:
            squares(model[0].weight.view(-1)[: job.constraints].square() - 0.5 / width)
        return F.cross_entropy(logits, labels[rows])

    if job.optimizer != "Adam":
        listed = [rate, squares] if job.constraints else [rate]
        optimizer = getattr(sosp, job.optimizer)(model.parameters(), listed, norm=job.norm)
        return model, closure, partial(optimizer.step, closure)
    adam = torch.optim.Adam(model.parameters())

    def step() -> None:
        adam.zero_grad()
        closure().backward()
        adam.step()

    return model, closure, step


def measure(job: Job) -> Cost:
    torch.set_num_threads(job.threads)
    watch = Stopwatch()
    # A few steps on a small network keep lazy imports out of both the time and the memory.
    spare = build(job._replace(parameters=min(WIDTHS), constraints=0), watch)[2]
    for _ in range(3):
        spare()
    model, closure, step = build(job, watch)
    closure().backward()
    model.zero_grad()
    baseline, watch.seconds = peak_bytes(), 0.0
    start, wall = time.process_time(), time.perf_counter()
    with patch("torch.autograd.grad", watch.timed(torch.autograd.grad)):
        for _ in range(job.steps):
            step()
    used, wall = time.process_time() - start, time.perf_counter() - wall
    peak, vector = peak_bytes() - baseline, sum(p.nbytes for p in model.parameters())
    return Cost(used / job.steps, wall / job.steps, watch.seconds / used, peak, peak / vector)


@cache
def cost(job: Job) -> Cost:
    found: Cost = in_new_process(measure, job)
    return found


def task_steps(task: str, steps: int = 500, turn: int = 50) -> list[float]:
    """Seconds a step, of Adam with dual ascent and of ours. They take turns, to share any noise."""
    torch.set_num_threads(1)
    methods = [GROUPS[name].methods[0] for name in ("adam", "scpd", "barrier-al")]
    for method in methods:
        prepare(method, task, 0)[1].step()
    watches = [Stopwatch() for _ in methods]
    calls = [w.timed(prepare(m, task, 0)[1].step) for w, m in zip(watches, methods, strict=True)]
    for _ in range(steps // turn):
        for call in calls:
            for _ in range(turn):
                call()
    return [watch.seconds / steps for watch in watches]


def tasks() -> str:
    rows = []
    for task in ("parity", "neyman-pearson", "orthogonal", "input-convex"):
        adam, *ours = in_new_process(task_steps, task)
        rows.append([task, f"{1e3 * adam:.2f}", *(f"{step / adam:.2f}" for step in ours)])
    return table(["Task", "Adam, ms", "SCPD ÷ Adam", "StochasticBarrierAL ÷ Adam"], rows)


def overhead() -> str:
    adam, rows = cost(Job("Adam")), []
    for norm in ("diagonal", "kronecker"):
        ours = cost(Job(norm=norm))
        ratio = ours.seconds / adam.seconds
        rows.append([norm, f"{1e3 * ours.seconds:.1f}", f"{ratio:.2f}", f"{ours.share:.0%}"])
    return table(["SCPD's norm, 10^6 parameters", "ms", "÷ Adam", "In the model"], rows)


def threads() -> str:
    rows = []
    for name in ("Adam", "SCPD"):
        one, two = (cost(Job(name, threads=count)).wall_seconds for count in (1, 2))
        rows.append([name, f"{1e3 * one:.1f}", f"{1e3 * two:.1f}", f"{one / two:.2f}"])
    return table(["10^6 parameters", "1 thread, ms", "2 threads, ms", "Speed-up"], rows)


def growth(title: str, jobs: dict[int, Job]) -> str:
    rows, last = [], None
    for size, job in jobs.items():
        now = cost(job)
        slower = f"{now.seconds / last.seconds:.1f}" if last else ""
        larger = f"{now.peak / last.peak:.1f}" if last and last.peak else ""
        milliseconds, mebibytes = f"{1e3 * now.seconds:.1f}", f"{now.peak / 2**20:.0f}"
        rows.append([f"{size:,}", milliseconds, slower, mebibytes, larger])
        last = now
    return table([title, "ms a step", "Growth", "Peak MiB", "Growth"], rows)


# These steps include a Hessian product beside the full state, and are dearer than a long run's.
SHORT = Job(steps=32)


def parameters() -> str:
    return growth("Parameters", {size: SHORT._replace(parameters=size) for size in WIDTHS})


def constraints() -> str:
    return growth("Constraints", {size: SHORT._replace(constraints=size) for size in CONSTRAINTS})


def vectors() -> str:
    jobs = [
        SHORT._replace(optimizer=name, parameters=max(WIDTHS))
        for name in ("SCPD", "StochasticBarrierAL")
    ]
    rows = [[job.optimizer, f"{cost(job).vectors:.1f}"] for job in jobs]
    return table(["10^7 parameters", "Peak, in parameter vectors"], rows)


PARTS = {f.__name__: f for f in (tasks, overhead, threads, parameters, constraints, vectors)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    for name in parser.parse_args().only:
        print(PARTS[name](), end="\n\n", flush=True)
    print(machine())


if __name__ == "__main__":
    main()
