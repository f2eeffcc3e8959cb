"""Whether a Newton step would change anything that matters, in any units of loss and parameters."""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchsosp.autodiff.problem import Problem
from torchsosp.certificate.linearization import Linearization
from torchsosp.certificate.second_order import DENSE_PARAMETERS, Curvature
from torchsosp.linalg.basis import largest

_ROUNDINGS = 4
_ROUNDS = 8  # of holding further inequalities and bounds
_NOISE_SAMPLES = 3
_BEYOND = 16  # Newton steps: that is past the minimum of any lower power
_VISIBLE = 1e3  # a saddle must show a fall of so many rounding errors
_LEAST_SHARE = 1e-3  # of a constraint's scale, for a parameter that the loss hardly sees


class Finding(NamedTuple):
    outcome: Curvature
    step: float  # the largest change of a parameter, over its size
    proof: (
        bool  # whether signs and prices allow its multipliers, so that a pass needs no other test
    )


def suits(problem: Problem, linear: Linearization) -> bool:
    """Whether the derivatives can be stored, and each restriction is a smooth scalar one."""
    small = linear.dense and len(linear.evaluation.point) <= DENSE_PARAMETERS
    scalar = problem.region.only_bounds and not problem.layout.matrices
    return small and scalar and not problem.parameters.coarse


def typical_slope(linear: Linearization, reach: Tensor) -> float:
    """About how long the loss's gradient gets if the parameters change by their size."""
    at = linear.evaluation
    change = at.hessian(0 * at.values)(reach * linear.random().sign())
    return float(at.loss_gradient.norm() + change.norm())


class _Face:
    """The Lagrangian's quadratic model where the `rows` are held and only the `free` entries move.

    Each parameter is measured by its own curvature, so that no units are left.

    Attributes:
        scales: the root of that curvature.
        curvatures, axes: the model's eigenvalues, and its eigenvectors in the user's units.
    """

    def __init__(self, test: NewtonTest, rows: Tensor, free: Tensor, guess: Tensor) -> None:
        at, slope, jacobian = test.at, test.slope, test.jacobian * rows[:, None]
        lengths = _positive((jacobian * free).norm(dim=1))
        inverse = torch.linalg.pinv(jacobian * free / lengths[:, None], rtol=test.rank_tol)
        guess = guess * rows * slope.any()
        self.multipliers = guess - (slope + guess @ jacobian) @ inverse / lengths * rows
        self.gradient = slope + self.multipliers @ jacobian
        self.terms = slope.abs() + self.multipliers.abs() @ jacobian.abs()  # that cancel in it
        hessian = test.hessian
        if self.multipliers.any():
            hessian = _plain(at.dense_hessian(self.multipliers.to(at.values)))
        self.scales = _scales(test, hessian * free * free[:, None], jacobian * free, self.terms)
        basis = torch.eye(len(free), dtype=slope.dtype, device=slope.device)[:, free]
        if rows.any() and free.any():
            normals = (jacobian / self.scales)[rows][:, free]
            _, sizes, vectors = torch.linalg.svd(normals / _positive(normals.norm(dim=1))[:, None])
            basis = basis @ vectors[int((sizes > test.rank_tol).sum()) :].T
        basis = basis / self.scales[:, None]
        self.curvatures, vectors = torch.linalg.eigh(basis.T @ hessian @ basis)
        self.axes = basis @ vectors
        self.stiffness = self.curvatures.abs().clamp_min(
            test.epsilon * max(1.0, largest(self.curvatures))
        )
        self.size = float((self.scales * test.point * free).norm())


