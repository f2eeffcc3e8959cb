"""The Jacobian and the Hessian as sparse matrices, where the closure's are sparse."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import sparse
from torch import Tensor

from torchsosp.autodiff.evaluation import Evaluation, Product
from torchsosp.linalg import to_array
from torchsosp.linalg.sparse_map import as_tensor
from torchsosp.linalg.sparsity import Pattern, Products

_LARGEST = 2**16  # parameters: beyond that the search for patterns takes many seconds


class Structure:
    """Remembers the patterns. They grow when an entry that happened to be 0 no longer is."""

    def __init__(self, epsilon: float) -> None:
        self._epsilon = epsilon
        self._patterns: dict[str, Pattern | None] = {}

    def jacobian(self, at: Evaluation) -> sparse.csr_array | None:
        shape = len(at.point), len(at.values)
        if not len(at.values):
            return sparse.csr_array(shape[::-1])
        # By its transpose, as those products need no second backward pass.
        products = _products(shape, at.vjp, at.jvp, at.point)
        found = self._matrix("jacobian", products, lambda: products)
        return None if found is None else found.T.tocsr()

    def hessian(self, at: Evaluation, multipliers: Tensor) -> sparse.csr_array | None:
        def products(weights: Tensor) -> Products:
            product = at.hessian(weights)
            return _products((len(at.point),) * 2, product, product, at.point)

        def generic() -> Products:
            return products(
                as_tensor(1 + np.random.default_rng(2).random(len(at.values)), at.point)
            )

        return self._matrix("hessian", products(multipliers), generic)

    def _matrix(
        self, name: str, products: Products, generic: Callable[[], Products]
    ) -> sparse.csr_array | None:
        pattern = self._patterns.get(name)
        if products.shape[0] > _LARGEST or (pattern is None and name in self._patterns):
            return None
        found = None if pattern is None else pattern.filled(products, self._epsilon)
        if found is None:
            pattern = Pattern.found(generic(), pattern)
            found = None if pattern is None else pattern.filled(products, self._epsilon)
            self._patterns[name] = None if found is None else pattern
        return found


def _products(
    shape: tuple[int, int], apply: Product, transposed: Product, like: Tensor
) -> Products:
    return Products(
        shape,
        lambda vector: to_array(apply(as_tensor(vector, like))),
        lambda vector: to_array(transposed(as_tensor(vector, like))),
    )
