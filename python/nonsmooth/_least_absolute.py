"""`least_absolute`: the sum of the sizes of smooth residuals."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ._core.checks import Array, Function
from ._core.methods import LEAST_ABSOLUTE, Real, merged_options
from ._core.status import Status
from ._inference.errors import NO_SUCCESS, Errors
from ._problem.combination import Summed
from ._problem.regression import compare_labels, index_of
from ._problem.smooth_pieces import SmoothPieces
from ._result.fit import name_coefficients
from ._result.result import Result
from ._run.any_shape import any_shape
from ._run.loop import Loop
from ._run.pieces import solve_pieces


@any_shape
def least_absolute(
    fun: Function,
    x0: Any,
    args: Any = (),
    jac: Any = None,
    *,
    quantile: float | None = None,
    weights: ArrayLike | None = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    callback: Function | None = None,
    maxiter: int | None = None,
    maxfev: int | None = None,
    progress: bool = False,
    executor: Any = None,
    cov: str | None = None,
    groups: Any = None,
    rng: Any = None,
    options: Mapping[str, Any] | None = None,
    **more_options: Any,
) -> Result:
    """Minimize ``sum(weights * abs(fun(x)))`` for smooth residuals: a robust nonlinear fit.

    For residuals that are linear in x, `quantile_regression` is faster.

    Parameters
    ----------
    fun : callable
        ``fun(x, *args)`` returns the vector of residuals.
    x0 : array_like or dict of array_like
        The start.
    args : tuple
        Further arguments of `fun` and `jac`.
    jac : callable, True, str or None
        ``jac(x, *args)`` returns the Jacobian, with a row for each residual. With True, `fun`
        returns both. The name of an autodiff library uses that, and None uses differences.
    quantile : float, optional
        Minimize ``sum(weights * r * (quantile - (r < 0)))`` instead. With r = data - model, the
        model then fits that quantile of the data. The sum for 0.5 is half the default one.
    weights : array_like, optional
        At least 0, one for each residual.
    cov, groups, rng
        For standard errors, as for `quantile_regression`. The bootstrap repeats the run 200 times
        from its end, and `nfev` leaves those calls out.
    bounds, constraints, tol, callback, maxiter, maxfev, progress, executor, options, **more_options
        As for `minimize`.

    Returns
    -------
    Result
        It also has `residuals`, their values at `x`, and `weights`, which combine their gradients
        to a stationary one.

    Examples
    --------
    An outlier does not move the curve.

    >>> import numpy as np
    >>> import nonsmooth
    >>> t = np.arange(6.0)
    >>> y = 3 * np.exp(-0.5 * t) + 10 * (t == 2)
    >>> nonsmooth.least_absolute(lambda p: y - p[0] * np.exp(-p[1] * t), [1, 1]).x.round(6)
    array([3. , 0.5])
    """
    given = merged_options(
        options, more_options, tol=tol, maxiter=maxiter, maxfev=maxfev, executor=executor
    )
    if quantile is not None:
        quantile = Real(0.0, 1.0).checked("quantile", quantile)
    errors = Errors(cov, groups, rng)
    errors.require_room(np.size(x0) if errors else 0)
    compare_labels(weights=index_of(weights), groups=index_of(groups))
    objective = Summed(quantile, 1.0 if weights is None else weights, errors.require_rows)
    loop = Loop(given, callback, progress)
    pieces = SmoothPieces(fun, jac, args, loop.executor, objective)
    result, residuals, jacobian = solve_pieces(
        LEAST_ABSOLUTE, pieces, x0, bounds, constraints, loop
    )
    result.update(residuals=residuals, quantile=quantile)
    vars(result)["_slopes"] = objective.both_slopes()  # for Result.plot
    name_coefficients(result, index_of(x0))

    def linearized() -> tuple[Array, Array]:
        return jacobian, residuals[None]

    def refit(weights: Array) -> Array | None:
        others = SmoothPieces(fun, jac, args, loop.executor, Summed(quantile, weights))
        options = {**loop.options, "target": None, "finite_diff_rel_step": loop.relative_step}
        quiet = Loop(options, None, False)
        quiet.deadline = loop.deadline
        again = solve_pieces(LEAST_ABSOLUTE, others, result.x, bounds, constraints, quiet)[0]
        return again.x[None] if again.success else None

    if errors:
        obstacle = NO_SUCCESS * (result.status != Status.SUCCESS)
        errors.add_to(result, [obstacle], linearized, objective.weights, refit)
    return loop.present(result)
