"""Torch's modes, and its process-wide switches that second derivatives need."""

from __future__ import annotations

import re
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from contextvars import Context
from typing import Any

import torch
from torch.nn.attention import SDPBackend, sdpa_kernel

_KERNELS = "conv", "rnn"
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
    """It rounds products to three digits, so that no tolerance below 1e-3 could be met."""
    with ExitStack() as stack:
        # Torch has an older and a newer set of switches, and raises if they are mixed.
        with suppress(RuntimeError):
            if (before := torch.get_float32_matmul_precision()) != "highest":
                stack.callback(torch.set_float32_matmul_precision, before)
                torch.set_float32_matmul_precision("highest")
        cudnn: Any = torch.backends.cudnn
        with suppress(RuntimeError):
            if cudnn.allow_tf32:
                stack.callback(setattr, cudnn, "allow_tf32", True)
                cudnn.allow_tf32 = False
        for backend in (torch.backends.cuda.matmul, *(getattr(cudnn, k, None) for k in _KERNELS)):
            if getattr(backend, "fp32_precision", None) == "tf32":
                stack.callback(setattr, backend, "fp32_precision", "tf32")
                setattr(backend, "fp32_precision", "ieee")  # noqa: B010
        yield


WITHOUT_TF32 = Shared(_without_tf32)
EAGER, WITHOUT_CUDNN = Shared(_eager), Shared(_without_cudnn)
PLAIN_ATTENTION = Shared(lambda: sdpa_kernel(SDPBackend.MATH))  # fused has no double backward
