"""The outcome of judging a point."""

import math
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

from torch import Tensor

from torchsosp.certificate.plain import plain

Status = Literal[
    "second_order",
    "first_order",
    "saddle",
    "not_stationary",
    "infeasible",
    "inconclusive",
    "within_noise",
]

_MEANINGS = {
    "second_order": "feasible, stationary, and no negative curvature along the constraints",
    "first_order": "feasible and stationary; curvature was not tested",
    "saddle": "feasible and stationary, but the loss falls along `direction`",
    "not_stationary": "feasible, but the loss can still fall",
    "infeasible": "a constraint is violated",
    "inconclusive": "the budget, the precision or the data allow no verdict; this is not a pass",
    "within_noise": "these data cannot tell this point from a constrained minimum",
}
_MAX_NAMED = 5


class Noise(NamedTuple):
    """What `sampled=True` measures against."""

    standard_error: float  # of the Lagrangian's gradient
    most_errors: float  # how many of those the gradient may be long
    violated: tuple[str, ...]  # by more than sampling explains


@dataclass(frozen=True, eq=False)
class Certificate:
    """Which necessary conditions for a constrained minimum hold at a point.

    With L = f + λᵀc, and ε the machine epsilon of the parameters' dtype:

    Attributes:
        status: "second_order", "saddle", "not_stationary", "infeasible" or "inconclusive";
            "first_order" replaces the first two when curvature is not asked for. With
            `sampled=True` a pass is "within_noise", and all limits include the sampling error.
        feasibility: the largest violation, in the constraints' own units.
        stationarity: the Euclidean norm of ∇L. Each entry is allowed 4ε (|∇f| + |Jᵀλ|) for
            rounding before the norm is compared with `tol`.
        complementarity: the largest |λ c| of an inequality. Each c is allowed four times the
            change that relative errors of ε in the parameters cause in it.
        min_curvature: the lowest curvature of L found on the null space of the active
            constraints, which must not be below -sqrt(tol). It is the lowest eigenvalue for a
            small problem and an upper bound on it otherwise, infinite if the null space is
            empty, and NaN if the point did not get as far as this test.
        multipliers: name → λ, in the constraint's shape.
        direction: at a saddle, a unit direction of negative curvature, shaped like the parameters.
        failure_probability: a bound on the chance that the curvature test passed wrongly: 0 for
            a dense eigendecomposition, and 1 if it did not pass.
        violations: name → largest violation.
        tol: the tolerance that was applied.
        unseen: constraints that the closure never evaluated, of which nothing is claimed.
        noise: the sampling error, with `sampled=True`.
        bought: constraints that are violated only where they have a `price=`. Those entries count
            as part of the loss, and not in `feasibility`.
        newton_step: the largest share of a parameter that a Newton step would change, or NaN if
            that was not tested. Where it was, it decides in place of `stationarity`.

    Example:
        >>> import torch
        >>> import torchsosp as sosp
        >>> x = torch.zeros(2, requires_grad=True)
        >>> certificate = sosp.certify([x], lambda: x[0] ** 2 - x[1] ** 2)
        >>> certificate.status, certificate.passed, round(certificate.min_curvature, 3)
        ('saddle', False, -2.0)
        >>> certificate.direction[0].abs().round().tolist()
        [0.0, 1.0]
    """

    status: Status
    feasibility: float
    stationarity: float
    complementarity: float
    min_curvature: float
    multipliers: dict[str, Tensor] = field(repr=False)
    direction: list[Tensor] | None = field(repr=False)
    failure_probability: float
    violations: dict[str, float]
    tol: float
    unseen: tuple[str, ...] = ()
    noise: Noise | None = None
    bought: tuple[str, ...] = ()
    newton_step: float = math.nan

    @property
    def passed(self) -> bool:
        """Whether every condition that was asked for holds."""
        return self.status in ("second_order", "first_order", "within_noise")

    def __bool__(self) -> bool:
        return self.passed

    def to_dict(self) -> dict[str, Any]:
        """The fields but `direction`, ready for JSON. NaN and infinity become None."""
        return {"passed": self.passed, **plain(self, without=("direction",))}

    def __str__(self) -> str:
        rows = self._rows() if self.noise is None else self._sampled_rows(self.noise)
        width = max(len(row[0]) for row in rows)
        lines = [f"  {name:<{width}}  {value:>10}  {limit}".rstrip() for name, value, limit in rows]
        return "\n".join([f"{self.status}: {_MEANINGS[self.status]}", *lines])

    def _sampled_rows(self, noise: Noise) -> list[tuple[str, str, str]]:
        verdict = "beyond" if noise.violated else "within"
        rows = [("largest violation", f"{self.feasibility:.2e}", f"{verdict} its sampling error")]
        rows += [(f"  {name}", f"{self.violations[name]:.2e}", "") for name in noise.violated]
        rows += [(f"  {name}", "never seen", "") for name in self.unseen]
        limit = f"at most {noise.most_errors:.1f} times its sampling error"
        rows.append(
            ("gradient", f"{self.stationarity:.2e}", f"{limit} of {noise.standard_error:.2e}")
        )
        if math.isnan(self.min_curvature):
            return [*rows, ("min curvature", "not tested", "")]
        limit = f"at least {-math.sqrt(self.tol):.1e}, less its sampling error"
        return [*rows, ("min curvature", f"{self.min_curvature:.2e}", limit)]

    def _rows(self) -> list[tuple[str, str, str]]:
        rows = [("feasibility", f"{self.feasibility:.2e}", f"at most {self.tol:.1e}")]
        violated = [item for item in self.violations.items() if item[1] > self.tol]
        violated.sort(key=lambda item: -item[1])
        rows += [
            (f"  {name}", f"{value:.2e}", "at its price" * (name in self.bought))
            for name, value in violated[:_MAX_NAMED]
        ]
        if len(violated) > _MAX_NAMED:
            rows.append((f"  and {len(violated) - _MAX_NAMED} more", "", ""))
        rows += [(f"  {name}", "never seen", "") for name in self.unseen]
        bound = f"at most {self.tol:.1e}, plus rounding"
        if not math.isnan(self.newton_step):
            limit = f"of a parameter: at most {self.tol:.1e}, unless it gains nothing"
            rows.append(("Newton step", f"{self.newton_step:.2e}", limit))
            bound = ""
        rows.append(("stationarity", f"{self.stationarity:.2e}", bound))
        rows.append(("complementarity", f"{self.complementarity:.2e}", bound))
        curvature = "not tested" if math.isnan(self.min_curvature) else f"{self.min_curvature:.2e}"
        rows.append(("min curvature", curvature, f"at least {-math.sqrt(self.tol):.1e}"))
        if self.status == "second_order":
            rows.append(("failure probability", f"{self.failure_probability:.1g}", ""))
        return rows
