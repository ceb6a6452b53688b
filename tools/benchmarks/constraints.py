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


def _gain_from(problem: Any, outcome: Outcome) -> float:
    """By how much SLSQP lowers f from a success, relative to f or to 1."""
    if outcome.violation > 100 * FEASIBLE:
        return np.inf
    again = _run(problem, "SLSQP", True, outcome.x)
    return (outcome.f - again.f) / max(abs(outcome.f), 1) if again.violation <= FEASIBLE else 0.0


def _score(name: str) -> dict[tuple[bool, str], tuple[bool, bool, bool, int, int]]:
    """For each run: success at the lowest value, a higher KKT point or neither; the counts."""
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
        gain = _gain_from(problem, o) if o.said and not solved else np.nan
        is_local = gain <= NEAR and o.violation <= FEASIBLE
        scores[key] = solved and o.said, is_local, gain > WRONG, o.calls, o.points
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
            figure(f"{solver}: successes at a higher local solution", table[:, 1].sum())
            figure(f"{solver}: false successes", table[:, 2].sum())
            figure(f"{solver}: median calls of f", np.median(table[:, 3]))
            figure(f"{solver}: median points, with the constraints'", np.median(table[:, 4]))
            if solver == "nonsmooth":
                print("  not solved:", *np.array(names)[table[:, 0] == 0])
