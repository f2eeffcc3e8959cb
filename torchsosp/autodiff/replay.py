"""Makes all the calls of a closure in one step the same function, with the effects of one."""

from __future__ import annotations

import threading
from collections.abc import Iterator, MutableSet
from contextlib import ExitStack, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from torchsosp.autodiff.interception import refuse_reentrant_caller
from torchsosp.autodiff.switches import WITHOUT_CUDNN

_Buffers = dict[tuple[nn.Module, str], tuple[Tensor, Tensor]]  # each tensor, and its contents

# With these off the wrapper only calls its module. Its own messages would hang ranks that call the
# closure unequally often, and its broadcast of buffers would spoil the retained graph.
_DDP_SWITCHES = (
    "require_backward_grad_sync",
    "require_forward_param_sync",
    "find_unused_parameters",
    "static_graph",
)


class Replay:
    """Replays torch's random numbers, and rewinds buffers such as BatchNorm's statistics.

    Each closure has a slot. The first call of a slot has its ordinary effects, and later ones none.

    Args:
        modules: those with buffers that closures have called. If `watching`, a global hook adds to
            them. A compiled model would trace that hook, so ordinary steps rely on the known ones.
    """

    def __init__(
        self,
        device: torch.device,
        modules: MutableSet[nn.Module],
        random_state: list[Tensor] | None,
        watching: bool,
        products: bool,
    ) -> None:
        self._device, self._modules, self._watching = device, modules, watching
        self._initial = self._final = _random_state(device)
        self._fixed = random_state
        self._states: dict[int, list[Tensor]] = {}
        self._before: _Buffers = {}
        self._after: _Buffers = {}
        self._wrappers: dict[nn.Module, dict[str, bool]] = {}
        self._moved, self._thread, self._switches = False, threading.get_ident(), ExitStack()
        self._spare_cudnn = not products  # or it is off already

    @property
    def first_random_state(self) -> list[Tensor]:
        return self._fixed or self._initial

    @property
    def has_buffers(self) -> bool:
        return bool(self._before)

    @contextmanager
    def call(self, slot: int, counts: bool = True) -> Iterator[None]:
        """Unless the call `counts`, even its first time leaves the buffers alone."""
        first = slot not in self._states
        if first:
            self._states[slot] = self._final if self._states else self.first_random_state
        if self._moved or self._fixed:
            _set_random_state(self._device, self._states[slot])
        _restore(self._before)
        if first and counts:
            _restore(self._after)
        self._moved = True
        if not self._watching:
            for module in self._modules:
                self._note(module)
        watch = nn.modules.module.register_module_forward_pre_hook
        with watch(self._notice) if self._watching else nullcontext():
            yield
        if first and self._watching:
            self._final = _random_state(self._device)
            if counts:
                self._after = {key: _saved(*key) for key in self._before}

    def finish(self, keep_effects: bool) -> None:
        self._switches.close()
        for wrapper, switches in self._wrappers.items():
            vars(wrapper).update(switches)
        if keep_effects and not self._watching:
            return  # there was only one call
        _set_random_state(self._device, self._final if keep_effects else self._initial)
        _restore(self._before)
        if keep_effects:
            _restore(self._after)

    def _notice(self, module: nn.Module, _: Any) -> None:
        # The hook is the whole process's, and other threads' modules are not this closure's.
        if threading.get_ident() != self._thread:
            return
        if isinstance(module, nn.RNNBase) and not self._spare_cudnn:
            self._spare_cudnn = True
            self._switches.enter_context(WITHOUT_CUDNN.held())
        if not torch.is_grad_enabled():
            refuse_reentrant_caller()
        if module._buffers or isinstance(module, DistributedDataParallel):
            self._modules.add(module)
            self._note(module)

    def _note(self, module: nn.Module) -> None:
        if isinstance(module, DistributedDataParallel) and module not in self._wrappers:
            self._wrappers[module] = {name: getattr(module, name) for name in _DDP_SWITCHES}
            vars(module).update(dict.fromkeys(_DDP_SWITCHES, False))
        if module.training:
            for name, buffer in module._buffers.items():
                real = buffer is not None and not nn.parameter.is_lazy(buffer)
                if real and (module, name) not in self._before:
                    self._before[module, name] = _saved(module, name)


def _saved(module: nn.Module, name: str) -> tuple[Tensor, Tensor]:
    buffer: Tensor = getattr(module, name)
    return buffer, buffer.detach().clone()


def _restore(buffers: _Buffers) -> None:
    for (module, name), (buffer, contents) in buffers.items():
        module._buffers[name] = buffer
        if buffer.is_sparse or buffer.shape != contents.shape:
            buffer.data = contents.clone()
        elif 0 not in buffer.stride():  # an expanded constant cannot be written, nor change
            # A plain copy would invalidate the retained graph.
            buffer.data.copy_(contents)


def _random_state(device: torch.device) -> list[Tensor]:
    if device.type == "cpu":
        return [torch.get_rng_state()]
    return [torch.get_rng_state(), torch.get_device_module(device).get_rng_state(device)]


def _set_random_state(device: torch.device, state: list[Tensor]) -> None:
    torch.set_rng_state(state[0])
    if device.type != "cpu":
        torch.get_device_module(device).set_rng_state(state[1], device)
