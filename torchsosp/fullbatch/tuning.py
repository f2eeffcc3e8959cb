"""The tuned values of the engine for fixed closures.

Limits on memory and on the length of loops stay with their code, and a paper's constants with the
algorithm that cites it.
"""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    dense_limit: int = 200  # parameters: up to here all eigenvalues cost little, and help each step
    idle_steps: int = 12  # in a row without a decrease: enough for the outer loops to have reacted
    routine_probes: tuple[int, ...] = (2, 6)  # these steps look for the way off a symmetric start

    small_residual: float = (
        0.1  # of its peak, for loss and violation: Gauss-Newton steps then begin
    )
    idle_gain: float = 1e-4  # of the merit: such a step that gains less has stalled

    # The method of multipliers.
    first_penalty: float = 10.0  # in the loss's curvature: a weak one throws feasibility away
    growth: float = 10.0  # of the penalty
    contraction: float = 0.25  # the penalty grows unless an update leaves this share of a residual
    futile_raises: int = 6  # in a row, before the constraints may be called infeasible
    funnel: float = 2.0  # how far the violation may grow within a subproblem
    near: float = 1e-3  # of the parameters' size: a start this feasible gets multiplier estimates
    solved: float = 0.05  # a subproblem is, once this share of an update's gain is left in it
    offset_patience: int = 12  # renewals that come no nearer show that a strict value jumps
    offset_gain: float = 16.0  # the largest, as a rate may not answer for a while and then jump

    # Barriers.
    barrier_shrink: float = 0.1  # of its weight, once a subproblem is solved
    to_boundary: float = 0.95  # the most of the way that a dual estimate goes in one step
    dual_spread: float = 1e10  # how far a bound's dual may be from its value on the central path

    # A cubic step's decrease over its prediction. Its weight falls by 2 if good, by 8 if excellent.
    accepted: float = 0.02
    good: float = 0.5
    excellent: float = 0.85

    cg_residual: float = 0.05  # relative: a damped step is not worth solving for more exactly

    # Quasi-Newton steps begin once the exact model has missed so often, at such a cost in products.
    patient_steps: int = 7
    patient_products: int = 60
    valley_updates: int = 8  # in one step, which spreads the outer loops' cost over them
    windows_left: int = 10  # a descent that has slowed is more often on a plateau than at its end
    kink_updates: int = 20  # in one step, as most updates only learn where the kink is
    jammed: float = 1e-4  # of the parameters' size: so short a move may have been stopped by a kink

    # Direct steps. Up to `dense_limit`, they go first for many entries with a sparse Jacobian.
    small_program: int = 64  # parameters: with so few and any constraint, they always go first
    first_attempt: int = 80  # steps: after so many, as at a kink, descent has its turn
    few_entries: int = 24
    sparse_share: float = 0.15
    strayed: float = 1e-2  # a smaller violation is that of a descent that is merely slow
    slow_hessians: int = 50  # descent is slow once it has taken the products of so many dense ones
    stiff_hessians: int = 10  # the same once the penalty is high, where CG is known to crawl
    steeper: float = 1e3  # scales are measured again once the loss has grown this much steeper
    direct_patience: int = 10  # steps that get nowhere, before descent takes over


TUNING = Tuning()
