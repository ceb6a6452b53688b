"""`minimize`: any function with kinks."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ._core.checks import Array, Function, function, point
from ._core.methods import COMPOSITE, TERM_BUNDLE, Method, choose, merged_options
from ._core.status import Status
from ._core.warn import warn
from ._derivatives.autodiff import NAN_AT_KINK
from ._problem.compiled import Compiled, as_compiled
from ._problem.constraints import Constraints
from ._problem.functions import as_tuple
from ._problem.objective import Objective
from ._problem.sums import Sum
from ._result.result import Result
from ._run.any_shape import any_shape
from ._run.choice import is_automatic, new_run, suits_terms, warn_of_idle_arguments
from ._run.loop import Loop
from ._run.run import Run
from ._run.same_problem import value_of
from ._run.steps import solve, solve_compiled
from ._run.term_run import TermRun
from ._run.watch import Watch


def _hessian(hess: Any, hessp: Any, args: tuple[Any, ...]) -> Function | None:
    # A string asks SciPy for differences, and a strategy such as BFGS() for its updates.
    if not (hess is None or isinstance(hess, str) or hasattr(hess, "get_matrix")):
        function("hess", hess)
        return lambda x: hess(x, *args)
    if hessp is None:
        return None
    function("hessp", hessp)
    return lambda x: [hessp(x.copy(), column, *args) for column in np.eye(x.size)]


def _has_terms(objective: Objective) -> bool:
    return isinstance(objective.fun, Sum) and objective.jac is True


def _new_run(
    objective: Objective,
    start: Array,
    method: Method | None,
    region: Constraints,
    options: Mapping[str, Any],
    hessian: Function | None,
) -> Run:
    if method is None and _has_terms(objective) and suits_terms(region, options):
        method = TERM_BUNDLE
    run = new_run(start, method, region, options, hessian)
    warn_of_idle_arguments(run)
    if objective.by_differences and "max_evaluations" not in run.settings:
        run.state["max_evaluations"] *= min(1 + start.size // 2, 25)
    return run


def _steps(objective: Objective, run: Run, watch: Watch) -> None:
    fun = objective.fun
    if isinstance(fun, Compiled):
        solve_compiled(run, fun, watch)
    elif isinstance(fun, Sum) and _has_terms(objective) and isinstance(run, TermRun):
        solve(run, lambda x: (fun.terms(x, objective.args, run.needs_the_rest), None), watch)
    else:
        solve(run, objective.oracle(run.state), watch)


def _offer_lowest(result: Result, lowest: tuple[float, Array] | None, run: Run) -> None:
    """A budget that ends within the differences may leave the best point among them."""
    if lowest and not (run.constraints.all or result.success or result.fun <= lowest[0]):
        result.fun, result.x = lowest


@any_shape
def minimize(
    fun: Any,
    x0: ArrayLike | Mapping[Any, Any],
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
    x0 : array_like or dict of array_like
        The start. It need not be feasible. If it is a matrix or a dict, so are x, g and the bounds.
    method : str, optional
        "metric-bundle", "limited-memory", "pbun", "pnew", "pvar", "vmc" or "centres". By default
        one of the first two is chosen, by the size. With ``jac="numpy"``, "composite" goes first.
    jac : "numpy", True, callable, "autograd", "jax" or "torch", optional
        Where the subgradient comes from. "numpy" reads it, and the kinks, from plain NumPy code.
        By default, finite differences.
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
    target : float
        End with TARGET_REACHED as soon as f is at or below it at a feasible point.
    gap : float
        f is convex: end with success as soon as ``fun - lower_bound <= gap * abs(fun)``.
    max_seconds : float
        End with BUDGET_SPENT after this wall time. A call of `fun` is not cut short.
    checkpoint : path
        Save the run there every `checkpoint_seconds` (60), at its end, and if `fun` raises.
    resume : bool
        Go on from the checkpoint if it exists. Without this, an existing file is an error.
    warm_start : Result
        An earlier run on a similar problem, whose metric is taken over.
    reuse_cuts : True or callable
        With `warm_start`, for a convex f: keep its cuts. True says that f is unchanged.
        ``reuse_cuts(term, payload, x)`` gives the value at x and the slope of that payload's cut in
        the new problem, or None to drop it. `x0` may then have more variables, at its end.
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
    loop = Loop(given, callback, progress)
    if isinstance(fun, Sum):
        fun = fun.for_one_run()
    compiled = as_compiled(fun)
    if compiled and (as_tuple(args) or jac not in (None, True)):
        raise ValueError("a compiled fun writes g itself, and takes neither jac nor args")
    objective = Objective(compiled or fun, bool(compiled) or jac, args, executor=loop.executor)
    start = point("x0", x0)
    region = Constraints(bounds, constraints, start.size, objective.library)
    region.confine(objective)
    objective.use_relative_step(loop.relative_step, start.size)
    hessian = _hessian(hess, hessp, objective.args)

    if objective.traced and (is_automatic(method) or str(method).lower() == COMPOSITE.name):
        from ._composite.solve import solve_traced

        if hessian:
            warn('the Hessian has no effect: with jac="numpy" it is read from the code')
        return loop.present(solve_traced(objective, start, region, loop, not is_automatic(method)))
    named = None if is_automatic(method) else choose(method, region.n, region.kinds)
    run = loop.resumed(start, region, partial(value_of, objective), named, hessian)
    run = run or loop.begun(_new_run(objective, start, named, region, loop.options, hessian))
    result = loop.result_of(run, objective, partial(_steps, objective))
    if result.status == Status.BUDGET_SPENT:
        _offer_lowest(result, objective.lowest, run)
    if result.status == Status.NOT_FINITE and objective.nan_at_kink:
        result.message += NAN_AT_KINK
    return loop.present(result)
