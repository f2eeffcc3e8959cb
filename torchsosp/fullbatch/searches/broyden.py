"""An inverse Hessian learned from steps and the changes of the gradient along them."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchsosp._state import Stateful, declare
from torchsosp.linalg.basis import split
from torchsosp.linalg.symmetric import eigh

_WHOLE_SPACE = 1500  # up to this many parameters no basis is needed
_NUMBERS, _MOST_ROWS, _FEWEST_ROWS = 2**25, 1000, 8  # limits on the basis, for memory and time
_IN_SPAN = 1e-8  # relative: a smaller part of a gradient outside the basis is rounding error
_LEAST_EIGENVALUE = 1e-14  # of the largest: rounding may make a smaller one negative
_LEAST_A = 1e-12  # a = b h − 1 is a divisor, and vanishes if H predicts the step's direction
_LEAST_DIMENSION = 100  # in τ's exponent, so that a small basis does not rescale H abruptly


class BroydenInverse(Stateful):
    """H = Qᵀ core Q + elsewhere (I − QᵀQ), under the self-scaled Broyden update.

    The update is that of Al-Baali, as Urbán, Stefanou and Pons use it in "Unveiling the
    optimization process of physics informed neural networks". It never leaves the span Q of the
    gradients seen, so this equals the dense method until Q is full and has to be thinned.
    """

    _saved = declare("basis core elsewhere")

    def __init__(self) -> None:
        self.basis: Tensor | None = None  # None: the identity
        self.core: Tensor | None = None
        self.elsewhere = 0.0
        self._buffer: Tensor | None = None

    def restart(self, like: Tensor, scale: float) -> None:
        whole = len(like) <= _WHOLE_SPACE
        self.basis, self._buffer = None if whole else like.new_zeros(0, len(like)), None
        self.core, self.elsewhere = scale * torch.eye(len(like) * whole).to(like), scale

    def coordinates(self, gradient: Tensor) -> Tensor:
        """The gradient in the basis, which grows to hold it."""
        if self.basis is None:
            return gradient
        assert self.core is not None
        inside, rest = split(self.basis, gradient)
        length, size = float(rest.norm()), len(inside)
        if length <= _IN_SPAN * float(inside.norm()):
            return inside
        if self._buffer is None or size == len(self._buffer):
            self._buffer = gradient.new_empty(size + max(_FEWEST_ROWS, size // 2), len(gradient))
            self._buffer[:size] = self.basis
        # Earlier snapshots see only their own rows, so writing the next one in place is safe.
        self._buffer[size] = rest / length
        self.basis = self._buffer[: size + 1]
        self.core = torch.block_diag(self.core, inside.new_tensor([[self.elsewhere]]))
        return torch.cat([inside, inside.new_tensor([length])])

    def step(self, gradient: Tensor) -> Tensor:
        """−H g, both in coordinates."""
        assert self.core is not None
        return -(self.core @ gradient)

    def expanded(self, coordinates: Tensor) -> Tensor:
        return coordinates if self.basis is None else coordinates @ self.basis

    def learn(
        self, step: Tensor, length: float, before: Tensor, after: Tensor, self_scaled: bool = True
    ) -> None:
        """The gradient went from `before` to `after` along length × `step`; all in coordinates.

        Unless `self_scaled`, the update is BFGS.
        """
        assert self.core is not None
        step, before = (
            torch.nn.functional.pad(v, (0, len(after) - len(v))) for v in (step, before)
        )
        move, change = length * step, after - before
        image = self.core @ change
        secant, predicted = float(change @ move), float(change @ image)
        modelled = -length * float(before @ move)
        if not min(secant, predicted, modelled) > 0:
            return
        scale, mix = (
            _self_scaling(modelled / secant, predicted / secant, len(after))
            if self_scaled
            else (1.0, 1.0)
        )
        columns = torch.stack([image, move / secant - image / predicted, move], 1)
        weights = columns.new_tensor(
            [-1 / (predicted * scale), mix * predicted / scale, 1 / secant]
        )
        self.core.addmm_(columns * weights, columns.T, beta=1 / scale)
        self.elsewhere /= scale

    def make_room(self) -> None:
        """Call it before a step's updates, which are in place and must not reach a snapshot.

        If the basis is full, keep the half in which H differs most from `elsewhere`.
        """
        self.core = None if self.core is None else self.core.clone()
        if self.basis is None or self.core is None:
            return
        capacity = max(_FEWEST_ROWS, min(_MOST_ROWS, _NUMBERS // self.basis.shape[1]))
        if len(self.basis) >= capacity:
            values, vectors = eigh(self.core)
            values = values.clamp_min(_LEAST_EIGENVALUE * float(values[-1]))
            kept = (values / self.elsewhere).log().abs().topk(capacity // 2).indices
            self.basis, self.core = vectors[:, kept].T @ self.basis, values[kept].diag()
            self._buffer = None

    def _after_load(self) -> None:
        self._buffer = None


def _self_scaling(b: float, h: float, size: int) -> tuple[float, float]:
    """The paper's τ and φ, from b = sᵀH⁻¹s / yᵀs and h = yᵀHy / yᵀs."""
    a = max(b * h - 1, _LEAST_A)
    lowest = min(1.0, h / (1 + a) / (1 + math.sqrt(a / (1 + a))))  # h (1 − √(a / (1 + a)))
    theta = max((lowest - 1) / a, min(1 / lowest, (1 - b) / b))
    sigma = max(1 + a * theta, lowest)
    root, shrink = sigma ** (-1 / max(size - 1, _LEAST_DIMENSION)), min(1.0, 1 / b)
    scale = min(shrink * root, sigma) if theta <= 0 else shrink * min(root, 1 / theta)
    return scale, (1 - theta) / sigma
