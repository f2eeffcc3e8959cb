"""Whether the ranks of a data-parallel run still hold the same weights."""

from __future__ import annotations

import math

import torch

from torchsosp.autodiff.distributed import processes
from torchsosp.autodiff.problem import Problem

_FIRST, _EVERY = 10, 100  # steps
_ROUNDINGS = 100  # ranks may add in other orders


def check(problem: Problem, step: int) -> None:
    """All ranks must call this after the same steps."""
    parameters = problem.parameters
    if (step != _FIRST and step % _EVERY) or parameters.sharded or not processes.active():
        return
    pieces = [param.detach().to(parameters.dtype) for param in parameters.params]
    own = torch.stack([torch.stack([x.sum(), x.abs().sum(), x.norm()]) for x in pieces]).tolist()
    for other in processes.gathered(own):
        for mine, theirs in zip(own, other, strict=False):
            allowed = _ROUNDINGS * min(parameters.epsilon, 1e-6) * max(mine[2], theirs[2])
            if math.dist(mine, theirs) > allowed:
                problem.warn_once(
                    "The ranks' weights differ, though they share their multipliers. Wrap the "
                    "model in DistributedDataParallel, and leave no_sync() before a step's last "
                    "backward pass. If the ranks train separate models, pass process_group=."
                )
