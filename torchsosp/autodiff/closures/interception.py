"""Catches what a closure does: its `backward()`, what relies on that, and the modules it uses."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from torchsosp import _private
from torchsosp.autodiff import graph
from torchsosp.autodiff.live import extra_passes
from torchsosp.autodiff.switches import Shared

_REENTRANT = (
    "Reentrant checkpointing hides the graph that second derivatives need. Pass "
    "use_reentrant=False to torch.utils.checkpoint."
)

_NORMALIZATIONS = (nn.functional.batch_norm, nn.functional.instance_norm)

Observer = Callable[[nn.Module | Tensor], None]


class _ThisThread(threading.local):
    """The hooks are the whole process's, and other threads' modules are not this closure's."""

    observer: Observer | None = None


_THREAD = _ThisThread()
_SCRIPT_OWNERS: WeakKeyDictionary[Any, nn.Module] = WeakKeyDictionary()  # by compiled method


@contextmanager
def observing(observer: Observer) -> Iterator[None]:
    """Reports each module before this thread uses it, however it is called.

    Under a `BackwardInterceptor` it also reports the statistics that a normalization is given.
    """
    outer = _THREAD.observer

    def both(used: nn.Module | Tensor) -> None:
        if outer is not None:
            outer(used)
        observer(used)

    _THREAD.observer = both
    try:
        with _HOOKS.held():
            yield
    finally:
        _THREAD.observer = outer


def _report(used: nn.Module | Tensor, *_: Any) -> None:
    if _THREAD.observer is not None:
        _THREAD.observer(used)


def _report_call(module: nn.Module, _: Any) -> None:
    if _THREAD.observer is not None and not torch.is_grad_enabled():
        refuse_reentrant_caller()
    if not isinstance(module, torch.jit.ScriptModule):  # its method reports it
        _report(module)


def _report_script(method: Any) -> None:
    """TorchScript calls its submodules without Python."""
    if _THREAD.observer is None or (wrapped := _private.SCRIPT_OWNER.get()) is None:
        return
    if method not in _SCRIPT_OWNERS:
        _SCRIPT_OWNERS[method] = wrapped(method.owner)
    for module in _SCRIPT_OWNERS[method].modules():
        _report(module)


def _report_lookup(module: nn.Module) -> None:
    """A direct `forward` runs no hook, but has to look up its parameters and buffers."""
    if _private.is_constructed(module) and not isinstance(module, torch.jit.ScriptModule):
        _report(module)


@contextmanager
def _hooks() -> Iterator[None]:
    with (
        nn.modules.module.register_module_forward_pre_hook(_report_call),
        nn.modules.module.register_module_buffer_registration_hook(_report),
        _private.MODULE_LOOKUP.preceded(nn.Module, _report_lookup),
        _private.SCRIPT_CALL.preceded(torch.ScriptMethod, _report_script),
    ):
        yield


_HOOKS = Shared(_hooks)


class BackwardInterceptor(TorchFunctionMode):
    """Skips `backward()`, which would free the graph, and adds up what it was called on."""

    def __init__(self, params: Sequence[Tensor]) -> None:
        super().__init__()
        self._params, self.reads_gradient = params, False
        self.loss: Tensor | None = None

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        if func in (Tensor.backward, torch.autograd.backward):
            refuse_accelerate_accumulation()
            inputs = kwargs.get("inputs")
            if inputs is not None and not {*map(id, self._params)} <= {*map(id, _listed(inputs))}:
                raise ValueError(
                    "backward(inputs=...) leaves out some of this optimizer's parameters, but a "
                    "step moves them all. Freeze those with requires_grad_(False), or with SCPD "
                    "and StochasticBarrierAL call backward() on optimizer.constrain(loss)."
                )
            seeds = kwargs.get("gradient", kwargs.get("grad_tensors"))
            roots, seeds = _listed(args[0]), _listed(seeds)
            for index, root in enumerate(roots):
                seed = seeds[index] if index < len(seeds) else None
                term = root if seed is None else (root * seed).sum()
                self.loss = term if self.loss is None else self.loss + term
            return None
        if func in _NORMALIZATIONS:
            _report_statistics(*args, **kwargs)
        reads_gradient = getattr(getattr(func, "__self__", None), "__name__", "") == "grad"
        if self.loss is not None and reads_gradient and _private.CLIPPING.caller():
            raise ValueError(
                "Gradient clipping has no effect here, as the optimizer takes its own gradients "
                "and bounds its own steps. Remove it (in Lightning: gradient_clip_val), or with "
                "SCPD and StochasticBarrierAL call backward() on optimizer.constrain(loss)."
            )
        if self.loss is not None and reads_gradient:
            self.reads_gradient |= any(args[0] is param for param in self._params)
        return func(*args, **kwargs)


def _report_statistics(
    input: Tensor, running_mean: Any = None, running_var: Any = None, *_: Any, **options: Any
) -> None:
    if options.get("training") or options.get("use_input_stats"):
        for statistic in (running_mean, running_var):
            if statistic is not None:
                _report(statistic)


def refuse_accumulated(params: Sequence[Tensor]) -> None:
    if any(p.grad is not None and bool(p.grad.to_dense().any()) for p in params):
        raise ValueError(
            "The parameters hold gradients from outside the closure, which would be ignored. "
            "For accumulation (in Lightning: accumulate_grad_batches), call backward() on "
            "optimizer.constrain(loss) of SCPD or StochasticBarrierAL, or use a larger batch. If "
            "they are stale, call optimizer.zero_grad()."
        )


def refuse_accelerate_accumulation() -> None:
    """Its optimizer drops the closures between two updates, and its backward scales the loss."""
    frame = _private.ACCELERATED_STEP.caller("step") or _private.ACCELERATED_BACKWARD.caller(
        "backward"
    )
    if frame is not None and frame.f_locals["self"].gradient_state.num_steps > 1:
        raise ValueError(
            "With accelerate's gradient_accumulation_steps, a closure would see only the last part "
            "of the batch. Use optimizer.constrain(loss) of SCPD or StochasticBarrierAL, or pass "
            "step() a list of closures, one for each part."
        )


def refuse_zero_redundancy() -> None:
    if _private.ZERO_REDUNDANCY.caller():
        raise TypeError(
            "ZeroRedundancyOptimizer gives each rank other parameters, but the constraints tie "
            "them all together. Give every rank the optimizer itself."
        )


def refuse_single_pass(outputs: Sequence[Tensor]) -> None:
    reasons = set(extra_passes.barriers(graph.nodes(outputs)).values())
    if extra_passes.SELECTIVE in reasons:
        raise ValueError(
            f"A closure's graph is differentiated many times, but {extra_passes.SELECTIVE}. Leave "
            "out context_fn, or call backward() on optimizer.constrain(loss)."
        )
    if any(node.name() == extra_passes.REENTRANT for node in graph.nodes(outputs)):
        raise ValueError(_REENTRANT)


def refuse_reentrant_caller() -> None:
    """A first block under such a checkpoint leaves no trace in the graph, and gets no gradient."""
    if _private.REENTRANT.caller("forward"):
        raise ValueError(_REENTRANT)


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]
