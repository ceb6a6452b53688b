"""A Hessian that may be indefinite: a convex one in its place, and solves with it."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from .._core.checks import Array
from .graph import Matrix, assembled, scaled

Solve = Callable[[Array], Array]

_ROUNDING = 1e-11  # of a matrix's entries, by which its eigenvalues may fall below 0
_LARGEST_BLOCK = 600  # whose eigenvalues are computed
_SMALL = 200  # an order up to which a matrix may as well be dense


def factor(matrix: Matrix, shift: Any) -> Solve | None:
    """A solver for the matrix plus a diagonal, or None if that is not positive definite."""
    order = matrix.shape[0]
    matrix = matrix + sparse.diags_array(np.full(order, shift, float))
    try:
        if order <= _SMALL or matrix.nnz > order**2 / 10:
            root = linalg.cho_factor(matrix.toarray(), overwrite_a=True, check_finite=False)
            return lambda right: linalg.cho_solve(root, right, check_finite=False)
        found = splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    except (np.linalg.LinAlgError, RuntimeError):
        return None
    is_definite = (found.U.diagonal() > 0).all() and (found.perm_r == found.perm_c).all()
    return found.solve if is_definite else None


def least_shift(matrix: Matrix, low: float, high: float) -> tuple[float, Solve | None]:
    """Within a factor of 2, the least that makes it definite. It lies between those two."""
    solve = factor(matrix, high)
    while high > 2 * low:
        middle = (low * high) ** 0.5
        if found := factor(matrix, middle):
            high, solve = middle, found
        else:
            low = middle
    return high, solve


def missing_curvature(hessian: Matrix) -> Matrix:
    """What must be added to make it convex: its negative eigenvalues go, block by block.

    A block too large for that is shifted.
    """
    sums, diagonal = abs(hessian).sum(1), hessian.diagonal()
    is_doubtful = sums > (2 + _ROUNDING) * diagonal
    parts = []
    if is_doubtful.any():
        labels = connected_components(hessian, directed=False)[1]
        members = np.flatnonzero(np.isin(labels, labels[is_doubtful]))
        members = members[labels[members].argsort(kind="stable")]
        sizes = np.bincount(labels)[labels[members]]
        # Each variable is measured by its own curvature, so that its unit does not matter.
        units = np.sqrt(abs(diagonal) + _ROUNDING * sums + (diagonal == 0) * sums + (sums == 0))
        hessian = scaled(hessian, 1 / units, 1 / units)
        for size in np.unique(sizes):
            blocks = members[sizes == size].reshape(-1, size)
            part = hessian[blocks.ravel()][:, blocks.ravel()]
            bound = abs(part).sum(1).max()
            if factor(part, _ROUNDING * bound):
                continue
            if size > _LARGEST_BLOCK:
                shift = least_shift(part, _ROUNDING * bound, 2 * bound)[0]
                parts.append((blocks, blocks, shift * units[blocks] ** 2))
                continue
            part, dense = part.tocoo(), np.zeros((len(blocks), size, size))
            dense[part.row // size, part.row % size, part.col % size] = part.data
            values, vectors = np.linalg.eigh(dense)
            vectors = vectors * units[blocks][..., None]
            lacking = (vectors * np.maximum(-values, 0)[:, None]) @ vectors.mT
            parts.append((blocks[..., None], blocks[:, None], lacking))
    return assembled(parts, hessian.shape)
