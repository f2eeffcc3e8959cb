"""The lengths of a matrix's rows, from its products."""

from __future__ import annotations

from collections.abc import Callable

from torch import Tensor

from torchsosp.linalg import Matvec


def estimated_row_norms(apply: Matvec, normal: Callable[[], Tensor], probes: int = 16) -> Tensor:
    """Hutchinson's estimate, from the signs of the random vectors that `normal` draws."""
    total = apply(normal().sign_()).abs()
    for _ in range(probes - 1):
        total = total.hypot(apply(normal().sign_()))
    return total.div_(probes**0.5)
