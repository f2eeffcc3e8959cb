"""Every private name of torch that the package uses.

Each is looked up when it is needed. If a later torch lacks one, only its own feature is lost, and a
message says which.
"""

from __future__ import annotations

import importlib
import inspect
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from types import FrameType
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

Function = TypeVar("Function", bound=Callable[..., Any])

NAMES: list[Private] = []
_ABSENT = object()


class Unavailable(RuntimeError):
    """A feature cannot work without a private name that this torch lacks."""


class Private:
    """An attribute of some of torch's objects, or of its `module`. `cost` is that of its loss."""

    def __init__(self, name: str, cost: str, module: str = "") -> None:
        self.name, self.cost, self.module, self.reported = name, cost, module, False
        NAMES.append(self)

    def get(self, holder: Any = None, default: Any = None) -> Any:
        """`default` after a warning, if it is missing."""
        found = self._find(holder)
        if found is _ABSENT and not self.reported:
            self.reported = True
            warnings.warn(self._message(), stacklevel=2)
        return default if found is _ABSENT else found

    def require(self, holder: Any = None) -> Any:
        if (found := self._find(holder)) is _ABSENT:
            raise Unavailable(self._message())
        return found

    def is_on(self, holder: Any) -> bool:
        """For names that only some objects have."""
        return hasattr(holder, self.name)

    @contextmanager
    def set_to(self, holder: Any, value: Any) -> Iterator[None]:
        before = self.require(holder)
        setattr(holder, self.name, value)
        try:
            yield
        finally:
            setattr(holder, self.name, before)

    @contextmanager
    def preceded(self, holder: type, report: Callable[[Any], None]) -> Iterator[None]:
        """Inside the block, this method of the class `holder` first reports its object."""
        if (method := self.get(holder)) is None:
            yield
            return

        def reporting(instance: Any, /, *args: Any, **kwargs: Any) -> Any:
            report(instance)
            return method(instance, *args, **kwargs)

        entry = vars(holder)[self.name]
        setattr(holder, self.name, reporting)
        try:
            yield
        finally:
            setattr(holder, self.name, entry)

    def caller(self, function: str | None = None) -> FrameType | None:
        """The innermost running call of any function in the module, or of the one so named."""
        if self.module not in sys.modules or self.get() is None:
            return None
        frame = inspect.currentframe()
        while frame is not None:
            named = function in (None, frame.f_code.co_name)
            if named and frame.f_globals.get("__name__") == self.module:
                return frame
            frame = frame.f_back
        return None

    def _find(self, holder: Any) -> Any:
        if self.module:
            try:
                holder = sys.modules.get(self.module) or importlib.import_module(self.module)
            except ImportError:
                return _ABSENT
        return getattr(holder, self.name, _ABSENT)

    def _message(self) -> str:
        name = f"{self.module}.{self.name}".lstrip(".")
        return (
            f"torchsosp relies on {name}, which is missing with torch {torch.__version__}. So "
            f"{self.cost}. Upgrade torchsosp, or go back to an earlier release of that library."
        )


# Speed.
_SLOWER = "steps loop over the tensors, and are slower"
_LAZY_DISABLE = Private("_disable_dynamo", "importing torchsosp takes longer", "torch")
_ADD, _COPY, _MUL, _NORM = (
    Private(f"_foreach_{name}", _SLOWER, "torch") for name in ("add_", "copy_", "mul_", "norm")
)

