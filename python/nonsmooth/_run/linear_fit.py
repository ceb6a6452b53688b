"""Solving a linear quantile regression: by the core's simplex method, or as a sparse program."""

import time
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .. import _regression
from .._core.checks import LARGEST_INTEGER, Array
from .._core.memory import TooLargeError, exceeded_limit
from .._core.status import Status
from .._problem.regression import ExtraRows, Rows
from .sparse_fit import SparseFit

# The simplex method's time grows as the cube of the coefficients that are not 0, and HiGHS's about
# as the entries of A. They meet near this ratio, and below the least count neither takes long.
_CUBE_PER_ENTRY = 700
_LEAST_SPARSE = 200

_regression.watch_signals()


class Fits(NamedTuple):
    """Each has a row or an element for each quantile."""

    x: Array
    losses: Array
    slopes: Array  # of the extra rows
    statuses: NDArray[np.intc]
    steps: NDArray[np.intc]
    methods: list[str]


@dataclass
class LinearFit:
    """All of the problem but its weights, which a bootstrap varies."""

    data: Rows
    b: Array
    extra: ExtraRows
    quantiles: Array
    most_steps: int
    deadline: float  # of time.monotonic

    def solve(self, weights: Array) -> Fits:
        (m, n), count = self.data.shape, self.quantiles.size
        if max(m, n) >= LARGEST_INTEGER // 4:
            raise TooLargeError(f"A has shape {(m, n)}, which is too large for 32-bit indices.")
        most_free = LARGEST_INTEGER
        if self.data.is_sparse and self.data.values.size < LARGEST_INTEGER // 2:
            most_free = max(
                int((_CUBE_PER_ENTRY * self.data.values.size) ** (1 / 3)), _LEAST_SPARSE
            )
        fits = Fits(
            *(np.zeros((count, n)), np.zeros(count), np.zeros((count, self.extra.rows.shape[0]))),
            *(np.full(count, int(Status.STOPPED), np.intc), np.zeros(count, np.intc)),
            ["simplex"] * count,
        )
        free = min(m, int(np.count_nonzero(self.extra.l1 == 0)))
        if free <= most_free:
            if obstacle := _lack_of_room(free):
                raise TooLargeError(obstacle)
            self._by_simplex(weights, most_free, np.arange(count), fits)
            if not fits.statuses.any():
                return fits
        if (left := np.flatnonzero(fits.statuses == Status.STOPPED)).size:
            self._by_highs(weights, left, fits)
            # The simplex method bears columns that are far worse conditioned.
            left = left[fits.statuses[left] == Status.STALLED]
            if left.size and not _lack_of_room(min(m, n)):
                self._by_simplex(weights, LARGEST_INTEGER, left, fits)
        return fits

    def _by_simplex(
        self, weights: Array, most_free: int, which: NDArray[np.intp], fits: Fits
    ) -> None:
        """A fit that needs more than `most_free` coefficients is left STOPPED."""
        data, extra = self.data, self.extra
        order = which[np.argsort(self.quantiles[which])]
        x, losses, slopes = fits.x[order], fits.losses[order], 0 * fits.slopes[order]
        outcomes = np.zeros((order.size, 2), np.intc)
        sizes = *data.shape, data.layout, extra.rows.shape[0], extra.singles, order.size
        _regression.fit(
            [*sizes, self.most_steps, most_free],
            self.deadline - time.monotonic(),
            *(data.values, data.columns, data.starts, self.b, weights),
            *(extra.rows.values, extra.rows.columns, extra.rows.starts, extra.kinks.ravel()),
            *(self.quantiles[order], x.ravel(), losses, slopes.ravel()),
            outcomes.ravel(),
        )
        if int(outcomes[0, 0]) == Status.NOT_FINITE:
            data.require_finite("A")
            raise ValueError("the sum of a column of A overflows; rescale it")
        fits.x[order], fits.losses[order], fits.slopes[order] = x, losses, slopes
        fits.statuses[order] = outcomes[:, 0]
        fits.steps[order] += outcomes[:, 1]
        for k in order:
            fits.methods[k] = "simplex"

    @np.errstate(all="ignore")  # an overflow shows in the result
    def _by_highs(self, weights: Array, which: NDArray[np.intp], fits: Fits) -> None:
        self.data.require_finite("A")
        sparse, matrix = SparseFit(self.data, self.b, weights, self.extra), self.data.matrix()

        def loss(x: Array, quantile: float) -> float:
            r = np.where(weights > 0, self.b - matrix @ x, 0)
            return float(weights @ (r * (quantile - (r < 0))) + self.extra.l1 @ abs(x))

        for k in which:
            quantile, steps_left = self.quantiles[k], self.most_steps - int(fits.steps[k])
            status, steps, x, fits.slopes[k] = sparse.solve(quantile, steps_left, self.deadline)
            x, start = (np.clip(point, *self.extra.bounds) for point in (x, fits.x[k]))
            if status != Status.SUCCESS:
                ranks = [(self.extra.largest_violation(p), loss(p, quantile)) for p in (x, start)]
                x = x if ranks[0] < ranks[1] else start
            fits.x[k], fits.losses[k], fits.statuses[k] = x, loss(x, quantile), status
            fits.steps[k] += steps
            fits.methods[k] = "highs"


def _lack_of_room(free: int) -> str:
    """The inverse of the basis is dense, and has a row for each coefficient that is not 0."""
    needed = 32 * free**2
    if not (limit := exceeded_limit(needed)):
        return ""
    return (
        f"With {free:,} columns that l1 does not penalize, quantile_regression needs"
        f" {needed / 1e9:,.1f} GB of memory, but there are {limit / 1e9:,.1f} GB."
    )
