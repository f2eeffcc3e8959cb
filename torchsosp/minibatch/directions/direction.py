"""What every direction offers."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

from torch import Tensor

from torchsosp.minibatch.tuning import Tuning

State = dict[str, Tensor]

DIRECTIONS: dict[str, type[Direction]] = {}  # by name; a class joins when it is defined


class Averaging(NamedTuple):
    """How one step's gradients enter the running means."""

    steps: int  # before this one
    betas: tuple[float, float]  # as in Adam
    damping: float  # added to a mean square before dividing by its root
    deviations: Sequence[float]  # each tensor's root mean square gradient, damped
    half: bool = False  # whether the network's products are in half precision

    def operand(self, matrices: Tensor) -> Tensor:
        """In the type for fast products. Unlike float16, bfloat16 has the range of float32."""
        return matrices.bfloat16() if self.half else matrices

    def gain(self, beta: float) -> float:
        """With this gain, a running mean needs no correction for starting at 0."""
        return (1 - beta) / (1 - beta ** (self.steps + 1))


class Direction(ABC):
    """A rule that turns gradients into directions. Pass a subclass to `SCPD` as `norm=`.

    The optimizer keeps the state, sizes the step, and moves against the direction. The direction's
    entries should have a size of about 1 whatever the loss's units, and be 0 where there has never
    been a gradient. An entry that is NaN or infinite counts as 0.

    Attributes:
        name: in checkpoints (default: the class's).
        entrywise: whether each entry is treated alone. Then the rule is given flat vectors, which
            may join several tensors or be one rank's shard. Otherwise it is given whole matrices
            of one shape, stacked along a first dimension, and so is each tensor of their state.

    Example:
        >>> import torch
        >>> import torchsosp as sosp
        >>> class SignOfMomentum(sosp.Direction):
        ...     entrywise = True
        ...
        ...     def start(self, zeros, rank):
        ...         return {"momentum": zeros}
        ...
        ...     def advance(self, state, gradient, out, averaging):
        ...         state["momentum"].lerp_(gradient, averaging.gain(averaging.betas[0]))
        ...         torch.sign(state["momentum"], out=out)
        >>> x = torch.ones(3, requires_grad=True)
        >>> optimizer = sosp.SCPD([x], norm=SignOfMomentum)
        >>> losses = [optimizer.step(lambda: x.square().sum()) for _ in range(5)]
        >>> bool(losses[-1] < losses[0])
        True
    """

    name: ClassVar[str]
    entrywise: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        cls.name = vars(cls).get("name", cls.__name__)
        DIRECTIONS[cls.name] = cls

    def __init__(self, tuning: Tuning) -> None:
        self._tuning = tuning

    @abstractmethod
    def start(self, zeros: Tensor, rank: int) -> State:
        """The first state of one tensor, from zeros in its shape as a matrix.

        Each tensor of the state is a matrix too. It may keep `rank` eigenvectors of a long side.
        """

    @abstractmethod
    def advance(self, state: State, gradient: Tensor, out: Tensor, averaging: Averaging) -> None:
        """Update `state` in place, and write the direction to `out`, which may be `gradient`."""


def sides(shape: Sequence[int]) -> tuple[int, int]:
    """Of a tensor as a matrix, with its first dimension as the rows."""
    return math.prod(shape[:1]), math.prod(shape[1:])


def is_matrix(shape: Sequence[int]) -> bool:
    return min(sides(shape)) > 1


def nesterov(momentum: Tensor, gradient: Tensor, averaging: Averaging) -> Tensor:
    """Update the gradients' mean in place, and return it as if the gradient came once more."""
    beta = averaging.betas[0]
    return gradient.lerp(momentum.lerp_(gradient, averaging.gain(beta)), beta)