# Autograd's graph.
_SHAPES = Private(
    "_input_metadata",
    "a graph's shapes are unknown: every matrix gets Adam's direction, and Jacobians are slow",
)
_SLOW_JACOBIAN = "the residuals' Jacobian is slow, and the input of a head is not measured"
SAVED_LEFT, SAVED_SELF, SAVED_RIGHT = (
    Private(f"_saved_{name}", _SLOW_JACOBIAN) for name in ("mat1", "self", "mat2")
)
SAVED_INPUT, SAVED_UPSTREAM = (
    Private(f"_saved_{name}", _SLOW_JACOBIAN) for name in ("input", "grad_output")
)
SAVED_ATTENTION = {
    name: Private(f"_saved_{name}", "minibatch steps get no curvature through fused attention")
    for name in ("query", "key", "value", "output", "is_causal", "scale", "dropout_p")
}
SAVED_FOR_LEAN = {
    name: Private(f"_saved_{name}", "measuring takes more memory")
    for names in (
        "self input weight bias",
        "result result1 result2 dim approximate normalized_shape",
    )
    for name in names.split()
}
_ATTENTION_MASKS = "_saved_attn_mask", "_saved_attn_bias"  # a result that lacks one is refused
_OUTSIDE = "a forward pass that was run outside the closure goes unnoticed"
NODE_COUNT = Private("_get_sequence_nr", _OUTSIDE, "torch._C._autograd")
NODE_NUMBER = Private("_sequence_nr", _OUTSIDE)
VERSION = Private("_version", "edits of the weights or gradients in place go unnoticed")
_SELECTIVE = "selective checkpointing is not recognized, and fails in torch's backward pass"
_CACHING_MODE = Private("_CachedTorchDispatchMode", _SELECTIVE, "torch.utils.checkpoint")
_UNPACK_HOOK = Private("unpack_hook", _SELECTIVE)
_RECOMPUTED = Private("recomputed", "measuring a checkpointed model takes far more memory")
FUNCTION = Private("_forward_cls", "a function that frees its saved tensors fails in backward()")

# Modules.
_BUFFERS = Private("_buffers", "a buffer that a closure replaces is not rolled back")
_UNSEEN = "the buffers of a module are not rolled back if it is"
MODULE_LOOKUP = Private("__getattr__", f"{_UNSEEN} run through forward() itself")
SCRIPT_CALL = Private("__call__", f"{_UNSEEN} in TorchScript")
SCRIPT_OWNER = Private("wrap_cpp_module", f"{_UNSEEN} in TorchScript", "torch.jit._recursive")
IS_TRANSFORMED = Private(
    "is_functorch_wrapped_tensor", f"{_UNSEEN} given them by its caller", "torch._C._functorch"
)

# Callers that are known by their frames.
_UNNOTICED = "{} goes unnoticed".format
CLIPPING = Private(
    "clip_grad_norm_", _UNNOTICED("clipping in a closure"), "torch.nn.utils.clip_grad"
)
REENTRANT = Private(
    "CheckpointFunction", _UNNOTICED("a reentrant checkpoint"), "torch.utils.checkpoint"
)
STATELESS = Private("_functional_call", _UNNOTICED("functional_call"), "torch.nn.utils.stateless")
ZERO_REDUNDANCY = Private(
    "ZeroRedundancyOptimizer",
    _UNNOTICED("that wrapper"),
    "torch.distributed.optim.zero_redundancy_optimizer",
)
_ACCUMULATING = _UNNOTICED("accelerate's accumulation around a closure")
ACCELERATED_STEP = Private("AcceleratedOptimizer", _ACCUMULATING, "accelerate.optimizer")
ACCELERATED_BACKWARD = Private("Accelerator", _ACCUMULATING, "accelerate.accelerator")
TRAINER = Private("Trainer", _UNNOTICED("an ignored learning_rate"), "transformers.trainer")
SAVING, LOADING, UNFLATTENING = (
    Private(name, f"{what} fails", "torch.distributed.checkpoint.state_dict")
    for name, what in (
        ("_get_optim_state_dict", "get_state_dict"),
        ("_load_optim_state_dict", "set_state_dict with full_state_dict"),
        ("_unflatten_optim_state_dict", "set_state_dict with flatten_optimizer_state_dict"),
    )
)

# Several processes.
_STATIC = "DistributedDataParallel with static_graph=True is refused"
DDP_OWNER = Private("ddp_weakref", _STATIC)
DDP_FIRST_PASS_DONE = Private("_static_graph_delay_allreduce_enqueued", _STATIC)
_SHARDED = "models under fully_shard are refused"
FSDP_STATES = Private("_module_state_mapping", _SHARDED, "torch.distributed._composable_state")
FSDP_CONTEXT = Private("_state_ctx", _SHARDED)
FSDP_GROUP = Private("_fsdp_param_group", _SHARDED)
FSDP_GROUPS = Private("_fsdp_param_groups", _SHARDED)
FSDP_WHOLE = Private("_unsharded_param", _SHARDED)
FSDP_SCATTERED = Private("_partial_reduce_output", _SHARDED)
_LEGACY_MARKS = "_is_flat_param", "_fsdp_flattened"  # without them, the ranks' weights differ


