"""The rows of a fit in well-conditioned variables, and the sums over them that errors need."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._core.checks import Array

_BLOCK = 2**20  # elements of a dense block of rows
_DEPENDENT = 1e-13  # the least singular value, or for a sparse matrix its square, over the largest


def _triangle(rows: Array, sizes: Array) -> Array:
    """R of the QR factors of `rows / sizes`, by blocks that stay in the cache."""
    triangle, step = rows[:0], max(_BLOCK // 32 // sizes.size, 4 * sizes.size)
    for first in range(0, len(rows), step):
        stack = np.vstack([triangle, rows[first : first + step] / sizes])
        triangle = np.asarray(np.linalg.qr(stack, mode="r"))
    return triangle


class Design:
    """A matrix A, dense or sparse, as `rows = A @ back`. Dense `rows` are about orthonormal.

    Only the rows of positive weight are kept, and their weights have the mean 1.
    """

    def __init__(self, matrix: Any, weights: Array, groups: NDArray[np.intp] | None) -> None:
        self.kept = weights > 0
        self.weights = weights[self.kept] / weights.max()
        self.weights /= self.weights.mean()
        self.groups = None
        if groups is not None:
            self.groups = np.unique(groups[self.kept], return_inverse=True)[1]
        rows = matrix if self.kept.all() else matrix[self.kept]
        self.m, self.n = rows.shape
        self.units = self.m if self.groups is None else int(self.groups.max()) + 1  # independent
        self.is_dense = isinstance(rows, np.ndarray)

        sizes = np.ravel(abs(rows).sum(axis=0))
        self.has_full_rank = bool(self.m >= self.n and sizes.all())
        if not self.has_full_rank:
            return
        self.rows: Any
        self.back = np.diag(1 / sizes)
        if self.is_dense:
            triangle = _triangle(rows, sizes)
            spectrum = np.linalg.svd(triangle / np.linalg.norm(triangle, axis=0), compute_uv=False)
        else:
            self.rows = rows.multiply(1 / sizes).tocsr()
            gram = self.gram(np.ones(self.m))
            spectrum = np.linalg.eigvalsh(gram / np.sqrt(np.outer(*[gram.diagonal()] * 2)))
        self.has_full_rank = bool(spectrum.min() > _DEPENDENT * spectrum.max())
        if self.is_dense and self.has_full_rank:
            inverse = np.linalg.inv(triangle)
            self.rows, self.back = rows / sizes @ inverse, self.back @ inverse

    @property
    def effective_rows(self) -> float:
        """Kish's effective sample size."""
        return float(self.m**2 / (self.weights**2).sum())

    def _scaled(self, factors: Array) -> Any:
        column = factors[:, None]
        return self.rows * column if self.is_dense else self.rows.multiply(column).tocsr()

    def gram(self, factors: Array) -> Array:
        """The sum of each row's outer square times its factor."""
        product = self.rows.T @ self._scaled(factors)
        return np.asarray(product if self.is_dense else product.toarray())

    def gram_of_groups(self, factors: Array) -> Array:
        """The sum of the outer squares of each group's sum of rows times factors."""
        assert self.groups is not None
        rows = self._scaled(factors)
        if self.is_dense:
            sums = np.array([np.bincount(self.groups, column) for column in rows.T])
            return np.asarray(sums @ sums.T)
        shape = self.units, self.m
        sums = type(rows)((np.ones(self.m), (self.groups, np.arange(self.m))), shape) @ rows
        return np.asarray((sums.T @ sums).toarray())

    def products(self, matrix: Array) -> Iterator[Array]:
        """The columns of `rows @ matrix`, which is made in blocks, since it is dense."""
        width = max(_BLOCK // self.m, 16)
        for first in range(0, matrix.shape[1], width):
            yield from np.ascontiguousarray((self.rows @ matrix[:, first : first + width]).T)

    @cached_property
    def leverages(self) -> Array:
        root = np.linalg.inv(np.linalg.cholesky(self.gram(self.weights))).T
        return np.asarray(self.weights * sum(column**2 for column in self.products(root)))

    def freedom_of_groups(self, influences: Array) -> Array:
        """Satterthwaite's degrees of freedom of each coefficient, from its groups or rows.

        A row's influence on the coefficients is its weight times its product with `influences`.
        """
        counts = []
        for column in self.products(influences):
            shares = (self.weights * column / abs(column).max()) ** 2
            if self.groups is not None:
                shares = np.bincount(self.groups, shares)
            counts.append(shares.sum() ** 2 / (shares @ shares))
        return np.maximum(counts, 2, dtype=np.float64) - 1
