"""constraints: CUTEst's Hock-Schittkowski and minimax problems, beside SciPy's solvers."""

import warnings
from importlib.util import find_spec
from typing import Any, NamedTuple

import cutest
import numpy as np
import scipy.optimize
from families import Array
from scoring import WRONG
from timing import figure

import nonsmooth

SOLVERS = {True: ("nonsmooth", "SLSQP", "trust-constr"), False: ("nonsmooth", "SLSQP", "COBYQA")}
NEAR = 1e-5  # to the lowest value, relative to it or to 1
FEASIBLE, STRICTLY_FEASIBLE = 1e-6, 1e-8  # for a solution, and for the lowest value
ITERATIONS, CALLS_PER_VARIABLE = 1000, 500


class Outcome(NamedTuple):
    x: Array
    f: float
    violation: float
    said: bool
    calls: int
    points: int


def _run(problem: Any, solver: str, with_derivatives: bool, x0: Array) -> Outcome:
    counted = cutest.Counted(problem)
    arguments = counted.arguments(with_derivatives)
    calls = ITERATIONS if with_derivatives else CALLS_PER_VARIABLE * x0.size
    try:
        if solver == "nonsmooth":
            result = nonsmooth.minimize(counted.fun, x0, maxfev=calls, **arguments)
        else:
            options = {"maxfev": calls} if solver == "COBYQA" else {"maxiter": ITERATIONS}
            tol = 1e-8 if solver == "SLSQP" else None  # its default is too loose for NEAR
            result = scipy.optimize.minimize(
                counted.fun, x0, method=solver, tol=tol, options=options, **arguments
            )
    except (ValueError, np.linalg.LinAlgError):
        return Outcome(x0, np.inf, np.inf, False, counted.calls, len(counted.points))
    counts = counted.calls, len(counted.points)
    return Outcome(result.x, result.fun, problem.maxcv(result.x), bool(result.success), *counts)


def _is_false(problem: Any, outcome: Outcome) -> bool:
    """A success that is infeasible, or from which SLSQP goes on: no other local minimum."""
    if outcome.violation > 100 * FEASIBLE:
        return True
    again = _run(problem, "SLSQP", True, outcome.x)
    return again.violation <= FEASIBLE and again.f < outcome.f - WRONG * max(abs(outcome.f), 1)


def _score(name: str) -> dict[tuple[bool, str], tuple[bool, bool, int, int]]:
    """For each run: solved and said so, a false success, calls of f, and points."""
    problem = cutest.load(name)
    runs = {
        (derivatives, solver): _run(problem, solver, derivatives, problem.x0)
        for derivatives, solvers in SOLVERS.items()
        for solver in solvers
    }
    lowest = min((o.f for o in runs.values() if o.violation <= STRICTLY_FEASIBLE), default=np.inf)
    scores = {}
    for key, o in runs.items():
        solved = o.violation <= FEASIBLE and o.f <= lowest + NEAR * max(abs(lowest), 1)
        is_false = o.said and not solved and _is_false(problem, o)
        scores[key] = solved and o.said, is_false, o.calls, o.points
    return scores


def main() -> None:
    if find_spec("optiprofiler") is None:
        print("Left out: its problems come with the package optiprofiler, which is not installed.")
        return
    names = cutest.names()
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        scores = [_score(name) for name in names]
    for derivatives, solvers in SOLVERS.items():
        print("With derivatives:" if derivatives else "Without any derivative:")
        for solver in solvers:
            table = np.array([score[derivatives, solver] for score in scores])
            figure(f"{solver}: solved and said so, of {len(names)}", table[:, 0].sum())
            figure(f"{solver}: false successes", table[:, 1].sum())
            figure(f"{solver}: median calls of f", np.median(table[:, 2]))
            figure(f"{solver}: median points, with the constraints'", np.median(table[:, 3]))
            if solver == "nonsmooth":
                print("  not solved:", *np.array(names)[table[:, 0] == 0])
