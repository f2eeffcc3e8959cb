"""Peak resident memory. It never falls, so each measurement needs a process of its own."""

from __future__ import annotations

import multiprocessing
import resource
import sys
from collections.abc import Callable
from functools import cache
from typing import Any


def peak_bytes() -> int:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def in_new_process(function: Callable[..., Any], *args: Any) -> Any:
    with _context().Pool(1) as pool:
        return pool.apply(function, args)


@cache
def _context() -> Any:
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["torchsosp", "torch._dynamo"])
    return context
