"""The loop of `solve`: step until a certificate passes or the method gives up."""

from __future__ import annotations

import math
from collections.abc import Callable

from tqdm.auto import tqdm

from torchsosp.certificate import Certificate
from torchsosp.method import Signal
from torchsosp.optim.result import Result, Status


def run_to_end(
    step: Callable[[], tuple[Signal | None, dict[str, float]]],
    inspect: Callable[[], tuple[float, Certificate]],
    persist: Callable[[Certificate], bool],
    tol: float,
    max_steps: int,
    progress: bool | None,
) -> Result:
    """`inspect` gives the loss and the certificate at the current point."""
    status: Status = "max_steps"
    verdict, steps, next_look, refusals = None, 0, 0, 0
    with tqdm(total=max_steps, disable=None if progress is None else not progress) as bar:
        while steps < max_steps and status == "max_steps":
            signal, stats = step()
            steps, verdict = steps + 1, None
            bar.set_postfix(
                {key: stats[key] for key in ("loss", "violation") if stats}, refresh=False
            )
            bar.update()
            if signal is not None and signal != "stationary":
                status = signal
            elif signal and steps >= next_look:
                _, certificate = verdict = inspect()
                if certificate.passed or not persist(certificate):
                    status = "stalled"  # unless it passed, which is settled below
                # A certificate costs several steps, so ask less and less often.
                refusals += 1
                next_look = steps + refusals
    loss, certificate = verdict or inspect()
    status = "converged" if certificate.passed else status
    # Without a loss there was no interior, and the certificate lists only what is to blame.
    limit = -1 if math.isnan(loss) else tol
    at_fault = tuple(name for name, value in certificate.violations.items() if value > limit)
    return Result(status, steps, loss, certificate, at_fault)
