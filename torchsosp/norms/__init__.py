"""Norms in which a step is measured. Each applies a factor M of its inverse metric M M'."""

from typing import Protocol

from torch import Tensor


class Norm(Protocol):
    """A step d = M z has length |z|. The whitened z may have more entries than d."""

    def apply(self, whitened: Tensor) -> Tensor:
        """M z: the move of the parameters for a whitened step."""
        ...

    def transpose(self, gradient: Tensor) -> Tensor:
        """M' g: a gradient in whitened coordinates."""
        ...
