"""The share of problems solved against evaluations, beside SciPy's methods.

It draws docs/images/evaluations.png.
"""

import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np
import scipy.optimize
from families import Array, Instance, instances
from matplotlib.figure import Figure
from scoring import SEED, SOLVED, WRONG, gap
from timing import figure

import nonsmooth
from nonsmooth import problems

BUDGET = 5000
PICTURE = Path(__file__).parents[2] / "docs" / "images" / "evaluations.png"
OURS = "nonsmooth.minimize"
WITH_GRADIENTS = ("BFGS", "L-BFGS-B", "SLSQP", "CG")
WITHOUT = ("Nelder-Mead", "Powell")


class _Spent(Exception):
    pass


def _run(method: str, case: Instance) -> tuple[Array, bool]:
    """The values in the order of their evaluation, and whether the method claims success."""
    values: list[float] = []

    def fun(x: Array) -> tuple[float, Array]:
        if len(values) == BUDGET:
            raise _Spent
        f, g = case.fun(x)
        values.append(f if np.isfinite(f) else np.inf)
        return f, g

    solve: Callable[..., nonsmooth.Result] = scipy.optimize.minimize
    success = False
    with suppress(_Spent), warnings.catch_warnings(action="ignore"):
        if method == OURS:
            success = nonsmooth.minimize(fun, case.x0, jac=True).success
        elif method in WITHOUT:
            success = solve(lambda x: fun(x)[0], case.x0, method=method).success
        else:
            success = solve(fun, case.x0, jac=True, method=method).success
    return np.array(values), success


def _cases() -> list[tuple[Instance, float]]:
    """The unconstrained ones, which every method takes, with their minima where those are known."""
    classic = map(problems.get, problems.slugs("nonsmooth"))
    free = [case for case in instances(SEED).values() if not (case.bounds or case.rows)]
    known = [(Instance(p.fun, p.x0), p.best) for p in classic if p.best is not None]
    return known + [(case, np.inf) for case in free]


def _draw(needed: dict[str, list[float]]) -> None:
    picture = Figure(figsize=(7, 4), layout="constrained")
    ax, budgets = picture.subplots(), np.geomspace(5, BUDGET, 400)
    for method, counts in needed.items():
        shares = 100 * (np.array(counts) <= budgets[:, None]).mean(1)
        style = {"color": "black", "linewidth": 2.5} if method == OURS else {}
        ax.plot(budgets, shares, drawstyle="steps-post", label=method, **style)
    ax.set(xscale="log", xlim=(5, BUDGET), ylim=(0, 102), xlabel="evaluations")
    ax.set(ylabel=f"% of {len(needed[OURS])} problems solved to a gap of 1e-6")
    ax.set_title("nonsmooth and SciPy's methods, all at their defaults")
    ax.grid(alpha=0.3)
    ax.legend(loc="center right", bbox_to_anchor=(1, 0.6))
    picture.savefig(PICTURE, dpi=110)


def _classic_totals(starts: int = 21) -> list[int]:
    """Evaluations on the classic problems together, from starts that differ in the last bit."""
    classic = [problems.get(slug) for slug in problems.slugs("nonsmooth")]
    rng = np.random.default_rng(0)

    def evaluations(p: problems.Problem) -> int:
        x0 = p.x0 + np.spacing(p.x0) * rng.integers(-1, 2, p.n)
        return nonsmooth.minimize(p.fun, x0, jac=True).nfev

    return [sum(map(evaluations, classic)) for _ in range(starts)]


def main() -> None:
    methods = (OURS, *WITH_GRADIENTS, *WITHOUT)
    needed: dict[str, list[float]] = {method: [] for method in methods}
    false = dict.fromkeys(methods, 0)
    for case, best in _cases():
        runs = {method: _run(method, case) for method in methods}
        if best == np.inf:  # the lowest value that any run finds, a far more accurate one included
            best = nonsmooth.minimize(case.fun, case.x0, jac=True, tol=1e-12).fun
            best = min(best, *(values.min() for values, _ in runs.values()))
        for method, (values, success) in runs.items():
            gaps = np.array([gap(f, best) for f in values])
            needed[method].append(np.argmax(gaps <= SOLVED) + 1 if gaps.min() <= SOLVED else np.inf)
            false[method] += bool(success and gaps.min() > WRONG)
    for method, counts in needed.items():
        figure(f"{method}: solved of {len(counts)}", np.isfinite(counts).sum())
        figure(f"{method}: false successes", false[method])
    totals = _classic_totals()
    label = f"{OURS}: evaluations on the 25 classic problems"
    figure(f"{label}, median", float(np.median(totals)), "at most 2500")
    figure(f"{label}, least", min(totals))
    figure(f"{label}, most", max(totals))
    _draw(needed)
