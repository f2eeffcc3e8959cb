"""The loop of `solve`: step until a certificate passes, the method gives up, or the user does."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor
from tqdm.auto import tqdm

from torchsosp.autodiff.distributed import processes
from torchsosp.autodiff.parameters import FlatParameters
from torchsosp.certificate import Certificate
from torchsosp.driver.result import Result, Status
from torchsosp.method import Signal

Callback = Callable[[dict[str, float]], Any]


class Limits(NamedTuple):
    max_steps: int
    max_seconds: float | None
    callback: Callback | None


class Reach:
    """The largest size that each parameter has had in a run, which tells when it is about 0."""

    def __init__(self) -> None:
        self._last: tuple[FlatParameters, Tensor] | None = None

    def follow(self, parameters: FlatParameters) -> Tensor:
        sizes = parameters.flatten([param.data for param in parameters.params]).abs()
        if self._last is not None and self._last[0] is parameters:
            sizes = sizes.maximum(self._last[1])
        self._last = parameters, sizes
        return sizes

    def shared(self, parameters: FlatParameters) -> Tensor:
        """Ranks may have begun apart, and must agree on the verdict."""
        sizes = self.follow(parameters)
        return processes.from_first_rank(sizes) if processes.active() else sizes


def run_to_end(
    step: Callable[[], tuple[Signal | None, dict[str, float]]],
    inspect: Callable[[], tuple[float, Certificate]],
    persist: Callable[[Certificate], bool],
    limits: Limits,
    progress: bool | None,
) -> Result:
    """`inspect` gives the loss and the certificate at the current point."""
    status: Status = "max_steps"
    verdict, steps, next_look, refusals, began = None, 0, 0, 0, time.monotonic()
    with tqdm(total=limits.max_steps, disable=None if progress is None else not progress) as bar:
        while steps < limits.max_steps and status == "max_steps":
            signal, stats = step()
            steps, verdict = steps + 1, None
            bar.set_postfix(
                {key: stats[key] for key in ("loss", "violation") if stats}, refresh=False
            )
            bar.update()
            if ended := _ended_by_user(limits, stats, time.monotonic() - began):
                status = ended
            elif signal is not None and signal != "stationary":
                status = signal
            elif signal and steps >= next_look:
                _, certificate = verdict = inspect()
                if certificate.passed or not persist(certificate):
                    status = "stalled"  # unless it passed, which is settled below
                # A certificate costs several steps, so ask less and less often.
                refusals += 1
                next_look = steps + refusals
    loss, certificate = verdict or inspect()
    status = "converged" if certificate.passed and status != "stopped" else status
    # Without a loss there was no interior, and the certificate lists only what is to blame.
    limit = -1 if math.isnan(loss) else certificate.tol
    violated = (name for name, value in certificate.violations.items() if value > limit)
    at_fault = tuple(name for name in violated if name not in certificate.bought)
    return Result(status, steps, loss, certificate, at_fault)


def _ended_by_user(limits: Limits, stats: dict[str, float], seconds: float) -> Status | None:
    if limits.callback is None and limits.max_seconds is None:
        return None
    stopped = limits.callback is not None and bool(limits.callback(stats))
    late = limits.max_seconds is not None and seconds >= limits.max_seconds
    stops, delays = zip(*processes.gathered((stopped, late)), strict=True)  # all ranks end together
    return "stopped" if any(stops) else "max_seconds" if any(delays) else None
