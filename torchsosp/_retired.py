"""Keeps every name that a released pickle or import mentions, wherever its code has gone.

A name that is missing from its old place becomes the public class of that name, or else an inert
stand-in for `checkpoints.old_pickles` to read. So moving or deleting a module takes no change here.
"""

from __future__ import annotations

import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Module → names, as they were when pickled. Never remove or rename an entry.
_PICKLED = {
    "autodiff.caller": "Caller",
    "autodiff.differences": "Fallback",
    "autodiff.evaluation": "Counts",
    "autodiff.parameters": "FlatParameters",
    "autodiff.problem": "Problem",
    "certificate": "Audit audit",
    "certificate.audit_report": "Audit",
    "certificate.report": "Certificate",
    "constraints.divergence": "KLBound",
    "constraints.every_sample": "EverySample",
    "constraints.layout": "Block Layout",
    "constraints.matrices": "Matrices",
    "constraints.modules": "Equality Inequality Semidefinite",
    "constraints.monotonic": "Monotonic",
    "constraints.rates": "GroupParity RateBound",
    "lagrangian.barrier": "BarrierLoop",
    "lagrangian.interior": "InteriorLoop",
    "lagrangian.newton": "NewtonMultipliers",
    "lagrangian.outer": "MultiplierLoop",
    "lagrangian.runaway": "RunawayWatch",
    "lagrangian.slopes": "ConstraintSlopes",
    "lagrangian.tracking": "ConstraintTracker",
    "norms.diagonal": "DiagonalNorm _Workspace",
    "norms.kronecker": "KroneckerNorm _FullAxis _LowRankAxis",
    "norms.quasi_newton": "BroydenInverse",
    "optim.adaptive_barrier": "FOABM SOABM",
    "optim.barrier_al": "BarrierAL",
    "optim.constrained": "Constrained",
    "optim.fullbatch.cubic": "CubicSearch",
    "optim.fullbatch.defaults": "_cubic _gradient _interior _newton_cg",
    "optim.fullbatch.gradient": "GradientSearch",
    "optim.fullbatch.method": "DescentMethod",
    "optim.fullbatch.newton_cg": "NewtonCGSearch",
    "optim.fullbatch.quasi_newton": "QuasiNewtonSearch",
    "optim.icpd": "ICPD",
    "optim.minibatch.interior": "Interior",
    "optim.minibatch.lazy_cubic": "LazyCubic",
    "optim.minibatch.lazy_newton_cg": "LazyNewtonCG",
    "optim.minibatch.method": "MinibatchMethod",
    "optim.minibatch.optimizer": "_method",
    "optim.minibatch.restoration": "Restoration",
    "optim.minibatch.step_size": "StepSize _Window",
    "optim.minibatch.stride": "Stride",
    "optim.ncpdipm": "NCPDIPM",
    "optim.newton_cg": "NewtonCG NewtonCGAL",
    "optim.published.adaptive_barrier": "BarrierOptions PublishedFirstOrder PublishedSecondOrder",
    "optim.published.cubic": "CubicOptions PublishedCubic",
    "optim.published.interior_point": "InteriorOptions PublishedInteriorPoint",
    "optim.published.newton_cg": "NewtonCGOptions PublishedNewtonCG",
    "optim.result": "Result",
    "optim.scpd": "SCPD",
    "optim.stochastic_barrier_al": "StochasticBarrierAL",
    "sets.affine": "AffineSpace",
    "sets.balls": "Ball L1Ball",
    "sets.bounds": "Box NonNegative Simplex",
    "sets.cones": "PositiveSemidefinite SecondOrderCone",
    "sets.curvature": "Rows",
    "sets.intersection": "Intersection",
    "sets.linear": "LinearEquality Polytope",
    "sets.piece": "Piece",
    "sets.region": "Region",
}
_NAMES = {f"torchsosp.{module}": names.split() for module, names in _PICKLED.items()}
_PACKAGES = {module.rpartition(".")[0] for module in _NAMES}


class _StandIn:
    """Holds the attributes that a pickle gives it, and does nothing."""

    def __new__(cls, *fields: Any, **named: Any) -> _StandIn:
        return super().__new__(cls)  # a named tuple is unpickled with its fields

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        raise TypeError(f"{type(self)} was moved or removed: only old pickles may use this name.")


class _Importer:
    """Comes last in `sys.meta_path`, so it is only asked for modules that are gone."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name not in _NAMES and name not in _PACKAGES:
            return None
        loader: Any = self
        return ModuleSpec(name, loader, is_package=name in _PACKAGES)

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        _complete(module)


def install() -> None:
    """Call once the package has imported its modules."""
    sys.meta_path.append(_Importer())
    for name in _NAMES.keys() & sys.modules.keys():
        _complete(sys.modules[name])


def _complete(module: ModuleType) -> None:
    package = sys.modules["torchsosp"]
    for name in _NAMES.get(module.__name__, ()):
        if hasattr(module, name):
            continue
        if name in package.__all__:
            setattr(module, name, getattr(package, name))
        else:
            setattr(module, name, type(name, (_StandIn,), {"__module__": module.__name__}))
