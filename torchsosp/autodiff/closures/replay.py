"""Makes all the calls of a closure in one step the same function, with the effects of one."""

from __future__ import annotations

from collections.abc import Iterator, MutableSet
from contextlib import ExitStack, contextmanager, nullcontext
from typing import Any
from weakref import WeakSet

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from torch.utils.weak import WeakIdKeyDictionary

from torchsosp import _private
from torchsosp.autodiff.closures.interception import observing
from torchsosp.autodiff.distributed import processes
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
_RECURRENT = ("RNN", "LSTM", "GRU")

# Few modules change their buffers in `eval()`, and ordinary steps copy only theirs.
_CHANGING_IN_EVAL: WeakSet[nn.Module] = WeakSet()
_HOLDERS = WeakIdKeyDictionary()  # a module for each buffer that came without its own


class Replay:
    """Replays torch's random numbers, and rewinds buffers such as BatchNorm's statistics.

    Each closure has a slot. The first call of a slot has its ordinary effects, and later ones none.

    Args:
        modules: those with buffers that closures have called. If `watching`, global hooks add to
            them. A compiled model would trace those, so ordinary steps rely on the known ones.
        repeating: whether there may be more than one call.
    """

    def __init__(
        self,
        device: torch.device,
        modules: MutableSet[nn.Module],
        random_state: list[Tensor] | None,
        watching: bool,
        products: bool,
        repeating: bool,
    ) -> None:
        self._device, self._modules, self._watching = device, modules, watching
        self._initial = self._final = _random_state(device)
        self._fixed, self._repeating = random_state, repeating
        self._states: dict[int, list[Tensor]] = {}
        self._before: _Buffers = {}
        self._after: _Buffers = {}
        self._wrappers: dict[nn.Module, dict[str, bool]] = {}
        self._noted: dict[int, nn.Module] = {}  # in this call, by id
        self._moved, self._switches = False, ExitStack()
        self._spare_cudnn = not products  # or it is off already

    @property
    def first_random_state(self) -> list[Tensor]:
        return self._fixed or self._initial

    @property
    def has_buffers(self) -> bool:
        return any(_may_change(module) for module, _ in self._before)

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
        self._noted.clear()
        for module in self._modules:
            self._note(module)
        with observing(self._notice) if self._watching else nullcontext():
            yield
        if first and self._repeating:
            self._final = _random_state(self._device)
            _CHANGING_IN_EVAL.update(_changed_in_eval(self._before))
            if counts:
                self._after = {key: _saved(*key) for key in self._before}

    def finish(self, keep_effects: bool) -> None:
        self._switches.close()
        for wrapper, switches in self._wrappers.items():
            vars(wrapper).update(switches)
        if keep_effects and not self._repeating:
            return  # there was only one call
        _set_random_state(self._device, self._final if keep_effects else self._initial)
        _restore(self._before)
        if keep_effects:
            _restore(self._after)

    def _notice(self, used: nn.Module | Tensor) -> None:
        if isinstance(used, Tensor):
            self._adopt_tensor(used)
        elif id(used) not in self._noted:
            self._noted[id(used)] = used
            self._adopt(used)

    def _adopt(self, module: nn.Module) -> None:
        if _is_recurrent(module) and not self._spare_cudnn:
            self._spare_cudnn = True
            self._switches.enter_context(WITHOUT_CUDNN.held())
        if _private.buffers(module) or isinstance(module, DistributedDataParallel):
            self._modules.add(module)
            if not _private.STATELESS.caller():
                self._note(module)
            elif module.training:  # `functional_call` may only have lent it these buffers
                for buffer in module.buffers(recurse=False):
                    self._adopt_tensor(buffer)

    def _adopt_tensor(self, tensor: Tensor) -> None:
        if _private.IS_TRANSFORMED.get(default=lambda _: True)(tensor) or not _is_plain(tensor):
            return
        if not any(tensor is buffer for buffer, _ in self._before.values()):
            holder = _holder(tensor)
            self._modules.add(holder)
            self._note(holder)

    def _note(self, module: nn.Module) -> None:
        if isinstance(module, DistributedDataParallel) and module not in self._wrappers:
            processes.require_own_group(module.process_group)
            self._wrappers[module] = {name: getattr(module, name) for name in _DDP_SWITCHES}
            vars(module).update(dict.fromkeys(_DDP_SWITCHES, False))
        expected = _may_change(module)
        if expected or self._watching:
            for name, buffer in _private.buffers(module).items():
                if buffer is None or nn.parameter.is_lazy(buffer) or (module, name) in self._before:
                    continue
                if expected or _is_plain(buffer):
                    self._before[module, name] = _saved(module, name)


def _is_recurrent(module: nn.Module) -> bool:
    if isinstance(module, torch.jit.RecursiveScriptModule):
        return module.original_name in _RECURRENT
    return isinstance(module, nn.RNNBase)


def _holder(buffer: Tensor) -> nn.Module:
    """It shares the buffer's memory, and lives as long."""
    if buffer not in _HOLDERS:
        _HOLDERS[buffer] = nn.Module()
        _private.buffers(_HOLDERS[buffer])["held"] = buffer.detach()
    holder: nn.Module = _HOLDERS[buffer]
    return holder


def _may_change(module: nn.Module) -> bool:
    return module.training or module in _CHANGING_IN_EVAL


def _changed_in_eval(buffers: _Buffers) -> Iterator[nn.Module]:
    for (module, name), (buffer, contents) in buffers.items():
        if _may_change(module) or not _is_plain(buffer):
            continue
        if _private.buffers(module)[name] is not buffer or not torch.equal(buffer, contents):
            yield module


def _is_plain(buffer: Tensor) -> bool:
    """Whether it can surely be compared and written, as a frozen model's constants may not."""
    special = buffer.is_meta or buffer.is_quantized or buffer.is_inference()
    return buffer.layout == torch.strided and not special


def _saved(module: nn.Module, name: str) -> tuple[Tensor, Tensor]:
    buffer: Any = _private.buffers(module)[name]
    return buffer, buffer.detach().clone()


def _restore(buffers: _Buffers) -> None:
    # Modules may share a buffer, and then the earliest copy counts.
    for (module, name), (buffer, contents) in reversed(buffers.items()):
        _private.buffers(module)[name] = buffer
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
