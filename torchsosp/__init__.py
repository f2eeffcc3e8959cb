"""Optimizers that train under constraints and end at second-order stationary points."""

from torchsosp import _retired
from torchsosp.autodiff.closures.chunking import chunks
from torchsosp.autodiff.distributed.processes import single_process
from torchsosp.autodiff.residuals import mean_square
from torchsosp.certificate import Certificate, certify
from torchsosp.constraints.calls import Call
from torchsosp.constraints.divergence import KLBound
from torchsosp.constraints.every_sample import EverySample
from torchsosp.constraints.modules import Equality, Inequality, Semidefinite
from torchsosp.constraints.monotonic import Monotonic
from torchsosp.constraints.rates import GroupParity, RateBound
from torchsosp.constraints.tallied import Quantities, Tallied
from torchsosp.constraints.weights import Orthogonal, SpectralNorm
from torchsosp.driver.result import Result
from torchsosp.errors import NoInteriorError, NonFiniteError
from torchsosp.huggingface import constrain_trainer, log_to_trainer
from torchsosp.minibatch.directions.direction import Direction
from torchsosp.optim.adaptive_barrier import FOABM, SOABM
from torchsosp.optim.barrier_al import BarrierAL
from torchsosp.optim.constrained import Constrained
from torchsosp.optim.icpd import ICPD
from torchsosp.optim.ncpdipm import NCPDIPM
from torchsosp.optim.newton_cg import NewtonCG, NewtonCGAL
from torchsosp.optim.scpd import SCPD
from torchsosp.optim.stochastic_barrier_al import StochasticBarrierAL
from torchsosp.residuals.collocation import Collocation
from torchsosp.sets.balls import Ball, L1Ball
from torchsosp.sets.base import Barrier
from torchsosp.sets.bounds import Box, NonNegative, Simplex
from torchsosp.sets.cones import PositiveSemidefinite, SecondOrderCone
from torchsosp.sets.linear import LinearEquality, Polytope
from torchsosp.statistics.counts import rate_bounds
from torchsosp.tensorboard import log_to_tensorboard
from torchsosp.unseen.audit import audit
from torchsosp.unseen.audit_report import Audit

__version__ = "0.2.0"

__all__ = [
    "Audit",
    "Ball",
    "Barrier",
    "BarrierAL",
    "Box",
    "Call",
    "Certificate",
    "Collocation",
    "Constrained",
    "Direction",
    "Equality",
    "EverySample",
    "FOABM",
    "GroupParity",
    "ICPD",
    "Inequality",
    "KLBound",
    "L1Ball",
    "LinearEquality",
    "Monotonic",
    "NCPDIPM",
    "NewtonCG",
    "NewtonCGAL",
    "NoInteriorError",
    "NonFiniteError",
    "NonNegative",
    "Orthogonal",
    "Polytope",
    "PositiveSemidefinite",
    "Quantities",
    "RateBound",
    "Result",
    "SCPD",
    "SOABM",
    "SecondOrderCone",
    "Semidefinite",
    "Simplex",
    "SpectralNorm",
    "StochasticBarrierAL",
    "Tallied",
    "audit",
    "certify",
    "chunks",
    "constrain_trainer",
    "log_to_tensorboard",
    "log_to_trainer",
    "mean_square",
    "rate_bounds",
    "single_process",
]

_retired.install()
