"""The barrier-augmented Lagrangian method on minibatches."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

from torch.optim.optimizer import ParamsT

from torchsosp.driver.admission import Constraints
from torchsosp.driver.stochastic import MinibatchOptimizer
from torchsosp.fullbatch.defaults import newton_cg_method
from torchsosp.minibatch.primal.step_length import DAMPED_NEWTON

if TYPE_CHECKING:
    from typing_extensions import Self


class StochasticBarrierAL(MinibatchOptimizer):
    """`SCPD` with a damped Newton step size in place of the cubic one, for minibatches.

    The directions, the multipliers and the handling of sets are `SCPD`'s. For a tensor with the
    direction d, the curvature b and the radius r::

        α = 1 / (b + 2 damping),    2 damping = 1 / r
        x ← x - α d

    With subsolver="krylov" it runs capped CG, in the barrier's norm. `solve` needs a closure that
    does not change, and runs the method of `BarrierAL`. No paper describes this method: it borrows
    the damping of He, Huang and Lu, whose guarantees do not cover it.

    Args:
        params: tensors or parameter groups. A group may set `lr`, `weight_decay`,
            `decoupled_weight_decay` and `betas`.
        constraints: constraint modules and sets (default: none).
        lr: scales the step. The optimizer sizes each tensor's step itself, so this is not
            Adam's learning rate: leave it to a scheduler (default: 1).
        tol: the absolute accuracy that `solve` certifies (default: a relative one, of 1e-6 in
            float64 and otherwise 1e-4).
        seed: of the optimizer's own random probes (default: 0).
        norm: "kronecker" adapts to the correlations within each matrix; "diagonal" is Adam's,
            and cheaper; or a subclass of `Direction` (default: "kronecker").
        weight_decay: adds weight_decay / 2 times the squared weights to the loss (default: 0).
        decoupled_weight_decay: instead, each step multiplies the weights by 1 - α weight_decay,
            as in AdamW. `solve` then ignores the decay (default: False).
        betas: the decays of the momentum and of Adam's second moment (default: 0.9, 0.95).
        subsolver: "layerwise" is the step above. "gauss-newton" solves the subproblem on the
            residuals of `mean_square`, and "krylov" on the batch's Hessian products; both need
            `step(closure)`. "auto" takes the first of these two where it beats the layerwise step
            (default: "auto").
        process_group: the ranks that train this model together (default: all).

    Example:
        Fit the mean (1, 1) of noisy batches, with weights that may sum to at most 1:

        >>> import torch
        >>> import torchsosp as sosp
        >>> _ = torch.manual_seed(0)
        >>> w = torch.zeros(2, requires_grad=True)
        >>> budget = sosp.Inequality(lambda: w.sum() - 1, name="budget")
        >>> optimizer = sosp.StochasticBarrierAL([w], [budget])
        >>> for _ in range(100):
        ...     batch = 1 + 0.1 * torch.randn(32, 2)
        ...     optimizer.zero_grad()
        ...     optimizer.constrain((w - batch).square().mean()).backward()
        ...     _ = optimizer.step()
        >>> [round(value, 1) for value in w.tolist()]
        [0.5, 0.5]

    References:
        He, Huang and Lu, "A Newton-CG based barrier-augmented Lagrangian method for general
        nonconvex conic optimization".
    """

    _subproblem = DAMPED_NEWTON
    _solver = staticmethod(partial(newton_cg_method, True))

    @classmethod
    def paper(cls, params: ParamsT, constraints: Constraints = (), **options: Any) -> Self:
        """Raises `TypeError`: no paper describes this method. See `BarrierAL.paper`."""
        return super().paper(params, constraints, **options)
