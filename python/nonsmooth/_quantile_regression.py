"""`quantile_regression`: the exact linear fit of a quantile."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import _regression
from ._core.checks import LARGEST_INTEGER, Array
from ._core.memory import TooLargeError, exceeded_limit
from ._core.methods import Count
from ._core.status import EMPTY_POLYHEDRON, Status
from ._problem.constraints import Constraints
from ._problem.regression import ExtraRows, Rows, checked_quantiles, column, design, sizes_for_each
from ._result.result import Record, Result

_MESSAGES = {
    Status.SUCCESS: "The fit is optimal.",
    Status.STALLED: (
        "Rounding errors stopped the simplex method before the fit was optimal. Centre the columns"
        " of A, or drop those that nearly depend on others."
    ),
    Status.BUDGET_SPENT: "maxiter steps were taken before the fit was optimal. Raise it.",
    Status.INFEASIBLE: EMPTY_POLYHEDRON,
}


def _require_room(m: int, l1: Array) -> None:
    """The inverse of the basis is dense, and has a row for each coefficient that is not 0."""
    free = min(m, int(np.count_nonzero(l1 == 0)))
    needed = 32 * free**2
    if max(m, l1.size) >= LARGEST_INTEGER // 4:
        raise TooLargeError(f"A has shape {(m, l1.size)}, which is too large for 32-bit indices.")
    if limit := exceeded_limit(needed):
        raise TooLargeError(
            f"With {free:,} columns that l1 does not penalize, quantile_regression needs"
            f" {needed / 1e9:,.1f} GB of memory, but there are {limit / 1e9:,.1f} GB."
        )


def _solve(
    data: Rows, b: Array, weights: Array, extra: ExtraRows, quantiles: Array, maxiter: int
) -> tuple[Array, Array, Array, Any]:
    """For each quantile: x, the loss, the extra rows' slopes, and the status with the steps."""
    count, rows = quantiles.size, extra.rows.shape[0]
    x, losses = np.zeros((count, data.shape[1])), np.zeros(count)
    slopes, outcomes = np.zeros((count, rows)), np.zeros((count, 2), np.intc)
    order = np.argsort(quantiles)
    _regression.fit(
        [*data.shape, data.layout, rows, extra.singles, count, maxiter],
        *(data.values, data.columns, data.starts, b, weights),
        *(extra.rows.values, extra.rows.columns, extra.rows.starts, extra.kinks.ravel()),
        *(quantiles[order], x.ravel(), losses, slopes.ravel()),
        outcomes.ravel(),
    )
    if outcomes[0, 0] == Status.NOT_FINITE:
        data.require_finite("A")
        raise ValueError("the sum of a column of A overflows; rescale it")
    back = np.argsort(order)
    return x[back], losses[back], slopes[back], outcomes[back]


def quantile_regression(
    A: Any,
    b: ArrayLike,
    quantile: ArrayLike = 0.5,
    *,
    weights: ArrayLike | None = None,
    l1: ArrayLike = 0.0,
    bounds: Any = None,
    constraints: Any = (),
    maxiter: int | None = None,
) -> Result:
    """Minimize ``sum(weights * rho(b - A @ x)) + sum(l1 * abs(x))``, exactly.

    Here ``rho(r) = r * (quantile - (r < 0))``. No intercept is added.

    Parameters
    ----------
    A : array, DataFrame or SciPy sparse matrix, of shape (m, n)
        The predictors. Columns may depend on each other, and may outnumber the rows.
    b : vector of m elements
        The responses.
    quantile : float or vector
        Strictly between 0 and 1. Several quantiles share their work.
    weights : vector of m elements, optional
        At least 0. A weight of 2 counts a row twice.
    l1 : float or vector of n elements
        The penalty on each coefficient. Give 0 for an intercept's.
    bounds, constraints
        As for `minimize`, but every constraint must be a `LinearConstraint`.
    maxiter : int, optional
        The most steps of the simplex method for each quantile. By default there is no limit.

    Returns
    -------
    Result
        With `x`, `fun`, `success`, `status`, `message`, `nit`, `maxcv`, `multipliers` and
        `quantile`. For a vector of quantiles, `x`, `fun` and the multipliers have one more axis, in
        front, and `success` means that every fit is optimal.

    Examples
    --------
    An outlier does not move the median line.

    >>> import nonsmooth
    >>> A = [[1, 0], [1, 1], [1, 2], [1, 3], [1, 4]]
    >>> nonsmooth.quantile_regression(A, [1, 3, 50, 7, 9]).x
    array([1., 2.])
    """
    quantiles = checked_quantiles(quantile)
    most_steps = LARGEST_INTEGER if maxiter is None else Count().checked("maxiter", maxiter)
    data = design("A", A)
    m, n = data.shape
    if not m or not n:
        raise ValueError(f"A has shape {data.shape}, but must have a row and a column")
    responses = column("b", b, m, "rows in A")
    counts = sizes_for_each("weights", 1.0 if weights is None else weights, m, "rows in A")
    if not counts.any():
        raise ValueError("weights are all zero, so there is nothing to fit")
    penalties = sizes_for_each("l1", l1, n, "columns in A")
    _require_room(m, penalties)
    extra = ExtraRows(penalties, Constraints(bounds, constraints, n))

    x, losses, slopes, outcomes = _solve(
        data, responses, counts, extra, quantiles.reshape(-1), most_steps
    )
    status = Status(outcomes[:, 0].max())
    each = slice(None) if quantiles.ndim else 0
    of_bounds, *of_constraints = (found[each] for found in extra.multipliers(slopes))
    return Result(
        x=x[each],
        fun=losses if quantiles.ndim else float(losses[0]),
        success=status == Status.SUCCESS,
        status=status,
        message=_MESSAGES[status],
        method="simplex",
        nit=int(outcomes[:, 1].sum()),
        maxcv=max(map(extra.largest_violation, x)),
        multipliers=Record(bounds=of_bounds, constraints=of_constraints),
        quantile=quantiles if quantiles.ndim else float(quantiles),
    )
