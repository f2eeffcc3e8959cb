"""Random points, more of them where a residual is large."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from numbers import Integral

import torch
from torch import Tensor

from torchsosp.constraints.calls import is_listening
from torchsosp.errors import NonFiniteError

_FLOOR = 0.2  # added to odds whose mean is 1, so that no region goes unseen


class Collocation:
    """Draws a PDE's points, more of them where its residual is large.

    Uniform points mostly miss a sharp front. Each call draws a pool, and picks from it with odds of
    |r| / mean |r| + 0.2. This is the adaptive distribution of Wu, Zhu, Tan, Kartha and Lu, "A
    comprehensive study of non-adaptive and residual-based adaptive sampling for physics-informed
    neural networks". It works with any optimizer, and has no state to save.

    Call it before the step, not in the closure. Points where the residual is NaN or infinite are
    left out, after one warning.

    Args:
        draw: `draw(n)` gives a tensor of `n` random points, along its first axis.
        residual: gives a tensor with a row for each point, or a tuple or list of such tensors. A
            row counts by its norm, and all tensors count alike. It may call `autograd.grad`.
        pool: how many points are drawn for each one that is kept. A call costs so many calls of
            `residual` on a batch, and the memory of one.

    Example:
        >>> import torch
        >>> import torchsosp as sosp
        >>> slope = torch.ones((), requires_grad=True)
        >>> def residual(z):  # of a front that is too gentle
        ...     return (slope * z).tanh() - (3 * z).tanh()
        >>> points = sosp.Collocation(lambda n: 20 * torch.rand(n) - 10, residual)
        >>> bool((points(512).abs() < 2).sum() > 300)  # a fifth of the domain
        True
        >>> optimizer = sosp.SCPD([slope])
        >>> for _ in range(40):
        ...     z = points(64)
        ...     loss = optimizer.step(lambda: sosp.mean_square(residual(z)))
        >>> round(slope.item(), 2)
        3.0
    """

    def __init__(
        self,
        draw: Callable[[int], Tensor],
        residual: Callable[[Tensor], Tensor | Sequence[Tensor]],
        *,
        pool: int = 8,
    ) -> None:
        for name, given in (("draw", draw), ("residual", residual)):
            if not callable(given):
                raise TypeError(
                    f"Collocation needs a function as {name}, not {type(given).__name__}. Pass "
                    "the function itself, as in Collocation(lambda n: torch.rand(n, 2), residual)."
                )
        self._draw, self._residual, self._pool = draw, residual, _positive("pool", pool)
        self._warned = False

    def __call__(self, count: int) -> Tensor:
        """`count` new points. They require a gradient if those of `draw` do."""
        count = _positive("count", count)
        if is_listening():
            raise RuntimeError(
                "A Collocation was called inside a closure. A step calls its closure again at "
                "trial weights, which would then be judged on other points. Call it before the "
                "step: z = points(512), then optimizer.step(lambda: mean_square(residual(z)))."
            )
        # The residual may differentiate, whatever mode the caller is in.
        with torch.inference_mode(False), torch.enable_grad():
            pool = _checked_points(self._draw(self._pool * count), self._pool * count)
            # A batch at a time, so that no graph is larger than the step's own.
            parts = torch.arange(len(pool), device=pool.device).split(count)
            sizes = torch.cat([_sizes(self._residual(_leaf(pool, at)), count) for at in parts])
            chosen = torch.multinomial(self._odds(sizes, count), count)
            return _leaf(pool, chosen.to(pool.device))

    def _odds(self, sizes: Tensor, count: int) -> Tensor:
        finite = sizes.isfinite().all(1)
        if lost := int((~finite).sum()):
            found = f"The residual is NaN or infinite at {lost} of {len(sizes)} drawn points."
            remedy = "Check the weights, and that draw keeps to where the residual is defined."
            if len(sizes) - lost < count:
                raise NonFiniteError(f"{found} {remedy}")
            if not self._warned:
                self._warned = True
                warnings.warn(f"{found} Such points are left out. {remedy}", stacklevel=3)
        sizes = sizes.where(finite[:, None], 0.0)
        # Each tensor counts alike, as its weight in the loss is unknown. One of zeros gives 0 / 0.
        shares = (sizes / sizes[finite].mean(0)).nan_to_num(0.0).mean(1)
        return (shares + _FLOOR) * finite


def _positive(name: str, value: int) -> int:
    if not isinstance(value, Integral) or value < 1:
        raise ValueError(f"Invalid {name}={value!r}: it must be a positive integer.")
    return int(value)


def _leaf(pool: Tensor, rows: Tensor) -> Tensor:
    """A copy, which the residual may change in place."""
    return pool.detach()[rows].requires_grad_(pool.requires_grad)


def _checked_points(points: object, count: int) -> Tensor:
    if not isinstance(points, Tensor):
        raise TypeError(
            f"draw must return one tensor, not {type(points).__name__}. Convert an array with "
            "torch.as_tensor, and join coordinates with torch.stack([x, t], 1)."
        )
    if points.shape[:1] != (count,):
        raise ValueError(
            f"draw({count}) returned the shape {tuple(points.shape)}. It must return as many "
            "points as it is asked for, along the first axis."
        )
    return points


def _sizes(residuals: object, count: int) -> Tensor:
    """Each point's norm in each tensor, in float64 on the CPU, as not all devices have that."""
    tensors = residuals if isinstance(residuals, tuple | list) and residuals else [residuals]
    norms = []
    for one in tensors:
        if not isinstance(one, Tensor):
            raise TypeError(
                f"residual must return a tensor, or a tuple or list of them, not "
                f"{type(one).__name__}. Return the residuals at the points that it is given."
            )
        if one.shape[:1] != (count,):
            raise ValueError(
                f"residual returned the shape {tuple(one.shape)} for {count} points. It must "
                "have a row for each point: take no mean, leave out the boundary's terms, and "
                "return several equations as columns or as a tuple."
            )
        norms.append(one.detach().abs().cpu().double().reshape(count, -1).norm(dim=1))
    return torch.stack(norms, 1)
