"""Differences of a constraint whose features are far smaller than x, as after a shift or a shear.

Steps that are a fixed share of the variables then measure mostly curvature. And no steps along the
variables, however short, keep a slope that is a millionth of the others. So those rows get a frame
of moves, over each of which they bend by about their rounding errors. It follows any linear change
of the variables.
"""

from collections.abc import Iterable
from functools import partial

import numpy as np

from .._core.checks import Array
from .constraint_differences import Differenced, across_kinks, guarded
from .differences import ROOT_EPS, Differences, irregular
from .stencil import Mask

_MOST_VARIABLES = 40  # a pass takes half their square in calls
_MOST_PASSES = 6
_SPAN = 100.0  # of the second differences, in moves
_AWAY = 10.0  # from x and its kinks, in spans
_FARTHEST = 0.1  # of a variable's size, for any point
_NEAR = 1e-2  # of that size: a bound that keeps a variable out of the others' moves
_FITS = 10.0  # the factor by which a bend may miss its aim
_ASTRAY = 1e4  # errors of a value for each variable
_FIRST_WAIT = 2  # Jacobians before another fit; it doubles each time


class ConstraintFrame:
    """Each row of `_moves` is a move. A variable near a bound has one of its own."""

    def __init__(self, region: Differences, size: int) -> None:
        self._region = region
        self._rows: Mask = np.zeros(size, bool)  # that it was fitted to
        self._sharpness = np.zeros(size)  # of their curvature then
        self._moves = np.zeros((0, 0))
        self._rotated: Mask = np.zeros(0, bool)
        self._is_stale = True
        self._wait, self._next_wait = 0, _FIRST_WAIT

    def refine(self, x: Array, values: Array, sizes: Array, found: Differenced) -> Array:
        """Mend the bent rows in place. It returns their errors over their sizes, else infinity."""
        shares, errors, is_bent = np.full(values.size, np.inf), found.errors, found.bends > 0
        self._wait -= 1
        if not is_bent.any() or x.size > _MOST_VARIABLES:
            return shares
        sharpness = found.bends**0.5 / np.linalg.norm(sizes)
        if self._wait <= 0 and (self._is_stale or (is_bent & ~self._rows).any()):
            self._wait, self._next_wait = self._next_wait, 2 * self._next_wait
            self._fit(x, sizes, errors, is_bent)
            self._sharpness = sharpness
        if not (rows := is_bent & self._rows).any():
            return shares
        moves = self._moves * (self._sharpness[rows] / sharpness[rows]).min()
        reach = abs(moves).max(axis=0)
        self._is_stale = bool((self._rooms(x).min(axis=0) < _SPAN * reach)[self._rotated].any())
        if self._is_stale:
            return shares
        origin, ones = np.zeros(x.size), np.ones(x.size)
        framed = across_kinks(self._framed(x, moves), origin, values, ones, errors, rows)
        # A long move, along which one piece is flat, may lead to a piece that is far from active.
        is_astray = ~(framed.shifts <= np.maximum(found.shifts, _ASTRAY * x.size * errors))
        self._is_stale = bool((rows & ((framed.bends > 0) | is_astray)).any())
        if (rows := rows & ~is_astray).any():
            found.jacobian[rows] = np.linalg.solve(moves, framed.jacobian[rows].T).T
            terms = abs(found.jacobian[rows]) @ reach
            shares[rows] = errors[rows] / np.maximum(terms, errors[rows])
        return shares

    def _rooms(self, x: Array) -> Array:
        return np.array([x - self._region.lower, self._region.upper - x])

    def _framed(self, x: Array, moves: Array) -> Differences:
        """The function of the multiples of these moves from x."""
        region = self._region

        def evaluate(points: Iterable[Array]) -> list[Array]:
            ends = (np.clip(x + z @ moves, region.lower, region.upper) for z in points)
            return region.evaluate(ends)

        own = np.where(self._rotated, 1.0, moves.diagonal())
        ends = np.where(self._rotated, np.inf, self._rooms(x)) * [[-1], [1]] / own
        return Differences(evaluate, ends.min(axis=0), ends.max(axis=0))

    def _fit(self, x: Array, sizes: Array, errors: Array, rows: Mask) -> None:
        """Stretch the moves until they bend alike. If that fails, the frame is for no row."""
        n, rooms = x.size, self._rooms(x)
        self._rows = np.zeros(rows.size, bool)
        self._rotated = rooms.min(axis=0) >= _NEAR * sizes
        room = np.where(self._rotated, rooms.min(axis=0), rooms.max(axis=0))
        longest = np.minimum(_FARTHEST * sizes, np.where(room > 0, room, np.inf))
        longest /= _AWAY * _SPAN * n**0.5
        moves = np.diag(np.minimum(ROOT_EPS * sizes, longest) * np.where(np.less(*rooms), 1, -1))
        is_coupled = np.outer(self._rotated, self._rotated) | np.eye(n, dtype=bool)
        unseen = 4 * (n * np.count_nonzero(rows)) ** 0.5 / _SPAN**2  # among the errors
        for seed in range(_MOST_PASSES):
            bends = guarded(partial(_bends, self._framed(x, moves), n, seed))
            if bends.ndim == 0 or not np.isfinite(bends := bends[..., rows] / errors[rows]).all():
                return
            axes, gains, _ = np.linalg.svd(bends.reshape(n, -1), full_matrices=False)
            metric = (axes * gains) @ axes.T + (moves / longest) @ (moves / longest).T
            gains, axes = np.linalg.eigh(metric * is_coupled + unseen * np.eye(n))
            gains = np.maximum(gains, unseen)
            moves = ((axes / gains**0.5) @ axes.T * is_coupled) @ moves
            if abs(np.log(gains)).max() <= np.log(_FITS):
                self._rows, self._moves = rows, moves
                return


def _bends(framed: Differences, n: int, seed: int) -> Array:
    """The second differences over the moves. The last axis has the function's rows."""
    spans, (i, j) = _SPAN * np.eye(n), np.triu_indices(n)
    base = _AWAY * _SPAN * (irregular(n, seed) - 0.5)
    values = np.array(framed.evaluate(base + np.vstack([np.zeros(n), spans, spans[i] + spans[j]])))
    bends = np.zeros((n, n, values.shape[1]))
    bends[i, j] = bends[j, i] = values[n + 1 :] - values[1 + i] - values[1 + j] + values[0]
    return bends / _SPAN**2
