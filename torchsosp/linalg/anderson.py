"""Anderson's acceleration of a fixed-point iteration."""

from __future__ import annotations

import torch
from torch import Tensor


class Anderson:
    """For x ← x + f(x). On a linear f it finds GMRES's iterates (Walker and Ni)."""

    def __init__(self) -> None:
        self._images: list[Tensor] = []
        self._changes: list[Tensor] = []

    def next(self, point: Tensor, change: Tensor) -> Tensor:
        """The mix of all x + f(x) so far whose f is shortest, given `change` = f(`point`)."""
        self._images.append(point + change)
        self._changes.append(change)
        if len(self._changes) == 1:
            return self._images[0]
        images, changes = (torch.stack(x).diff(dim=0) for x in (self._images, self._changes))
        gram, overlaps = (changes @ changes.T).cpu(), (changes @ change).cpu()
        shares: Tensor = torch.linalg.pinv(gram, hermitian=True) @ overlaps
        return self._images[-1] - shares.to(images) @ images
