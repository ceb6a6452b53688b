"""The bounds and linear constraints, as the rows of one sparse matrix."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr

from .._core.checks import Array
from .._core.state import State
from .._problem.constraints import row_matrix
from .._tracing.tape import Indices
from .graph import scaled, selection

_SLACK = 1e-12  # of a row's terms; the stopping test allows a hundred times as much


class Region:
    """The rows of the `bounded` variables come first."""

    def __init__(self, state: State) -> None:
        n = state.sizes.n
        self._box = (
            (state["lower"], state["upper"])
            if state.sizes.bounds
            else (np.full(n, -np.inf), np.full(n, np.inf))
        )
        self.bounded = np.flatnonzero(np.isfinite(self._box[0]) | np.isfinite(self._box[1]))
        self._rows = sparse.csr_array(row_matrix(state))
        self._limits = state["row_lower"], state["row_upper"]
        self.matrix = sparse.vstack([selection(self.bounded, n), self._rows], "csr")
        self.lower, self.upper = (
            np.append(box[self.bounded], limits)
            for box, limits in zip(self._box, self._limits, strict=True)
        )

    def split(self, multipliers: Array) -> tuple[Array, Array]:
        """Those of all variables' bounds, and those of the rows."""
        of_bounds = np.zeros(self.matrix.shape[1])
        of_bounds[self.bounded] = multipliers[: self.bounded.size]
        return of_bounds, multipliers[self.bounded.size :]

    def clipped(self, x: Array) -> Array:
        return np.clip(x, *self._box)

    def _misses(self, x: Array) -> tuple[Array, bool]:
        values = self._rows @ x
        misses = np.clip(values, *self._limits) - values
        return misses, bool((abs(misses) <= _SLACK * (abs(self._rows) @ abs(x))).all())

    def holds(self, x: Array) -> bool:
        return self._misses(x)[1]

    def restored(self, x: Array, fixed: Indices, units: Array) -> Array:
        """x within its bounds, and back on the rows that a solver's errors have violated."""
        x, is_held = self.clipped(x), np.zeros(self._rows.shape[0], bool)
        freedom = units.copy()
        freedom[fixed] = 0
        for _ in range(3):
            misses, holds = self._misses(x)
            if holds:
                break
            is_held |= (misses != 0) | (self._limits[0] == self._limits[1])
            freedom[(x == self._box[0]) | (x == self._box[1])] = 0
            rows = scaled(self._rows[is_held], None, freedom)
            sizes = abs(rows).sum(1) + (np.diff(rows.indptr) == 0)
            change = lsqr(scaled(rows, 1 / sizes), misses[is_held] / sizes, atol=1e-8, btol=1e-8)[0]
            x = self.clipped(x + freedom * change)
        return x
