"""Optimizers that train under constraints and end at second-order stationary points."""

from torchsosp.certificate import Certificate
from torchsosp.constraints.modules import Equality, Inequality
from torchsosp.errors import NonFiniteError
from torchsosp.optim.icpd import ICPD
from torchsosp.optim.result import Result
from torchsosp.optim.scpd import SCPD
from torchsosp.tensorboard import log_to_tensorboard

__all__ = [
    "ICPD",
    "SCPD",
    "Certificate",
    "Equality",
    "Inequality",
    "NonFiniteError",
    "Result",
    "log_to_tensorboard",
]
