"""Differences of smooth pieces whose gradients nearly depend on each other.

Forward differences give each column of the Jacobian to eight digits. If a combination of the
columns is smaller than that, as with time stamps or plain powers, nothing is left of it, and a run
would succeed at the minimum of a wrong model. So such directions are differenced by themselves.
"""

from typing import Any

import numpy as np

from .._core.checks import Array
from .._core.state import State
from .differences import EPS
from .functions import Pieces

_WEAK = 1e-5  # a singular value, with columns of length 1, of which three digits are left
_DOUBTFUL = 1e-2  # beside a weak one, since the pieces' terms then cancel, and cost more digits
_LONGEST = 1e-4  # share of the pieces' terms that a step may move; the error is its square
_STRAIGHT = 1e-2  # a second difference that is a larger share of the first shows too long a step
_ACCURACY = 1e-3  # of a weak direction's slopes, relative to themselves
_MOST_PASSES = 3


def _weak_directions(scaled: Array) -> tuple[Array, Array]:
    """The weak singular values, and their vectors as rows."""
    if np.linalg.eigvalsh(scaled.T @ scaled)[0] > _WEAK**2:  # far cheaper than the decomposition
        return np.zeros(0), np.zeros((0, scaled.shape[1]))
    _, sizes, directions = np.linalg.svd(scaled, full_matrices=False)
    return sizes[sizes < _DOUBTFUL], directions[sizes < _DOUBTFUL]


class RefinedPieces(Pieces):
    """The pieces of `minimax`, and the residuals of `least_absolute`."""

    _previous: Array | None = None  # the last Jacobian, if it had weak directions

    def jacobian(self, x: Array, state: State) -> Any:
        jacobian = super().jacobian(x, state)
        if self.by_differences and np.isfinite(jacobian).all():
            self._refine(x, jacobian)
        return jacobian

    def _refine(self, x: Array, jacobian: Array) -> None:
        """The errors of new differences may hide a weak direction, so the last ones go first."""
        lengths = np.linalg.norm(jacobian, axis=0)
        free = (lengths > 0) & (x > self.region.lower) & (x < self.region.upper)
        if not 1 < np.count_nonzero(free) <= len(jacobian):
            return
        scaled = jacobian[:, free] / lengths[free]
        guide = scaled if self._previous is None else self._previous[:, free] / lengths[free]
        sizes, directions = _weak_directions(guide)
        for _ in range(_MOST_PASSES if sizes.size else 0):
            moves = np.zeros((sizes.size, x.size))
            moves[:, free] = directions / lengths[free]
            errors = [
                self._slopes_along(x, move, size, lengths @ abs(x)) - scaled @ direction
                for size, move, direction in zip(sizes, moves, directions, strict=True)
            ]
            corrections = np.nan_to_num(np.transpose(errors), nan=0.0)
            scaled += corrections @ directions
            done, (sizes, directions) = directions, _weak_directions(scaled)
            astray = np.linalg.norm(directions - directions @ done.T @ done, axis=1)
            if (astray * np.linalg.norm(corrections) <= _ACCURACY * sizes + EPS).all():
                break
        jacobian[:, free] = scaled * lengths[free]
        self._previous = jacobian.copy() if sizes.size else None

    def _slopes_along(self, x: Array, move: Array, slope: float, terms: float) -> Array:
        """Central differences, of about that size. They are NaN if no step is fit for them."""
        values = self.values(x)
        size = float(np.linalg.norm(values))
        terms += size
        change = np.cbrt(EPS * terms) * np.cbrt(size) ** 2  # best for the pieces' own curvature
        room = np.minimum(x - self.region.lower, self.region.upper - x)[move != 0]
        length = min(_LONGEST * terms, change / max(slope, EPS), *room / abs(move[move != 0]) / 2)
        if length > _LONGEST**2 * terms:
            ahead, behind = self.region.evaluate([x + length * move, x - length * move])
            first, second = np.linalg.norm([ahead - behind, ahead + behind - 2 * values], axis=1)
            if second <= _STRAIGHT * first + 10 * EPS * terms < np.inf:
                return (ahead - behind) / (2 * length)
        return np.full(values.size, np.nan)
