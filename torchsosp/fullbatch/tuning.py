"""The main tuned values of the engine for fixed closures, and those that modules share.

A threshold of a single rule is a named constant at the top of that rule's module. So are limits on
memory and on the length of loops, and a paper's constants.
"""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    dense_limit: int = 200  # parameters: up to here all eigenvalues cost little, and help each step
    idle_steps: int = 12  # in a row without a decrease: enough for the outer loops to have reacted
    routine_probes: tuple[int, ...] = (2, 6)  # these steps always look for negative curvature
    roundings: int = 10  # the relative rounding error of a closure's value, in machine epsilons
    tol_margin: int = 10  # an error this far below tol cannot make the certificate fail
    farthest: int = 10  # in length scales: assumed distance to a constraint whose gradient vanishes
    least_weight: float = 1e-100  # of a regularization, so that products with it do not underflow
    largest_weight: float = 1e100  # nor overflow

    # Gauss-Newton steps.
    small_residual: float = 0.1  # of the peak residuals and violations: then both count as small
    idle_gain: float = 1e-4  # of the merit: such a step that gains less has stalled
    new_record: float = 0.9  # the violation has fallen once it is below this share of its record
    violated_steps: int = 50  # without such a fall; it often rises first, while the residuals fall

    # The method of multipliers.
    first_penalty: float = 10.0  # times the loss's curvature: a weaker one loses feasibility
    growth: float = 10.0  # of the penalty
    contraction: float = 0.25  # the penalty grows unless an update leaves this share of a residual
    failed_updates: int = 6  # in a row, before the constraints may be called infeasible
    funnel: float = 2.0  # how far the violation may grow within a subproblem
    near: float = 1e-3  # of the parameters' size: a start this feasible gets multiplier estimates
    solved: float = 0.05  # a subproblem ends once its decrease left is this share of the dual gain
    offset_patience: int = 12  # so many failed updates of an offset show that a strict value jumps
    offset_gain: float = 16.0  # the largest, as a rate may stay flat for a while and then jump

    # Barriers.
    barrier_shrink: float = 0.1  # of its weight, once a subproblem is solved
    to_boundary: float = 0.95  # the most of the way that a dual estimate goes in one step
    dual_spread: float = 1e10  # how far a bound's dual may be from its value on the central path

    # A cubic step's decrease over its prediction. Its weight falls by 2 if good, by 8 if excellent.
    accepted: float = 0.02
    good: float = 0.5
    excellent: float = 0.85

    cg_residual: float = 0.05  # relative: a damped step is not worth solving for more exactly

    # Quasi-Newton steps begin after so many poorly predicted steps, with so many Hessian products.
    patient_steps: int = 7
    patient_products: int = 60
    valley_updates: int = 8  # in one step, which spreads the outer loops' cost over them
    windows_left: int = 10  # the recent decrease is assumed to repeat so often, as on a plateau
    kink_updates: int = 20  # in one step, as most updates only learn where the kink is
    jammed: float = 1e-4  # of the parameters' size: so short a move may have been stopped by a kink

    # Primal-dual Newton steps with factored derivatives, in `direct/`.
    small_program: int = 64  # parameters: with so few and any constraint, they always go first
    first_attempt: int = 200  # steps: at a kink they may never fail, so descent then has its turn
    few_entries: int = 24  # up to `dense_limit`, they go first only with more constraint entries,
    sparse_share: float = 0.15  # and with at most this share of nonzeros in the Jacobian
    strayed: float = 1e-2  # if descent raised the violation above this, they start over
    slow_hessians: int = 50  # descent is slow once it has taken the products of so many dense ones
    stiff_hessians: int = 10  # the same once the penalty is high, where CG is known to crawl
    steeper: float = 1e3  # scales are measured again once the loss has grown this much steeper
    direct_patience: int = 10  # steps that get nowhere, before descent takes over


TUNING = Tuning()
