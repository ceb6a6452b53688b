"""The two interior-point solvers of the extra `sparse`, behind one function.

PIQP is the faster while the factor of its equations stays sparse. Clarabel factors by dense blocks,
and is by far the faster where it fills in.
"""

from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np

from .._core.checks import Array
from .._core.interior_point import ConicProblem, Outcome, outcome_of, solver_library

ACCURACY = 1e-9  # of the residuals and the duality gap, where the minimum is about -1
_ROUGH_ACCURACY = 1e-5  # up to which an unfinished solve of PIQP's is merely inexact
_REMOTE = 1e8  # in those units: a limit that is farther cannot bind, and would spoil the scaling
_MOST_ITERATIONS = 80
_MOST_FILL = 20  # the factor's entries over the matrix's, up to which PIQP is used
_FEWEST_ROWS = 500  # whose fill is worth finding out


class Answer(NamedTuple):
    """The last iterate. Multipliers are positive on an upper limit."""

    outcome: Outcome
    point: Array
    of_rows: Array
    of_bounds: Array


class Region(NamedTuple):
    lower: Array
    upper: Array
    rows: Any  # a SciPy matrix
    row_lower: Array
    row_upper: Array


def minimize_quadratic(squares: Array, linear: Array, region: Region) -> Answer:
    """Minimize squares @ v**2 / 2 + linear @ v. Where one solver fails, the other is asked."""

    def near(limits: Array) -> Array:
        return np.where(abs(limits) < _REMOTE, limits, np.copysign(np.inf, limits))

    is_equality = region.row_lower == region.row_upper
    low, high = (np.where(is_equality, limits, near(limits)) for limits in region[3:])
    region = Region(near(region.lower), near(region.upper), region.rows, low, high)
    if not find_spec("clarabel"):
        return _piqp(squares, linear, region)
    clarabel = _Clarabel(squares, linear, region) if low.size >= _FEWEST_ROWS else None
    if clarabel is not None and clarabel.problem.fill() <= _MOST_FILL:
        clarabel = None  # and its memory is free for PIQP
    first = clarabel.solve() if clarabel else _piqp(squares, linear, region)
    if first.outcome in (Outcome.SOLVED, Outcome.INEXACT):
        return first
    problem = squares, linear, region
    second = _piqp(*problem) if clarabel else _Clarabel(*problem).solve()
    return first if second.outcome is Outcome.UNFINISHED else second


def _piqp(squares: Array, linear: Array, region: Region) -> Answer:
    from scipy import sparse

    lower, upper, rows, low, high = region
    equal = low == high
    unequal = ~equal & ((low > -np.inf) | (high < np.inf))
    qp = solver_library("piqp").SparseSolver()
    qp.settings.eps_abs = qp.settings.eps_duality_gap_abs = ACCURACY
    qp.settings.eps_rel = qp.settings.eps_duality_gap_rel = ACCURACY / 1000
    qp.settings.max_iter = _MOST_ITERATIONS
    qp.setup(
        sparse.diags(squares, format="csc"),
        linear,
        *(sparse.csc_matrix(rows[equal]), low[equal]),
        *(sparse.csc_matrix(rows[unequal]), low[unequal], high[unequal]),
        *(lower, upper),
    )
    outcome, found = outcome_of(qp.solve()), qp.result
    residuals = found.info.primal_res, found.info.dual_res, found.info.duality_gap
    if outcome is Outcome.UNFINISHED and all(abs(r) <= _ROUGH_ACCURACY for r in residuals):
        outcome = Outcome.INEXACT
    of_rows = np.zeros(equal.size)
    of_rows[equal], of_rows[unequal] = found.y, found.z_u - found.z_l
    return Answer(outcome, np.array(found.x), of_rows, found.z_bu - found.z_bl)


class _Clarabel:
    def __init__(self, squares: Array, linear: Array, region: Region) -> None:
        from scipy import sparse

        library = solver_library("clarabel")
        low = np.append(region.row_lower, region.lower)
        high = np.append(region.row_upper, region.upper)
        equal = low == high
        sides = equal, ~equal & (high < np.inf), ~equal & (low > -np.inf)
        counts = [int(side.sum()) for side in sides]
        self._which = which = np.concatenate([np.flatnonzero(side) for side in sides])
        self._signs = signs = np.repeat([1.0, 1.0, -1.0], counts)
        self._rows = region.row_lower.size
        rows = sparse.vstack([region.rows, sparse.eye_array(linear.size)], format="csr")
        self.problem = ConicProblem(
            sparse.diags(squares),
            linear,
            sparse.diags_array(signs) @ rows[which],
            np.where(signs > 0, high[which], -low[which]),
            [library.ZeroConeT(counts[0]), library.NonnegativeConeT(counts[1] + counts[2])],
            ACCURACY,
            max_iter=_MOST_ITERATIONS,
        )

    def solve(self) -> Answer:
        outcome, v, duals, _ = self.problem.solve()
        multipliers = np.zeros(self._rows + v.size)
        np.add.at(multipliers, self._which, self._signs * duals)
        return Answer(outcome, v, multipliers[: self._rows], multipliers[self._rows :])
