"""`quantile_regression`: the exact linear fit of a quantile."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ._core.checks import LARGEST_INTEGER, Array
from ._core.methods import Count
from ._core.status import EMPTY_POLYHEDRON, Status
from ._inference.errors import NO_SUCCESS, Errors
from ._problem.constraints import Constraints
from ._problem.regression import (
    ExtraRows,
    checked_quantiles,
    column,
    compare_labels,
    design,
    index_of,
    sizes_for_each,
)
from ._result.fit import name_coefficients
from ._result.result import Record, Result
from ._run.limits import deadline_after
from ._run.linear_fit import Fits, LinearFit

_MESSAGES = {
    Status.SUCCESS: "The fit is optimal.",
    Status.STALLED: (
        "Rounding errors stopped the method before the fit was optimal. Centre the columns of A, or"
        " drop those that nearly depend on others."
    ),
    Status.BUDGET_SPENT: "maxiter or max_seconds was reached before the fit was optimal. Raise it.",
    Status.INFEASIBLE: EMPTY_POLYHEDRON,
    Status.NOT_FINITE: "The coefficients or the loss overflow. Rescale A, b or the weights.",
}
_PENALIZED = "the penalty l1 biases the coefficients"


def _result(fits: Fits, extra: ExtraRows, quantiles: Array) -> Result:
    is_finite = np.isfinite(fits.x).all(axis=1) & np.isfinite(fits.losses)
    fits.statuses[~is_finite] = int(Status.NOT_FINITE)
    status = Status(int(fits.statuses.max()))
    each = slice(None) if quantiles.ndim else 0
    of_bounds, *of_constraints = (found[each] for found in extra.multipliers(fits.slopes))
    return Result(
        x=fits.x[each],
        fun=fits.losses if quantiles.ndim else float(fits.losses[0]),
        success=status == Status.SUCCESS,
        status=status,
        message=_MESSAGES[status],
        method=min(fits.methods),
        nit=int(fits.steps.sum()),
        maxcv=max(map(extra.largest_violation, fits.x)),
        multipliers=Record(bounds=of_bounds, constraints=of_constraints),
        quantile=quantiles if quantiles.ndim else float(quantiles),
    )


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
    max_seconds: float | None = None,
    cov: str | None = None,
    groups: Any = None,
    rng: Any = None,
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
        At least 0. In the fit, a weight of 2 counts a row twice. For the errors they are sampling
        weights, whose scale does not matter.
    l1 : float or vector of n elements
        The penalty on each coefficient. Give 0 for an intercept's.
    bounds, constraints
        As for `minimize`, but every constraint must be a `LinearConstraint`.
    maxiter : int, optional
        The most steps of the simplex method for each quantile. By default there is no limit.
    max_seconds : float, optional
        The most time for the whole call.
    cov : {"sandwich", "bootstrap"}, optional
        How to estimate standard errors. Both allow for unequal variances.
    groups : vector of m labels, optional
        For clustered errors: rows with the same label may depend on each other.
    rng : int or numpy.random.Generator, optional
        For the bootstrap. By default it repeats.

    Returns
    -------
    Result
        With `x`, `fun`, `success`, `status`, `message`, `nit`, `maxcv`, `multipliers` and
        `quantile`. For a vector of quantiles, `x`, `fun` and the multipliers have one more axis, in
        front, and `success` means that every fit is optimal. With `cov` it also has `cov`,
        `stderr`, `conf_int` and `summary`.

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
    deadline = deadline_after(max_seconds)
    errors = Errors(cov, groups, rng)
    data = design("A", A)
    m, n = data.shape
    if not m or not n:
        raise ValueError(f"A has shape {data.shape}, but must have a row and a column")
    responses = column("b", b, m, "rows in A")
    counts = sizes_for_each("weights", 1.0 if weights is None else weights, m, "rows in A")
    if not counts.any():
        raise ValueError("weights are all zero, so there is nothing to fit")
    penalties = sizes_for_each("l1", l1, n, "columns in A")
    errors.require_rows(m, "rows in A")
    errors.require_room(n, quantiles.size)
    names = getattr(A, "columns", None)
    compare_labels(A=index_of(A), b=index_of(b), weights=index_of(weights), groups=index_of(groups))
    compare_labels(**{"A.columns": names if hasattr(A, "iloc") else None, "l1": index_of(l1)})
    extra = ExtraRows(penalties, Constraints(bounds, constraints, n))

    problem = LinearFit(data, responses, extra, quantiles.reshape(-1), most_steps, deadline)
    fits = problem.solve(counts)
    result = _result(fits, extra, quantiles)
    name_coefficients(result, names)

    def linearized() -> tuple[Any, Array]:
        matrix = data.matrix()
        return matrix, responses - fits.x @ matrix.T

    def refit(weights: Array) -> Array | None:
        again = problem.solve(weights)
        return None if again.statuses.any() else again.x

    if errors:
        obstacles = [
            _PENALIZED * bool(penalties.any()) or NO_SUCCESS * bool(s) for s in fits.statuses
        ]
        errors.add_to(result, obstacles, linearized, counts, refit)
    return result
