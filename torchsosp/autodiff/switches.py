"""Torch's modes, and its process-wide switches that second derivatives need."""

from __future__ import annotations

import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress

import torch
from torch.nn.attention import SDPBackend, sdpa_kernel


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

    @contextmanager
    def held(self) -> Iterator[None]:
        with self._lock:
            if not self._holders:
                self._stack.enter_context(self._context())
            self._holders += 1
        try:
            yield
        finally:
            with self._lock:
                self._holders -= 1
                if not self._holders:
                    self._stack.close()


@contextmanager
def _eager() -> Iterator[None]:
    """A compiled graph has no double backward, and hides its modules."""
    # A compiled model warns of the hook that finds its buffers, though it runs eagerly here.
    warnings.filterwarnings("ignore", r"Using `torch.compile.* when there are global hooks")
    added = warnings.filters[0]
    try:
        with torch.compiler.set_stance("force_eager"):
            yield
    finally:
        with suppress(ValueError):
            warnings.filters.remove(added)  # type: ignore[attr-defined]


@contextmanager
def _without_cudnn() -> Iterator[None]:
    """Its recurrent layers have no double backward, and no backward at all in `eval()`."""
    before, torch.backends.cudnn.enabled = torch.backends.cudnn.enabled, False
    try:
        yield
    finally:
        torch.backends.cudnn.enabled = before


EAGER, WITHOUT_CUDNN = Shared(_eager), Shared(_without_cudnn)
PLAIN_ATTENTION = Shared(lambda: sdpa_kernel(SDPBackend.MATH))  # fused has no double backward
