"""`minimize`: a loop on the `Solver`."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ._core.checks import Array, Function, function, point
from ._core.methods import LOOP_OPTIONS, TERM_BUNDLE, Real, choose, merged_options
from ._core.status import Status
from ._derivatives.autodiff import NAN_AT_KINK
from ._derivatives.differences import OutOfBudget
from ._problem.compiled import as_compiled
from ._problem.constraints import Constraints
from ._problem.functions import as_tuple
from ._problem.objective import Objective
from ._problem.sums import Sum
from ._result.result import Result
from ._run.choice import is_automatic, suits_terms
from ._run.loop import solve, solve_compiled
from ._run.run import Run
from ._run.same_problem import require_same_problem
from ._run.term_run import TermRun
from ._run.watch import Watch
from ._solver import Solver


def _hessian(hess: Any, hessp: Any, args: tuple[Any, ...]) -> Function | None:
    # A string asks SciPy for differences, and a strategy such as BFGS() for its updates.
    if not (hess is None or isinstance(hess, str) or hasattr(hess, "get_matrix")):
        function("hess", hess)
        return lambda x: hess(x, *args)
    if hessp is None:
        return None
    function("hessp", hessp)
    return lambda x: [hessp(x.copy(), column, *args) for column in np.eye(x.size)]


def _resumed(
    path: Any, method: Any, hess: Any, region: Constraints, options: Mapping[str, Any]
) -> Solver:
    solver = Solver._from_file(path, hess, region, options)
    if (
        method not in (None, "auto")
        and choose(method, region.n, region.kinds) != solver._run.method
    ):
        raise ValueError(f"{path} is a run of {solver._run.method.name!r}, not of {method!r}")
    return solver


def _allow_for_differences(run: Run) -> None:
    state = run.state
    if "max_evaluations" not in run.settings:
        state["max_evaluations"] *= min(1 + run.x.size // 2, 25)


def _offer_lowest(result: Result, lowest: tuple[float, Array] | None, run: Run) -> None:
    """A budget that ends within the differences may leave the best point among them."""
    if lowest and not (run.constraints.all or result.success or result.fun <= lowest[0]):
        result.fun, result.x = lowest


def minimize(
    fun: Any,
    x0: ArrayLike,
    args: Any = (),
    method: str | None = None,
    jac: Any = None,
    hess: Any = None,
    *,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    callback: Function | None = None,
    maxiter: int | None = None,
    maxfev: int | None = None,
    progress: bool = False,
    options: Mapping[str, Any] | None = None,
    hessp: Any = None,
    **more_options: Any,
) -> Result:
    """Minimize a function with kinks. The arguments mean what they do in SciPy's `minimize`.

    Parameters
    ----------
    fun : callable
        ``fun(x, *args)`` returns f; with ``jac=True`` it returns ``(f, g)`` for any subgradient g,
        or ``(f, g, payload)``. It may also be a C function.
    x0 : array_like
        The start. It need not be feasible.
    method : str, optional
        "metric-bundle", "limited-memory", "pbun", "pnew", "pvar", "vmc" or "centres". By default
        one of the first two is chosen, by the size.
    jac : True, callable, "autograd", "jax" or "torch", optional
        Where the subgradient comes from. By default, finite differences.
    hess, hessp : callable, optional
        The Hessian of the active piece, or its product with a vector. Only "pnew" uses them.
    bounds : Bounds or sequence of pairs, optional
        They hold at every point at which `fun` is called.
    constraints : LinearConstraint, NonlinearConstraint, dict, or a list of these
    tol : float, optional
        The relative accuracy in f.
    callback : callable, optional
        ``callback(x)`` or ``callback(intermediate_result)``, after each iteration. It may raise
        StopIteration.
    maxiter, maxfev : int, optional
        The most iterations, and the most calls of `fun`.
    progress : bool
        Show a progress bar.
    options : dict, optional
        The method's options and those below. They may also be given as keywords.

    Other Parameters
    ----------------
    checkpoint : path
        Save the run there every `checkpoint_seconds` (60), at its end, and if `fun` raises.
    resume : bool
        Go on from the checkpoint if it exists. Without this, an existing file is an error.
    warm_start : Result
        An earlier run on a similar problem, whose metric is taken over.
    reuse_cuts : bool
        With `warm_start`: f is the same as before, and only the constraints have changed.
    atol : float
        An absolute accuracy in f that is enough.
    noise : float
        The largest error in the values of f. By default it is estimated; 0 says exact.
    finite_diff_rel_step : float or array_like
        The steps of finite differences, over x. By default they follow the noise.
    executor : Executor or Dask client
        Evaluates the points of finite differences side by side.
    disp : bool
        Print the result.

    Examples
    --------
    >>> import numpy as np
    >>> import nonsmooth
    >>> def fun(x):
    ...     return 1 + abs(x - [1, 2]).sum(), np.sign(x - [1, 2])
    >>> result = nonsmooth.minimize(fun, [0, 0], jac=True, bounds=[(None, 1.5)] * 2)
    >>> result.success, result.x.round(5)
    (True, array([1. , 1.5]))
    """
    given = merged_options(options, more_options, tol=tol, maxiter=maxiter, maxfev=maxfev)
    own: dict[str, Any] = {name: given.pop(name, usual) for name, usual in LOOP_OPTIONS.items()}
    compiled = as_compiled(fun)
    if compiled and (as_tuple(args) or jac not in (None, True)):
        raise ValueError("a compiled fun writes g itself, and takes neither jac nor args")
    objective = Objective(compiled or fun, bool(compiled) or jac, args, executor=own["executor"])
    start = point("x0", x0)
    region = Constraints(bounds, constraints, start.size, objective.library)
    region.confine(objective)
    objective.use_relative_step(own["finite_diff_rel_step"], start.size)
    has_terms = isinstance(fun, Sum) and objective.jac is True
    hessian = _hessian(hess, hessp, objective.args)

    path, period = own["checkpoint"], own["checkpoint_seconds"]
    if path is None and own["resume"]:
        raise ValueError("resume=True needs a checkpoint")
    if path is not None:
        path = Path(path).absolute()  # `fun` may change the working directory
    if path is not None and path.exists():
        if not own["resume"]:
            raise FileExistsError(f"{path} exists; pass resume=True to go on from it, or delete it")
        solver = _resumed(path, method, hessian, region, given)
        require_same_problem(solver._run, objective, start)
    else:
        warm = {name: own[name] for name in ("warm_start", "reuse_cuts")}
        if has_terms and is_automatic(method) and suits_terms(region, given):
            method = TERM_BUNDLE.name
        solver = Solver(start, method, hess=hessian, constraints=region, options=given, **warm)
        if objective.by_differences:
            _allow_for_differences(solver._run)

    run, save = solver._run, None
    if path is not None:
        save, period = (
            partial(solver.save, path),
            Real(ends="[]").checked("checkpoint_seconds", period),
        )
    with Watch(run, callback, progress, save, period) as watch:
        try:
            if compiled:
                solve_compiled(run, compiled, watch, each_step=callback is not None)
            elif has_terms and isinstance(run, TermRun):
                solve(run, lambda x: (fun.terms(x, objective.args), None), watch)
            else:
                solve(run, objective.oracle(run.state), watch)
        except OutOfBudget:
            run.state["evaluations"] = objective.calls
            run.halt(Status.BUDGET_SPENT)

    run.state.is_spent = True
    result = solver.result
    if result.status == Status.BUDGET_SPENT:
        _offer_lowest(result, objective.lowest, run)
    if result.status == Status.NOT_FINITE and objective.nan_at_kink:
        result.message += NAN_AT_KINK
    if own["disp"]:
        print(result)
    return result
