"""The primal-dual iteration on minibatches, for any norm and way of finding directions."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchsosp._state import declare
from torchsosp.autodiff.evaluation import Evaluation
from torchsosp.autodiff.problem import Problem
from torchsosp.lagrangian.newton import APPROACH_SPEED, NewtonMultipliers
from torchsosp.lagrangian.runaway import RunawayWatch
from torchsosp.linalg.basis import norm as length
from torchsosp.norms.diagonal import DiagonalNorm
from torchsosp.optim.method import Iteration, Method, Settings
from torchsosp.optim.minibatch.direction import DirectionFinder
from torchsosp.optim.minibatch.interior import Interior
from torchsosp.optim.minibatch.restoration import Restoration
from torchsosp.optim.minibatch.step_size import BASE_STEP, Progress, StepSize
from torchsosp.optim.minibatch.stride import Stride

_MOMENTUM = 0.9
# Averaging leaves this share of the length of pure noise. Such a gradient gets the nominal step.
_NOISE_SHARE = 0.3
_MAX_COORDINATE_STEPS = 3.0
_EARLY_ALIGNMENTS, _ALIGN_EVERY = (1, 4, 8, 16), 20
# A measurement lasts for as many steps as came before it, up to these limits.
_LIFE, _NOISY_LIFE = 40, 160
# Measurements also expire when the norm or the step's boost has changed by this factor.
_DRIFT = 2.0
_CAPPED = 0.5
_COARSE = 1e-4  # a machine epsilon
# The penalty goes as 1 / step, and would amplify noise without bound as a schedule ends.
_MIN_PENALTY_STEP = 0.1 * BASE_STEP


class MinibatchMethod(Method):
    """One closure call and one backward pass a step; all other derivatives are taken lazily.

    Attributes:
        momentum: the averaged gradient of the Lagrangian, in the norm's rotated coordinates.
        remainder: what half-precision parameters could not hold of the steps so far.
        energy: the averaged squared length of the whitened gradients.
        share: the length of the last whitened momentum, over that of a typical gradient.
        measured_at: the norm's mass, the boost and the step count at the last measurement; None if
            one is due.
    """

    algorithm = "MinibatchMethod"
    _saved = declare(
        "norm finder stride dual watch restoration interior step_size "
        "momentum remainder energy share measured_at"
    )

    def __init__(
        self, problem: Problem, norm: DiagonalNorm, finder: DirectionFinder, stride: Stride
    ) -> None:
        super().__init__(problem)
        self.norm, self.finder, self.stride = norm, finder, stride
        self.dual = NewtonMultipliers(problem)
        self.watch = RunawayWatch(self.multipliers)
        self.restoration = Restoration(problem)
        self.interior = Interior(problem)
        self.step_size = StepSize()
        self.momentum = problem.parameters.zeros(0)
        self.remainder: Tensor | None = None
        self.energy = 0.0
        self.share = 1.0
        self.measured_at: list[float] | None = None

    def iterate(self, problem: Problem, settings: Settings) -> Iteration:
        evaluation = problem.evaluate()
        self.multipliers = problem.layout.pad(self.multipliers)
        if settings.lr == 0:
            return Iteration(evaluation.point, evaluation, {"step_size": 0.0})
        self.norm.set_rates([rate / settings.lr for rate in settings.rates])
        step, region = self.step_size.size(settings.lr) * self.stride.factor, problem.region
        view = self.interior.view(region, evaluation, step) if region else None
        if not self.norm.prior:
            self.norm.start(_first_gradient_size(problem, evaluation), evaluation.point)
            self.momentum = torch.zeros_like(self.norm.scale)
        scaled, due = view or evaluation, self._expired()
        applied = self._dual_step(problem, scaled, max(step, _MIN_PENALTY_STEP), due)
        self.restoration.end_test(problem.layout, evaluation, self.dual.slopes.slope)
        if view is None:
            gradient = evaluation.gradient(applied)
        else:
            gradient = self.interior.gradient(region, view, applied)
        # Each name is rebound or deleted as soon as possible, as its vector may be large.
        gradient = self.norm.observe(gradient)
        gradient = self._averaged(gradient)

        typical = math.sqrt(self.norm.mass)
        move, slope, damped, figures = self.finder.find(gradient, step, _NOISE_SHARE * typical)
        self.share = slope / typical
        del gradient
        move = self._move(problem, scaled, settings, move, step)
        if view is None:
            point = self._rounded(problem, move.add_(evaluation.point))
        else:
            point = view.advanced(move, settings.movable(problem))
        if due:
            self.restoration.measure(problem, scaled)
            self.restoration.begin_test(evaluation, point)

        progress = self._progress(evaluation, applied, damped)
        self.step_size.update(settings.lr, progress)
        self.stride.update(self.norm.count - 1, point, capped=self.step_size.cap < _CAPPED)
        figures = {"step_size": step, "penalty": self.dual.penalty, **figures}
        if region:
            figures["barrier_weight"] = max(self.interior.weights)
        if self.norm.count in _EARLY_ALIGNMENTS or self.norm.count % _ALIGN_EVERY == 0:
            self._realign(progress.noisy)
        return Iteration(point, evaluation, figures)

    def _rounded(self, problem: Problem, point: Tensor) -> Tensor:
        """Half precision would drop every small step, so carry the lost part forward."""
        if problem.parameters.epsilon < _COARSE:
            return point
        exact = point if self.remainder is None else point + self.remainder
        point = problem.parameters.rounded(exact)
        self.remainder = exact - point
        return point

    def _move(
        self, problem: Problem, at: Evaluation, settings: Settings, whitened: Tensor, step: float
    ) -> Tensor:
        # Curvature can point along a coordinate whose gradient, and so whose weight, is near zero.
        bound = _MAX_COORDINATE_STEPS * step
        move = self.norm.unrotate(whitened.mul_(self.norm.scale).clamp_(-bound, bound))
        if self.restoration.engaged:
            rates = settings.factor(problem) / settings.lr
            self.restoration.correct(move, problem.layout, at, rates, bound)
        return move

    def _dual_step(
        self, problem: Problem, evaluation: Evaluation, step: float, due: bool
    ) -> Tensor:
        """Renew what has expired, move the multipliers, and return those for this batch."""
        norm, layout = self.norm, problem.layout
        if due or self.dual.wants_measuring(evaluation, norm.count):
            self.dual.measure(problem, evaluation, norm, self.multipliers, step * self.share)
        readings = self.restoration.unrestored(layout, evaluation.strict), evaluation.weight
        applied, self.multipliers = self.dual.update(
            layout, readings, norm, self.multipliers, step, pace=min(1.0, 2 * step / BASE_STEP)
        )
        if layout.size and self.watch.due(norm.count + 1):
            values = self.restoration.beyond(
                layout, evaluation.strict, _MAX_COORDINATE_STEPS * step
            )
            approaching = self.dual.speed > APPROACH_SPEED
            self.watch.observe(problem, norm.count + 1, values, self.multipliers, approaching)
        if due:
            # With the penalty in it, curvature is negative only along the constraints.
            stiffness = self.dual.stiffness(layout, applied)
            hessian = evaluation.hessian(applied, stiffness=stiffness)
            heading = self.momentum if norm.count else norm.rotate(evaluation.gradient(applied))
            self.finder.refresh(
                problem, norm, lambda z: norm.transpose(hessian(norm.apply(z))), heading
            )
            self.measured_at = [norm.mass, self.step_size.boost, norm.count]
        return applied

    def _expired(self) -> bool:
        if self.measured_at is None:
            return True
        pairs = zip(self.measured_at[:2], (self.norm.mass, self.step_size.boost), strict=True)
        return any(not 1 / _DRIFT < now / then < _DRIFT for then, now in pairs)

    def _averaged(self, coordinates: Tensor) -> Tensor:
        """The whitened Nesterov average. Its lead over the plain one damps the multipliers.

        It takes the memory of `coordinates`.
        """
        gain = (1 - _MOMENTUM) / (1 - _MOMENTUM**self.norm.count)
        self.momentum = self.momentum.lerp(coordinates, gain)
        whitened = coordinates.mul_(self.norm.scale)
        self.energy += gain * (length(whitened) ** 2 - self.energy)
        return whitened.mul_(1 - _MOMENTUM).addcmul_(
            self.momentum, self.norm.scale, value=_MOMENTUM
        )

    def _progress(self, evaluation: Evaluation, applied: Tensor, damped: bool) -> Progress:
        values, mass = evaluation.strict, self.norm.mass
        sums = [evaluation.loss, self.multipliers.dot(values), (applied * values).abs_().sum()]
        loss, price, tension = torch.stack(sums).tolist()
        coherence = min(1.0, self.share**2 * mass / self.energy) if self.energy else 0.0
        return Progress(loss, loss + price, tension, mass, coherence, damped, self.dual.speed)

    def _realign(self, noisy: bool) -> None:
        then = self.measured_at[2] if self.measured_at else 0
        if self.norm.count - then >= min(then, _NOISY_LIFE if noisy else _LIFE):
            # Measuring waits for the next step, when the state kept for a rollback has been freed.
            self.measured_at = None
        self.momentum = self.norm.unrotate(self.momentum)
        self.finder.realign(self.norm, keep=self.measured_at is not None)
        self.momentum = self.norm.rotate(self.momentum)


def _first_gradient_size(problem: Problem, evaluation: Evaluation) -> float:
    """A typical entry of the loss's gradient, here or a step away. It sets the loss's units."""
    none, size = torch.zeros_like(evaluation.values), problem.parameters.size
    here = length(evaluation.gradient(none))
    change = length(evaluation.hessian(none)(problem.random(size))) * BASE_STEP
    return math.hypot(here, change) / math.sqrt(size) or 1.0
