"""The two interior-point solvers of the extra `sparse`, behind one function.

PIQP is the faster while the factor of its equations stays sparse. Clarabel factors by dense blocks,
and is by far the faster where it fills in.
"""

from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np

from .._core.checks import Array

ACCURACY = 1e-9  # of the residuals and the duality gap, where the minimum is about -1
_REMOTE = 1e8  # in those units: a limit that is farther cannot bind, and would spoil the scaling
_MOST_ITERATIONS = 80
_MOST_FILL = 20  # the factor's entries over the matrix's, up to which PIQP is used
_FEWEST_ROWS = 500  # whose fill is worth finding out

Answer = tuple[Array, Array, Array]


class Region(NamedTuple):
    lower: Array
    upper: Array
    rows: Any  # a SciPy matrix
    row_lower: Array
    row_upper: Array


def minimize_quadratic(squares: Array, linear: Array, region: Region) -> Answer:
    """Minimize squares @ v**2 / 2 + linear @ v.

    Returns v, and the multipliers of the rows and the bounds, which are positive on an upper limit.
    The last iterate is of use whatever the solver's status is, and the caller checks it.
    """

    def near(limits: Array) -> Array:
        return np.where(abs(limits) < _REMOTE, limits, np.copysign(np.inf, limits))

    is_equality = region.row_lower == region.row_upper
    low, high = (np.where(is_equality, limits, near(limits)) for limits in region[3:])
    region = Region(near(region.lower), near(region.upper), region.rows, low, high)
    answer = None
    if low.size >= _FEWEST_ROWS and find_spec("clarabel"):
        answer = _clarabel_if_it_fills_in(squares, linear, region)
    return answer or _piqp(squares, linear, region)


def _piqp(squares: Array, linear: Array, region: Region) -> Answer:
    import piqp
    from scipy import sparse

    lower, upper, rows, low, high = region
    equal = low == high
    unequal = ~equal & ((low > -np.inf) | (high < np.inf))
    qp = piqp.SparseSolver()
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
    qp.solve()
    found = qp.result
    of_rows = np.zeros(equal.size)
    of_rows[equal], of_rows[unequal] = found.y, found.z_u - found.z_l
    return np.array(found.x), of_rows, found.z_bu - found.z_bl


def _clarabel_if_it_fills_in(squares: Array, linear: Array, region: Region) -> Answer | None:
    """Setting it up orders the equations, which tells the fill before any factorization."""
    import clarabel
    from scipy import sparse

    low, high = np.append(region.row_lower, region.lower), np.append(region.row_upper, region.upper)
    equal = low == high
    sides = [np.flatnonzero(s) for s in (equal, ~equal & (high < np.inf), ~equal & (low > -np.inf))]
    which, signs = np.concatenate(sides), np.repeat([1.0, 1.0, -1.0], [s.size for s in sides])
    rows = sparse.vstack([region.rows, sparse.eye_array(linear.size)], format="csr")
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_iter = False, _MOST_ITERATIONS
    settings.max_threads = 1  # so that runs repeat
    settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = ACCURACY
    qp = clarabel.DefaultSolver(
        sparse.diags(squares, format="csc"),
        linear,
        sparse.csc_matrix(sparse.diags_array(signs) @ rows[which]),
        np.where(signs > 0, high[which], -low[which]),
        [clarabel.ZeroConeT(sides[0].size), clarabel.NonnegativeConeT(which.size - sides[0].size)],
        settings,
    )
    factor = qp.get_info().linsolver
    if factor.nnzL <= _MOST_FILL * factor.nnzA:
        return None
    found = qp.solve()
    multipliers = np.bincount(which, signs * np.array(found.z), low.size).astype(np.float64)
    return np.array(found.x), multipliers[: -linear.size], multipliers[-linear.size :]
