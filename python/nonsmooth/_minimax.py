"""`minimax`: the largest of smooth pieces."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ._core.checks import Array, Function, point
from ._core.methods import METRIC_BUNDLE, MINIMAX, Switch, merged_options
from ._core.status import Status
from ._problem.constraints import Constraints
from ._problem.differences import OutOfBudget
from ._problem.functions import Pieces
from ._result.result import Result
from ._run.run import Run
from ._run.watch import Watch


def _answer_with_a_cut(run: Run, pieces: Pieces, absolute: bool) -> tuple[Array, Array]:
    """For the bundle method, the pieces are one function. Its payload marks the largest."""
    values = pieces.values(run.x)
    top = int(np.argmax(abs(values) if absolute else values))  # a NaN, if there is one
    marks = np.zeros(values.size)
    marks[top] = -1 if absolute and values[top] < 0 else 1
    run.state["f"] = marks[top] * values[top]
    run.state["g"] = marks[top] * pieces.jacobian(run.x, run.state)[top]
    run.state["evaluations"] = pieces.calls - 1
    return values, run.payloads.flattened(marks)


def _solve_by_bundle(run: Run, pieces: Pieces, absolute: bool, watch: Watch, best: Array) -> None:
    state = run.state
    while run.request:
        values, marks = _answer_with_a_cut(run, pieces, absolute)
        run.advance()
        run.payloads.follow(state, marks)
        run.payloads.merge(state)
        run.empty_journal()
        if state["best_source"] == state["evaluations"]:
            best[:] = values
        watch.look()


def _solve_by_qp(run: Run, watch: Watch) -> None:
    while run.request:
        run.advance()
        run.empty_journal()
        watch.look()


def minimax(
    fun: Function,
    x0: ArrayLike,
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

    ``fun(x, *args)`` returns the vector of pieces, and ``jac(x, *args)`` their Jacobian, with a row
    for each. With ``jac=True``, `fun` returns both. The other arguments are those of `minimize`.

    The result also has `pieces`, their values at `x`, and `weights`, which combine their gradients
    to a stationary one. With `absolute`, a weight has the sign of its piece.
    """
    given = merged_options(options, more_options, tol=tol, maxiter=maxiter, maxfev=maxfev)
    absolute = bool(Switch().checked("absolute", absolute))
    pieces, start = Pieces(fun, jac, args, executor=executor), point("x0", x0)
    region = Constraints(bounds, constraints, start.size, pieces.library)
    region.confine(pieces)
    # Nonlinear constraints may have kinks, for which the quadratic model has no place.
    if region.nonlinear:
        run = Run(start, METRIC_BUNDLE, None, region, given)
    else:
        run = Run(start, MINIMAX, None, region, given, pieces=pieces)
    state = run.state
    state["absolute"] = absolute
    run.begin()
    best = np.full(pieces.values(run.x).size, np.nan)
    if not best.size:
        raise ValueError("fun returned no pieces")
    pieces.most_calls = int(state["max_evaluations"])

    with Watch(run, callback, progress) as watch:
        try:
            if region.nonlinear:
                _solve_by_bundle(run, pieces, absolute, watch, best)
            else:
                _solve_by_qp(run, watch)
        except OutOfBudget:
            state["evaluations"] = pieces.calls
            run.halt(Status.BUDGET_SPENT)

    result = run.result()
    if not state["best_source"]:  # the run ended before it had a Jacobian
        best = pieces.values(result.x)
        result.update(fun=float((abs(best) if absolute else best).max()), nfev=pieces.calls)
    elif not region.nonlinear:
        best = state["best_pieces"].copy()
    weights = result.primal if region.nonlinear else state["piece_weights"].copy()
    weights = np.zeros(best.size) if weights is None else weights
    result.update(pieces=best, weights=weights, absolute=absolute, primal=None)
    return result