class NewtonTest:
    """Takes the Newton step along the constraints and bounds that are in its way, and judges it.

    Args:
        multipliers: a guess.
        reach: the largest size that each parameter has had. Only a solution at 0 needs it.
    """

    def __init__(
        self,
        problem: Problem,
        linear: Linearization,
        multipliers: Tensor,
        tol: float,
        reach: Tensor,
    ) -> None:
        self._problem, self._linear, self._tol = problem, linear, tol
        self.at = at = linear.evaluation
        self.epsilon = linear.epsilon
        self.rank_tol = _ROUNDINGS * self.epsilon * len(at.point)
        self.point, self.slope = _plain(at.point), _plain(at.loss_gradient)
        self.reach, self._guess = _plain(reach).maximum(self.point.abs()), _plain(multipliers)
        self.jacobian = _plain(at.jacobian() * linear.seen[:, None])
        self.hessian = _plain(at.dense_hessian(0 * at.values))
        self._loss = abs(float(at.loss))
        self._inequality = (problem.layout.inequality & linear.seen).cpu()
        self._equality = (problem.layout.equality & linear.seen).cpu()
        self._slacks = _plain(-at.strict).clamp_min(0)
        self._gaps = _plain(problem.region.gaps(at.point)).clamp_min(0)

    def run(self) -> Finding:
        near = (self._tol**0.5 * self.jacobian.abs() @ self.reach).clamp_min(self._tol)
        close = self._inequality & (self._slacks <= near)
        touching = self._gaps <= (self._tol**0.5 * self.reach).clamp_min(self._tol)
        rows, sides = self._equality | (close & (self._guess > 0)), torch.zeros_like(touching)
        free = _plain(self._problem.region.tangent(torch.ones_like(self.at.point))) != 0
        for _ in range(_ROUNDS):
            face = _Face(self, rows, free, self._guess)
            step, gain = self._step(face)
            ahead = (1 + self._tol**0.5) * step  # it ends just at a bound that bears no force
            crossed = close & ~rows & (self.jacobian @ ahead > self._slacks)
            met = touching & free & (torch.stack([-ahead, ahead]) > self._gaps)
            # The slope tells which bounds stay: a step may cross some only as it ignores others.
            pushed = met & (torch.stack([face.gradient, -face.gradient]) > 0)
            met = pushed if pushed.any() else met
            if not (crossed.any() or met.any()):
                break
            rows, sides, free = rows | crossed, sides | met, free & ~met.any(0)
        forces = torch.cat(
            [
                face.multipliers[rows & self._inequality],
                torch.stack([face.gradient, -face.gradient])[sides],
            ]
        )
        slacks = torch.cat([self._slacks[rows & self._inequality], self._gaps[sides]])
        size = self._loss + float((face.scales * self.reach).square().sum())
        slack_matters = bool(((slacks > self._tol) & (forces * slacks > self._tol * size)).any())
        change = largest(step / _positive(self.point.abs().maximum(step.abs())))
        if slack_matters or not self._is_negligible(face, step, gain):
            return Finding(Curvature("not_stationary", math.nan), change, False)
        prices = _plain(self._problem.layout.prices(self.at.values))
        proof = bool((forces >= 0).all() and (face.multipliers.abs() <= prices).all())
        # As in the weak condition, no direction may leave what is active but bears no force.
        if (close & ~rows).any() or (touching & free).any():
            face = _Face(self, rows | close, free & ~touching.any(0), self._guess)
        return Finding(self._curvature(face), change, proof)

    def _step(self, face: _Face) -> tuple[Tensor, float]:
        """The step and its decrease, with every curvature taken as positive."""
        slopes, flat = face.gradient @ face.axes, face.stiffness < self.epsilon**0.5
        if slopes[flat].any():  # there rounding alone would make a long step
            slopes = slopes.sign() * (slopes.abs() - flat * self._noise(face)).clamp_min(0)
        lengths = slopes / face.stiffness
        return -face.axes @ lengths, float(slopes @ lengths) / 2

    def _noise(self, face: _Face) -> Tensor:
        """The rounding error of the slope along each axis."""
        unit = _ROUNDINGS * self.epsilon
        least = unit * (self._loss**0.5 + face.terms @ face.axes.abs())
        # The worst case would hide a long valley, so it only caps what is measured, as at a kink.
        measured = _ROUNDINGS * (self._jitter @ face.axes).abs().amax(0)
        return least + measured.clamp_max(unit * face.size)

    @cached_property
    def _jitter(self) -> Tensor:
        """How the loss's gradient changes with the parameters' last digits."""
        changes = [0 * self.slope]
        for _ in range(_NOISE_SAMPLES):
            move = _ROUNDINGS * self.epsilon * self.point * _plain(self._linear.random())
            if (found := self._gradient_after(move, 0 * self._guess)) is not None:
                changes.append(found - self.slope)
        return torch.stack(changes)

    def _is_negligible(self, face: _Face, step: Tensor, gain: float) -> bool:
        tol, sizes, lengths = self._tol, self.point.abs(), step.abs()
        near_zero = sizes <= _BEYOND * lengths
        moving = (lengths > tol * sizes) & ~(near_zero & (lengths <= tol**1.5 * self.reach))
        if not moving.any():
            return True
        if (lengths > tol**0.5 * sizes)[~near_zero].any():
            return False
        # A parameter near 0 has no digits to keep, and one in a flat minimum only a few.
        softest = max(float(face.stiffness.min()), self.epsilon**0.5)
        rounding = (_ROUNDINGS * self.epsilon * face.size) ** 2 / softest
        if gain > tol**2 * self._loss + rounding:
            return False
        # On a plateau it gains as little, but there no minimum lies ahead to turn the step around.
        far = _BEYOND * step
        if (torch.stack([-far, far]) > self._gaps).any():
            return True
        if (gradient := self._gradient_after(far, face.multipliers)) is None:
            return False
        back = -face.axes @ (gradient @ face.axes / face.stiffness)
        return float((face.scales**2 * step * back)[moving].sum()) < 0

    def _curvature(self, face: _Face) -> Curvature:
        """Scaling can blow up a curvature that is only noise, so the values must confirm it."""
        passed = Curvature("second_order", math.nan, None, 0.0)
        if not len(face.curvatures) or (lowest := float(face.curvatures[0])) >= -(self._tol**0.5):
            return passed
        axis = face.axes[:, 0] * (-1 if face.gradient @ face.axes[:, 0] > 0 else 1)
        size = self._loss + face.size**2 + float(face.terms @ self.point.abs())
        fall = _VISIBLE * self.epsilon * (size or self._tol * float(face.scales.min()) ** 2)
        values = []
        for sign in (1, -1):
            move = sign * (2 * fall / -lowest) ** 0.5 * axis
            if (there := self._problem.trial((self.point + move).to(self.at.point))) is None:
                return passed
            change = face.multipliers @ (_plain(there.values) - _plain(self.at.values))
            values.append(float(there.loss) - float(self.at.loss) + float(change))
        if sum(values) > -fall:
            return passed
        length = float(axis.norm())
        return Curvature("saddle", lowest / length**2, (axis / length).to(self.at.point))

    def _gradient_after(self, move: Tensor, multipliers: Tensor) -> Tensor | None:
        there = self._problem.trial((self.point + move).to(self.at.point))
        try:
            return None if there is None else _plain(there.gradient(multipliers.to(there.values)))
        except FloatingPointError:
            return None


def _scales(test: NewtonTest, hessian: Tensor, jacobian: Tensor, terms: Tensor) -> Tensor:
    """The root of each parameter's curvature, or of what stands in for it where there is none."""
    slopes = (terms / test.reach).nan_to_num(0.0, 0.0)
    scales = (hessian.diagonal().abs() + test.hessian.diagonal().abs() + slopes).sqrt()
    if len(jacobian):
        shares = (jacobian.abs() / (jacobian.abs() @ test.reach)[:, None]).nan_to_num(0.0, 0.0)
        scales = scales.maximum(_LEAST_SHARE * (scales * test.reach).norm() * shares.amax(0))
    scales = scales.where(scales > 0, _positive(hessian.abs().amax(0).sqrt()))
    # No entry of the scaled Hessian may exceed 1.
    return scales * (hessian.abs() / scales / scales[:, None]).amax(0).clamp_min(1).sqrt()


def _plain(tensor: Tensor) -> Tensor:
    return tensor.detach().cpu().double()


def _positive(sizes: Tensor) -> Tensor:
    return sizes.where(sizes > 0, 1.0)
