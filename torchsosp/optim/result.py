"""The outcome of `solve`, and what it tells the user."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal

from torchsosp.certificate import Certificate

Status = Literal["converged", "max_steps", "infeasible", "unbounded", "stalled"]


@dataclass(frozen=True)
class Result:
    """`loss` and `certificate` describe the final parameters; `steps` counts this call's."""

    status: Status
    steps: int
    loss: float
    certificate: Certificate
    at_fault: tuple[str, ...] = ()  # the names of the violated constraints

    def __str__(self) -> str:
        head = f"{self.status} after {self.steps} steps, with loss {self.loss:.6g}."
        return f"{head} {self._advice()}\n{self.certificate}"

    def _advice(self) -> str:
        names = ", ".join(map(repr, self.at_fault))
        violated = f"Still violated: {names}. " if names else ""
        return {
            "converged": "The certificate passed.",
            "max_steps": f"{violated}Call solve again to go on, or raise max_steps or tol.",
            "infeasible": (
                f"No point was found that meets {names}{' strictly' * math.isnan(self.loss)}. "
                "Loosen or remove what conflicts, or start elsewhere."
            ),
            "unbounded": (
                "The loss falls without limit while the constraints hold. Check its sign, or add "
                "a bound or a regularizer."
            ),
            "stalled": (
                f"{violated}No step makes progress. Use float64 or a larger tol, and check that "
                "the closure is smooth and the same at each call."
            ),
        }[self.status]
