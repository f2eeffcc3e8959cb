"""Optimizers that train under constraints and end at second-order stationary points."""

from torchsosp.constraints.modules import Equality, Inequality
from torchsosp.errors import NonFiniteError

__all__ = ["Equality", "Inequality", "NonFiniteError"]