def outside_compile(function: Function) -> Function:
    """`torch.compiler.disable`, without importing the compiler before the first call."""
    return cast(Function, _LAZY_DISABLE.get(default=torch.compiler.disable)(function))


def add_each(tensors: Sequence[Tensor], others: Sequence[Tensor]) -> None:
    _each(_ADD, Tensor.add_, tensors, others)


def copy_each(tensors: Sequence[Tensor], others: Sequence[Tensor]) -> None:
    _each(_COPY, Tensor.copy_, tensors, others)


def multiply_each(tensors: Sequence[Tensor], factors: Sequence[float]) -> None:
    _each(_MUL, Tensor.mul_, tensors, factors)


def norms(tensors: Sequence[Tensor], order: float = 2) -> Tensor:
    if (fused := _NORM.get()) is not None:
        return torch.stack(fused(list(tensors), order))
    return torch.stack([torch.linalg.vector_norm(tensor, order) for tensor in tensors])


def _each(fused: Private, single: Any, tensors: Sequence[Tensor], others: Sequence[Any]) -> None:
    if (function := fused.get()) is not None:
        function(list(tensors), list(others))
        return
    for tensor, other in zip(tensors, others, strict=True):
        single(tensor, other)


def results(node: Any) -> Sequence[Any]:
    """The `shape` and `dtype` of each result of the operation behind a node; none if unknown."""
    return cast(Sequence[Any], _SHAPES.get(node, ()))


def attention_mask(node: Any) -> Tensor | None:
    found = (getattr(node, name, None) for name in _ATTENTION_MASKS)
    return next((mask for mask in found if mask is not None), None)


def buffers(module: torch.nn.Module) -> Any:
    """By name. Writing to it replaces a buffer without running any hook."""
    found = _BUFFERS.get(module)
    return dict(module.named_buffers(recurse=False)) if found is None else found


def is_constructed(module: torch.nn.Module) -> bool:
    return _BUFFERS.name in vars(module)


def is_legacy_shard(param: Tensor) -> bool:
    return any(hasattr(param, mark) for mark in _LEGACY_MARKS)


def unpack_hooks(node: Any) -> list[Any]:
    """Those of the tensors that the node saved."""
    found = [getattr(node, name) for name in _saved_names(type(node))]
    saved = [one for some in found for one in (some if isinstance(some, tuple) else [some])]
    # Older releases do not show the hook, so there is nothing to warn of.
    return [hook for one in saved if (hook := getattr(one, _UNPACK_HOOK.name, None)) is not None]


def is_selectively_checkpointed(node: Any) -> bool:
    """Whether reading what the node saved would use up results that are kept for one pass."""
    contexts = [one for frame in _checkpoints(node) for one in _captured(frame.recompute_fn)]
    return any(isinstance(context, _CACHING_MODE.get(default=())) for context in contexts)


def forget_recomputed(nodes: Sequence[Any]) -> None:
    """A checkpoint keeps all that it recomputed for a pass and that the pass did not read."""
    for frame in {frame for node in nodes for frame in _checkpoints(node)}:
        _RECOMPUTED.get(frame, {}).clear()


def _checkpoints(node: Any) -> list[Any]:
    captured = (one for hook in unpack_hooks(node) for one in _captured(hook))
    return [one for one in captured if hasattr(one, "recompute_fn")]


_SAVED_NAMES: dict[type, list[str]] = {}


def _saved_names(kind: type) -> list[str]:
    if kind not in _SAVED_NAMES:
        _SAVED_NAMES[kind] = [name for name in dir(kind) if name.startswith("_raw_saved_")]
    return _SAVED_NAMES[kind]


def _captured(function: Any) -> list[Any]:
    if not inspect.isfunction(function):
        return []
    found = []
    for cell in function.__closure__ or ():
        try:
            found.append(cell.cell_contents)
        except ValueError:  # not yet assigned
            continue
    return found
