"""A sparse quantile regression with many coefficients, through its dual linear program.

The program chooses a slope for each row, between that row's two, such that the rows cancel. Its
multipliers are the coefficients. HiGHS finds a vertex to its tolerances. That is checked here to
rounding, and if need be refined by a program for the residuals, as by Gleixner, Steffy and Wolter.
"""

import numpy as np

from .._core.checks import Array
from .._core.status import Status
from .._problem.regression import ExtraRows, Rows
from .highs import BoxedProgram

_MOST_ROUNDS = 6
_TIED = 1e-14  # a smaller share of its terms is a residual of 0
_BALANCED = 1e-11  # the same for the rows' sum
_LARGEST_COST = 1e6  # a residual that is farther from 0 than so many typical ones keeps its sign


def _power_of_two(sizes: Array) -> Array:
    return np.asarray(np.ldexp(1.0, np.frexp(sizes)[1]))


class SparseFit:
    """All rows of the data and the extra ones, with columns of like sizes."""

    def __init__(self, data: Rows, b: Array, weights: Array, extra: ExtraRows) -> None:
        from scipy import sparse

        kept, self._extra = np.flatnonzero(weights), extra
        matrix = data.matrix()[kept]
        self._units = 1 / _power_of_two(abs(matrix).max(axis=0).toarray().ravel())
        rows = sparse.vstack([extra.rows.matrix(), matrix]) @ sparse.diags_array(self._units)
        self._scales = _power_of_two(abs(rows).max(axis=1).toarray().ravel())
        self._rows = sparse.csr_array(sparse.diags_array(1 / self._scales) @ rows)
        self._sizes = abs(self._rows)
        self._targets = np.append(extra.kinks[0], b[kept]) / self._scales
        self._weights = weights[kept]

    def solve(
        self, quantile: float, most_steps: int, deadline: float
    ) -> tuple[Status, int, Array, Array]:
        """The status, the steps, x, and the slopes of the extra rows."""
        extra, rows, targets = self._extra, self._rows, self._targets
        unit = np.median(self._weights * self._scales[-self._weights.size :])
        unit *= min(quantile, 1 - quantile)
        slopes = np.hstack([extra.kinks[1:], np.outer([quantile - 1, quantile], self._weights)])
        below, above = slopes * (self._scales / unit)
        program = BoxedProgram(rows, below, above)

        given = abs(targets[-self._weights.size :])
        scale = typical = np.median(given[given > 0]) if given.any() else 1.0
        x, residuals, steps = np.zeros(rows.shape[1]), targets, 0
        for _ in range(_MOST_ROUNDS):
            costs = -np.clip(residuals / scale, -_LARGEST_COST, _LARGEST_COST)
            vertex = program.solve(costs, most_steps - steps, deadline)
            status, steps = vertex.status, steps + vertex.steps
            if vertex.multipliers is not None and status != Status.UNBOUNDED:
                x = x - scale * np.nan_to_num(vertex.multipliers)
            if status != Status.SUCCESS or vertex.u is None:
                break
            u, status = np.clip(vertex.u, below, above), Status.STALLED
            ties = _TIED * (abs(targets) + self._sizes @ (abs(x) + typical))
            self._settle(x, ties)
            residuals = targets - rows @ x
            residuals[abs(residuals) <= ties] = 0
            wrong = abs(residuals[(residuals > 0) & (u < above) | (residuals < 0) & (u > below)])
            if wrong.size:
                scale = wrong.max()
            elif (abs(u @ rows) <= _BALANCED * ((abs(u) + 1) @ self._sizes)).all():
                of_extra = (u * unit / self._scales)[: extra.rows.shape[0]]
                return Status.SUCCESS, steps, x * self._units, of_extra
            else:
                break
        status = Status.INFEASIBLE if status == Status.UNBOUNDED else status
        return status, steps, x * self._units, np.zeros(extra.rows.shape[0])

    def _settle(self, x: Array, ties: Array) -> None:
        """Put a variable that only rounding keeps from a bound, or from a penalty's 0, there."""
        singles = self._extra.singles
        columns, places = self._rows.indices[:singles], self._targets[:singles]
        places = places / self._rows.data[:singles]
        is_near = abs(x[columns] - places) <= ties[:singles] / self._rows.data[:singles]
        x[columns[is_near]] = places[is_near]
