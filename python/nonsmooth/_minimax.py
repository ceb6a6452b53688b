"""`minimax`: the largest of smooth pieces."""

from collections.abc import Mapping
from typing import Any

from ._core.checks import Function
from ._core.methods import MINIMAX, Switch, merged_options
from ._problem.combination import Largest
from ._problem.smooth_pieces import SmoothPieces
from ._result.result import Result
from ._run.any_shape import any_shape
from ._run.loop import Loop
from ._run.pieces import solve_pieces


@any_shape
def minimax(
    fun: Function,
    x0: Any,
    args: Any = (),
    jac: Any = None,
    *,
    absolute: bool = False,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    callback: Function | None = None,
    maxiter: int | None = None,
    maxfev: int | None = None,
    progress: bool = False,
    executor: Any = None,
    options: Mapping[str, Any] | None = None,
    **more_options: Any,
) -> Result:
    """Minimize the largest of smooth pieces, or with `absolute` the largest of their sizes.

    Parameters
    ----------
    fun : callable
        ``fun(x, *args)`` returns the vector of pieces.
    x0 : array_like or dict of array_like
        The start.
    args : tuple
        Further arguments of `fun` and `jac`.
    jac : callable, True, str or None
        ``jac(x, *args)`` returns the Jacobian, with a row for each piece. With True, `fun` returns
        both. The name of an autodiff library uses that, and None uses differences.
    absolute : bool
        Minimize the largest absolute value.
    bounds, constraints, tol, callback, maxiter, maxfev, progress, executor, options, **more_options
        As for `minimize`, with its options for long runs.

    Returns
    -------
    Result
        It also has `pieces`, their values at `x`, and `weights`, which combine their gradients to a
        stationary one. With `absolute`, a weight has the sign of its piece.

    Examples
    --------
    The centre of the smallest circle around three points:

    >>> import numpy as np
    >>> import nonsmooth
    >>> points = np.array([[0, 0], [4, 0], [1, 3]])
    >>> nonsmooth.minimax(lambda x: ((x - points) ** 2).sum(axis=1), [0, 0]).x.round(6)
    array([2., 1.])
    """
    given = merged_options(
        options, more_options, tol=tol, maxiter=maxiter, maxfev=maxfev, executor=executor
    )
    objective = Largest(bool(Switch().checked("absolute", absolute)))
    loop = Loop(given, callback, progress)
    pieces = SmoothPieces(fun, jac, args, loop.executor, objective)
    result, values, _ = solve_pieces(MINIMAX, pieces, x0, bounds, constraints, loop)
    result.update(pieces=values, absolute=objective.absolute)
    return loop.present(result)
