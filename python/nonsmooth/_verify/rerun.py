"""Running a published row with its own settings."""

import importlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

import nonsmooth
from nonsmooth import problems
from nonsmooth.problems._problem import Array, LinearConstraint

from .published import Row, Table

# Kiwiel's counts depend on a line search that his paper does not state in full.
CENTRES_ALLOWANCE = 2.5


@dataclass(frozen=True)
class Outcome:
    """This library's results for a row."""

    nit: int
    nfv: int
    f: float
    nfg: int | None = None
    iterm: int | None = None


class _OnePiece:
    """FUN or DER, from a function for all pieces; PMIN asks for them in order at each point."""

    def __init__(self, all_pieces: Callable[[Array], Array]) -> None:
        self._all_pieces = all_pieces
        self._latest = np.empty(0)

    def __call__(self, ka: int, x: Array) -> Any:
        if ka == 1:
            self._latest = self._all_pieces(x)
        return self._latest[ka - 1]


def _coded(lb: Array, ub: Array) -> tuple[NDArray[np.intc], Array, Array]:
    """Limits as the classic routines take them: a code for each, and zeros for the missing."""
    below, above = np.isfinite(lb), np.isfinite(ub)
    codes = np.where(lb == ub, 5, below + 2 * above).astype(np.intc)
    return codes, np.where(below, lb, 0.0), np.where(above, ub, 0.0)


def _constraint_arguments(problem: problems.Problem) -> list[Any]:
    """IX, XL, XU, IC, CL, CU and CG."""
    free, bounds = np.full(problem.n, np.inf), problem.bounds
    simple = _coded(-free, free) if bounds is None else _coded(bounds.lb, bounds.ub)
    none = LinearConstraint(np.empty((0, problem.n)), np.empty(0), np.empty(0))
    linear = next((c for c in problem.constraints if isinstance(c, LinearConstraint)), none)
    return [*simple, *_coded(linear.lb, linear.ub), linear.A]


def classic_arguments(table: Table, row: Row) -> tuple[list[Any], dict[str, Any]]:
    """The positional and keyword arguments of the table's classic routine for one row."""
    problem = problems.get(row.problem, row.n, published=True)
    arguments: list[Any] = [problem.fun, problem.x0]
    keywords = dict(row.options)
    if table.routine.startswith("pnew"):
        keywords["hes"] = problem.hess
    if table.routine.startswith("pmin") and isinstance(problem, problems.MinimaxProblem):
        count = problem.pieces(problem.x0).size
        arguments = [_OnePiece(problem.pieces), _OnePiece(problem.jac), count, problem.x0]
        keywords["iext"] = 0 if problem.absolute else -1
    if table.routine.endswith("l"):
        arguments += _constraint_arguments(problem)
    if row.ipar:
        arguments += [row.ipar, row.rpar]
    return arguments, keywords


def run_classic(table: Table, row: Row) -> Any:
    """The result of the table's classic routine for one row."""
    suffix = "" if table.edition == "report" else f".{table.edition}"
    routine = getattr(importlib.import_module(f"nonsmooth.classic{suffix}"), table.routine)
    arguments, keywords = classic_arguments(table, row)
    return routine(*arguments, **keywords)


def _run_centres(row: Row) -> Outcome:
    """Run until the published value is reached, or the allowance is spent."""
    problem = problems.get(row.problem, row.n, published=True)
    values = []

    def recorded(x: Array) -> tuple[float, Array]:
        f, g = problem.fun(x)
        values.append(f)
        return f, g

    def stop_at_published_value(_: Array) -> None:
        if min(values) <= row.f:
            raise StopIteration

    result = nonsmooth.minimize(
        recorded,
        problem.x0,
        method="centres",
        jac=True,
        bounds=problem.bounds,
        constraints=problem.constraints,
        callback=stop_at_published_value,
        maxfev=int(CENTRES_ALLOWANCE * row.nfv),
        options=row.options,
    )
    count = next((count for count, f in enumerate(values, 1) if f <= row.f), len(values))
    return Outcome(result.nit, count, min(values[:count]))


def rerun(table: Table, row: Row) -> Outcome:
    """This library's results for one row of a table."""
    if table.routine == "centres":
        return _run_centres(row)
    result = run_classic(table, row)
    stat = result.stat
    return Outcome(stat.nit, stat.nfv, result.f, stat.nfg, result.iterm)
