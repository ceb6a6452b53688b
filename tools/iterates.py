"""Print a hash of every point that the solvers evaluate, for runs through each path of the core.

A change that only moves code leaves the output as it was, on the same machine:

    python tools/iterates.py [GROUP ...] > before.txt      # and after the change, compare
"""

import hashlib
import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import NonlinearConstraint

import nonsmooth
from nonsmooth import problems
from nonsmooth._verify.published import TABLE_NAMES, load_table
from nonsmooth._verify.rerun import rerun

# A name, the call, its function and start, and its other arguments.
Run = tuple[str, Callable[..., Any], Callable[..., Any], Any, dict[str, Any]]

SAMPLE = ("crescent", "cb2", "shor", "maxquad", "el-attar")
NAMED = ("limited-memory", "pbun", "pnew", "pvar", "vmc", "centres")


def plain(p: problems.Problem, label: str = "", **more: Any) -> Run:
    arguments = {"jac": True, "bounds": p.bounds, "constraints": p.constraints} | more
    return f"{p.slug}-{p.n} {label}", nonsmooth.minimize, p.fun, p.x0, arguments


def value(fun: Callable[..., Any], digits: int, x: Any) -> float:
    return float(f"{fun(x)[0]:.{digits}g}")


def data(rows: int, n: int) -> tuple[Any, Any]:
    rng = np.random.default_rng(n)
    return rng.normal(size=(rows, n)), rng.normal(size=rows)


def small_problems() -> list[problems.Problem]:
    return [p for p in map(problems.get, problems.slugs()) if p.n <= 50]


def default() -> Iterator[Run]:
    return map(plain, small_problems())


def named() -> Iterator[Run]:
    for method in NAMED:
        for slug in SAMPLE:
            yield plain(problems.get(slug), method, method=method, maxfev=500)


def large() -> Iterator[Run]:
    for slug in "chained-lq", "chained-crescent2":
        for n in 150, 400, 1200:
            yield plain(problems.get(slug, n), maxfev=300)


def differences() -> Iterator[Run]:
    for slug in SAMPLE[:3]:
        p = problems.get(slug)
        for digits in 17, 6:
            fun = partial(value, p.fun, digits)
            yield f"{slug}, {digits} digits", nonsmooth.minimize, fun, p.x0, {}


def constraints() -> Iterator[Run]:
    rows = {"ball": (lambda x: x @ x, lambda x: 2 * x), "l1": (lambda x: abs(x).sum(), np.sign)}
    for slug in SAMPLE[1:4]:
        for name, (fun, jac) in rows.items():
            for label, given in (name, jac), (f"{name} without jac", "2-point"):
                row = NonlinearConstraint(fun, -np.inf, 0.1, jac=given)
                yield plain(problems.get(slug), label, constraints=row)


def pieces() -> Iterator[Run]:
    for p in small_problems():
        if isinstance(p, problems.MinimaxProblem):
            region = {"bounds": p.bounds, "constraints": p.constraints, "absolute": p.absolute}
            yield p.slug, nonsmooth.minimax, p.pieces, p.x0, {"jac": p.jac, **region}
            if p.n <= 3:
                yield f"{p.slug} without jac", nonsmooth.minimax, p.pieces, p.x0, region
                yield f"{p.slug}, L1", nonsmooth.least_absolute, p.pieces, p.x0, {"jac": p.jac}


def sums() -> Iterator[Run]:
    def terms(a: Any, b: Any, bend: float, x: Any) -> Any:
        r = a @ x + bend * np.sin(a @ x) - b
        return abs(r), (np.sign(r) * (1 + bend * np.cos(a @ x)))[:, None] * a

    def solve(fun: Any, x0: Any) -> Any:
        return nonsmooth.minimize(nonsmooth.sum_of(fun), x0, jac=True)

    for rows, n in (8, 3), (60, 10), (300, 40):
        for bend in 0.0, 0.5:
            fun = partial(terms, *data(rows, n), bend)
            yield f"{rows} terms, bend {bend}", solve, fun, np.zeros(n), {}


def traced() -> Iterator[tuple[str, int, bytes]]:
    """Their points are not plain arrays, so the values are hashed."""
    a, b = data(40, 8)
    funs = {
        "group lasso": lambda x: ((a @ x - b) ** 2).sum() + 9 * np.hypot(x[:4], x[4:]).sum(),
        "phase retrieval": lambda x: abs((a @ x) ** 2 - b**2).sum(),
    }
    for name, fun in funs.items():
        result = nonsmooth.minimize(fun, np.ones(8), jac="numpy")
        yield f"{name}: {result.status.name}", result.nfev, result.history.fun.tobytes()


def solved(runs: Callable[[], Iterator[Run]]) -> Iterator[tuple[str, int, bytes]]:
    for name, call, fun, x0, arguments in runs():
        seen: list[bytes] = []

        def recorded(x: Any, fun: Any = fun, seen: list[bytes] = seen) -> Any:
            seen.append(np.asarray(x, float).tobytes())
            return fun(x)

        result = call(recorded, x0, **arguments)
        yield f"{name.strip()}: {result.status.name}", result.nfev, b"".join(seen)


def classic() -> Iterator[tuple[str, int, bytes]]:
    """Of these, the counters and the last bits of each row's value are hashed."""
    for table in map(load_table, TABLE_NAMES):
        outcomes = [rerun(table, row) for row in table.rows]
        yield table.name, sum(outcome.nfv for outcome in outcomes), repr(outcomes).encode()


GROUPS: dict[str, Callable[[], Iterator[tuple[str, int, bytes]]]] = {
    runs.__name__: partial(solved, runs)
    for runs in (default, named, large, differences, constraints, pieces, sums)
} | {"traced": traced, "classic": classic}


def main(wanted: list[str]) -> None:
    if unknown := set(wanted) - set(GROUPS):
        sys.exit(f"no group is named {min(unknown)}; there are {', '.join(GROUPS)}")
    for group in wanted or GROUPS:
        for name, evaluations, points in GROUPS[group]():
            print(f"{hashlib.sha256(points).hexdigest()[:12]} {evaluations:6} {group} {name}")


if __name__ == "__main__":
    main(sys.argv[1:])
