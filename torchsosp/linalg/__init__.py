"""Linear algebra on flat tensors and on symmetric operators given by their products."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

Matvec = Callable[[Tensor], Tensor]
Array = NDArray[np.float64]


def to_array(tensor: Tensor) -> Array:
    """The tensor as a float64 array, in which small projected problems are solved."""
    return np.asarray(tensor.detach().cpu().double().numpy())
