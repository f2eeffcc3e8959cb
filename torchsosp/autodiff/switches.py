"""Torch's modes, and its process-wide switches that second derivatives need."""

from __future__ import annotations

import re
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from contextvars import Context
from typing import Any
from unittest.mock import patch

import torch
from torch import Tensor
from torch.nn.attention import SDPBackend, sdpa_kernel

_GLOBAL_HOOKS = r"Using `torch.compile.* when there are global hooks"


class plain_arithmetic:
    """Without gradients or autocast. Each step enters this, so it avoids needless work."""

    def __init__(self, device: torch.device) -> None:
        casting = torch.is_autocast_enabled(device.type)
        self._autocast = torch.autocast(device.type, enabled=False) if casting else None

    def __enter__(self) -> None:
        self._grad = torch.is_grad_enabled()
        torch.set_grad_enabled(False)
        if self._autocast:
            self._autocast.__enter__()

    def __exit__(self, *_: object) -> None:
        if self._autocast:
            self._autocast.__exit__(None, None, None)
        torch.set_grad_enabled(self._grad)


class Shared:
    """Enters a context for the first thread that asks, and leaves it with the last."""

    def __init__(self, context: Callable[[], AbstractContextManager[object]]) -> None:
        self._context, self._stack = context, ExitStack()
        self._lock, self._holders = threading.Lock(), 0
        self._variables = Context()  # a context variable cannot be reset from another thread's

    @contextmanager
    def held(self) -> Iterator[None]:
        with self._lock:
            if not self._holders:
                self._variables.run(self._stack.enter_context, self._context())
            self._holders += 1
        try:
            yield
        finally:
            with self._lock:
                self._holders -= 1
                if not self._holders:
                    self._variables.run(self._stack.close)


@contextmanager
def ignoring(warning: str) -> Iterator[None]:
    """Unlike `catch_warnings`, it keeps Python's record of the warnings that were shown once."""
    added = "ignore", re.compile(warning), Warning, None, 0
    warnings.filters.insert(0, added)  # type: ignore[attr-defined]
    try:
        yield
    finally:
        with suppress(ValueError):
            warnings.filters.remove(added)  # type: ignore[attr-defined]


@contextmanager
def _eager() -> Iterator[None]:
    """A compiled graph has no double backward, and hides its modules."""
    # A compiled model warns of the hook that finds its buffers, though it runs eagerly here.
    with ignoring(_GLOBAL_HOOKS), torch.compiler.set_stance("force_eager"):
        yield


@contextmanager
def _without_cudnn() -> Iterator[None]:
    """Its recurrent layers have no double backward, and no backward at all in `eval()`."""
    before, torch.backends.cudnn.enabled = torch.backends.cudnn.enabled, False
    try:
        yield
    finally:
        torch.backends.cudnn.enabled = before


@contextmanager
def _without_tf32() -> Iterator[None]:
    """It rounds products to three digits, so that no tolerance below 1e-3 could be met.

    Torch has older switches and, from 2.9 on, one for each kind of kernel. The older ones overwrite
    those, and cannot be read while they disagree with them. A closure may read either.
    """
    cudnn, kernels = torch.backends.cudnn, _kernels()
    with ExitStack() as stack:
        for kernel, inherits in zip(kernels, _inheriting(kernels), strict=True):
            stack.callback(_put_back, kernel, kernel.fp32_precision, inherits)
        _set_precision(kernels, "ieee")
        try:
            allowed = cudnn.allow_tf32
        except RuntimeError:  # it disagrees with "ieee"
            allowed = True
        stack.callback(setattr, cudnn, "allow_tf32", allowed)
        stack.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
        cudnn.allow_tf32 = False
        torch.set_float32_matmul_precision("highest")
        _set_precision(kernels, "ieee")
        yield


def _kernels() -> list[Any]:
    backends: Any = torch.backends
    if not hasattr(backends, "fp32_precision"):
        return []
    cudnn, mkldnn = backends.cudnn, backends.mkldnn
    return [backends.cuda.matmul, cudnn.conv, cudnn.rnn, mkldnn.matmul, mkldnn.conv, mkldnn.rnn]


def _inheriting(kernels: Sequence[Any]) -> list[bool]:
    """Which of them follow the switches above them. Only moving those shows it."""
    parents: list[Any] = [torch.backends, torch.backends.cudnn] if kernels else []
    with ExitStack() as stack:
        for parent in parents:  # the second shows its own setting once the first has none
            stack.callback(_set_precision, [parent], parent.fp32_precision)
            parent.fp32_precision = "none"
        own = [kernel.fp32_precision for kernel in kernels]
        _set_precision(parents, "ieee")
        return [kernel.fp32_precision != one for kernel, one in zip(kernels, own, strict=True)]


def _put_back(kernel: Any, precision: str, inherits: bool) -> None:
    kernel.fp32_precision = "none"
    if not inherits or kernel.fp32_precision != precision:  # as for cuDNN's default of TF32
        kernel.fp32_precision = precision


def _set_precision(switches: Sequence[Any], precision: str) -> None:
    for switch in switches:
        switch.fp32_precision = precision


@contextmanager
def _accurate() -> Iterator[None]:
    """Also without the kernel of `layer_norm`, whose third derivative is wrong.

    A residual with a second derivative needs that for its gradient.
    """
    kernel = torch.nn.functional.layer_norm

    def formula(
        input: Tensor,
        normalized_shape: Any,
        weight: Any = None,
        bias: Any = None,
        eps: float = 1e-5,
    ) -> Tensor:
        if input.itemsize < 4 or not torch.is_grad_enabled():
            return kernel(input, normalized_shape, weight, bias, eps)
        axes = list(range(-len(normalized_shape), 0))
        centred = input - input.mean(axes, keepdim=True)
        output = centred * (centred.square().mean(axes, keepdim=True) + eps).rsqrt()
        output = output if weight is None else output * weight
        return output if bias is None else output + bias

    with _without_tf32(), patch.object(torch.nn.functional, "layer_norm", formula):
        yield


FULL_ACCURACY = Shared(_accurate)
EAGER, WITHOUT_CUDNN = Shared(_eager), Shared(_without_cudnn)
PLAIN_ATTENTION = Shared(lambda: sdpa_kernel(SDPBackend.MATH))  # fused has no double backward
