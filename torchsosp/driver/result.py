"""The outcome of `solve`, and what it tells the user."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

from torchsosp.certificate import Certificate
from torchsosp.certificate.plain import plain
from torchsosp.method import Obstacle

Status = Literal[
    "converged", "max_steps", "infeasible", "unbounded", "stalled", "max_seconds", "stopped"
]


_OBSTACLES = {
    "kink": (
        "The loss or a constraint has a kink here, as abs, max and ReLU do, so the certificate "
        "cannot pass even at a minimum. For one, smooth the kink or write it as constraints."
    ),
    "jumps": (
        "A strict= value jumps past its bound and cannot equal it, so the certificate cannot pass."
    ),
}


class Circumstances(NamedTuple):
    """What decides which advice can help."""

    obstacle: Obstacle | None = None
    double: bool = False
    frozen: bool = False  # lr is 0
    refusal: str = ""  # an exception that rejected a trial point


@dataclass(frozen=True)
class Result:
    """The outcome of `solve`. It is true if the status is "converged", and prints with advice.

    Attributes:
        status: "converged" if the certificate passed; "max_steps" or "max_seconds" at a limit;
            "stopped" if the callback ended the run; "infeasible" if no feasible point was found;
            "unbounded" if the loss falls without limit; "stalled" if no step makes progress.
        steps: those of this call.
        loss: at the final parameters.
        certificate: of the final parameters.
        at_fault: the names of the violated constraints.

    Example:
        >>> import torch
        >>> import torchsosp as sosp
        >>> x = torch.zeros(2, requires_grad=True)
        >>> result = sosp.NewtonCG([x]).solve(lambda: (x - 1).square().sum(), progress=False)
        >>> bool(result), result.status, result.certificate.status
        (True, 'converged', 'second_order')
    """

    status: Status
    steps: int
    loss: float
    certificate: Certificate
    at_fault: tuple[str, ...] = ()  # the names of the violated constraints
    _circumstances: Circumstances = field(default=Circumstances(), repr=False)

    def __bool__(self) -> bool:
        return self.status == "converged"

    def to_dict(self) -> dict[str, Any]:
        """The fields, ready for JSON. NaN and infinity become None."""
        return {**plain(self, without=("certificate",)), "certificate": self.certificate.to_dict()}

    def __str__(self) -> str:
        head = f"{self.status} after {self.steps} steps, with loss {self.loss:.6g}."
        return f"{head} {self._advice()}\n{self.certificate}"

    def _advice(self) -> str:
        names = ", ".join(map(repr, self.at_fault))
        violated = f"Still violated: {names}. " if names else ""
        obstacle, double, frozen, refusal = self._circumstances
        cause = _OBSTACLES[obstacle] if obstacle else "Nothing moves while lr is 0." * frozen
        if self.status in ("max_steps", "max_seconds"):
            return violated + (
                cause or f"Call solve again to go on, or raise {self.status} or tol."
            )
        if self.status == "stalled":
            remedy = "Use a larger tol" if double else "Use float64 or a larger tol"
            remedy += ", and check that the closure is smooth and the same at each call."
            if refusal:
                remedy = (
                    f"Trial points raised {refusal}. State where the closure is defined as a set."
                )
            return f"{violated}No step makes progress. {cause or remedy}"
        return {
            "converged": "The certificate passed.",
            "stopped": f"{violated}The callback ended the run.",
            "infeasible": (
                f"No point was found that meets {names}{' strictly' * math.isnan(self.loss)}. "
                "Loosen or remove what conflicts, or start elsewhere."
            ),
            "unbounded": (
                "The loss falls without limit while the constraints hold. Check its sign, or add "
                "a bound or a regularizer."
            ),
        }[self.status]
