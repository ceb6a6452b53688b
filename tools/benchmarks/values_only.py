"""Without a subgradient, beside Nelder-Mead, Powell, COBYQA and CMA-ES (`pip install cma`).

It draws docs/images/data-profiles.png.
"""

import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

import more_wild
import numpy as np
import scipy.optimize
from families import Array, Instance
from matplotlib.figure import Figure
from scoring import SEED, SOLVED, WRONG, gap, geometric_mean
from timing import figure
from variants import Solved, convex_bases, spoilers

import nonsmooth
from nonsmooth import problems

Value = Callable[[Array], float]
OURS, CMA = "nonsmooth.minimize", "CMA-ES"
METHODS = (OURS, "Nelder-Mead", "Powell", "COBYQA", *([CMA] if find_spec("cma") else []))
QUICK = [method for method in METHODS if method != "COBYQA"]  # it takes minutes for a long run
PICTURE = Path(__file__).parents[2] / "docs" / "images" / "data-profiles.png"
BUDGET = 20_000
GRADIENTS = 100  # the budget of a data profile, in units of n + 1 evaluations
# The noise in each of its panels, and the share of the best fall that may be left.
PROFILES = {"exact": (0.0, 1e-5), "relative noise of 1e-3": (1e-3, 1e-2)}


class _Spent(Exception):
    pass


@dataclass(frozen=True)
class _Outcome:
    values: Array  # the true ones, in the order of their evaluation
    final: float  # at the point returned, or the one that seemed best when the budget ended
    success: bool


def _solve(method: str, fun: Value, x0: Array) -> tuple[Array, bool]:
    """At the method's defaults, with only its limit on the work lifted."""
    if method == CMA:
        import cma

        step = 0.3 * max(1.0, abs(x0).max())
        search = cma.CMAEvolutionStrategy(x0, step, {"seed": 1, "verbose": -9}).optimize(fun)
        return search.result.xbest, bool({"tolfun", "tolfunhist", "tolx"} & set(search.stop()))
    options = {"maxfev": 10 * BUDGET, "maxiter": 10 * BUDGET}
    if method == OURS:
        result = nonsmooth.minimize(fun, x0, options=options)
    else:
        result = scipy.optimize.minimize(fun, x0, method=method, options=options)
    return result.x, result.success


def _run(
    method: str, value: Value, x0: Array, budget: int, spoil: Callable[[float], float] = float
) -> _Outcome:
    true: list[float] = []
    seen: list[float] = []

    def fun(x: Array) -> float:
        if len(true) == budget:
            raise _Spent
        true.append(f if np.isfinite(f := value(np.asarray(x))) else np.inf)
        seen.append(spoil(true[-1]))
        return seen[-1]

    with suppress(_Spent):
        x, success = _solve(method, fun, x0)
        return _Outcome(np.array(true), value(x), success)
    return _Outcome(np.array(true), true[np.argmin(seen)], False)


def _first(is_solved: Array) -> float:
    return is_solved.argmax() + 1.0 if is_solved.any() else np.inf


def _value_of(fun: Callable[[Array], tuple[float, Array]]) -> Value:
    return lambda x: fun(x)[0]


def _exact(name: str, cases: list[Solved], methods: Sequence[str]) -> None:
    for method in methods:
        runs = [_run(method, _value_of(each.case.fun), each.case.x0, BUDGET) for each in cases]
        gaps = np.array([gap(run.final, each.best) for run, each in zip(runs, cases, strict=True)])
        claimed = gaps[[run.success for run in runs]]
        figure(f"{name}, {method}: solved of {len(cases)}", (gaps <= SOLVED).sum())
        figure(f"{name}, {method}: solved and said so", (claimed <= SOLVED).sum())
        figure(f"{name}, {method}: false successes", (claimed > WRONG).sum())


def _exact_sets() -> None:
    classic = map(problems.get, problems.slugs("nonsmooth"))
    _exact("classic", [Solved(Instance(p.fun, p.x0), p.best) for p in classic], METHODS)
    _exact("families", list(convex_bases(SEED, 40).values()), QUICK)


def _spoiled(bases: list[Solved]) -> None:
    needed = {}
    for method in QUICK:
        solved, false, counts = 0, 0, []
        for spoil, accuracy in spoilers(np.random.default_rng(SEED)).values():
            for base in bases:
                run = _run(method, _value_of(base.case.fun), base.case.x0, BUDGET, spoil)
                solved += gap(run.final, base.best) <= accuracy
                false += run.success and gap(run.final, base.best) > min(100 * accuracy, 0.1)
                counts.append(_first(gap(run.values, base.best) <= accuracy))
        needed[method] = np.minimum(counts, BUDGET)
        figure(f"spoiled, {method}: solved of {len(counts)}", solved)
        figure(f"spoiled, {method}: false successes", false)
    if CMA in needed:
        ratio = geometric_mean(needed[OURS] / needed[CMA])
        figure("spoiled: evaluations to the answer, over CMA-ES's", ratio, "at most 0.5")


def _profile(noise: float, left: float) -> dict[str, Array]:
    """Moré and Wild's data profile: for each problem, the evaluations over n + 1 that solve it."""
    costs: dict[str, list[float]] = {method: [] for method in METHODS}
    for fit in more_wild.fits().values():
        unit, first, runs = fit.x0.size + 1, fit.value(fit.x0), {}
        for method in METHODS:
            rng = np.random.default_rng(SEED)
            spoil = lambda f, rng=rng: f * rng.uniform(1 - noise, 1 + noise)  # noqa: E731
            runs[method] = _run(method, fit.value, fit.x0, GRADIENTS * unit, spoil).values
        # Without this, whichever method had come furthest would count as having arrived.
        least = nonsmooth.least_absolute(fit.residuals, fit.x0, jac=fit.jacobian).fun
        least = min(least, *(values.min() for values in runs.values()))
        for method, values in runs.items():
            costs[method].append(_first(values - least <= left * (first - least)) / unit)
    return {method: np.array(each) for method, each in costs.items()}


def _draw_profiles() -> None:
    picture = Figure(figsize=(8, 3.6), layout="constrained")
    axes, budgets = picture.subplots(1, 2, sharey=True), np.linspace(0, GRADIENTS, 401)
    for ax, (name, (noise, left)) in zip(axes, PROFILES.items(), strict=True):
        for method, costs in _profile(noise, left).items():
            figure(f"Moré and Wild, {name}, {method}: solved", np.isfinite(costs).sum())
            style = {"color": "black", "linewidth": 2.5} if method == OURS else {}
            shares = 100 * (costs <= budgets[:, None]).mean(1)
            ax.plot(budgets, shares, drawstyle="steps-post", label=method, **style)
        ax.set(title=f"{name}, τ = {left:g}", xlabel="evaluations / (n + 1)")
        ax.set(xlim=(0, GRADIENTS), ylim=(0, 100))
        ax.grid(alpha=0.3)
    axes[0].set(ylabel="% of 53 problems solved")
    axes[0].legend(loc="upper left", fontsize="small")
    picture.savefig(PICTURE, dpi=110)


def main() -> None:
    warnings.simplefilter("ignore")
    _draw_profiles()
    _spoiled(list(convex_bases(SEED, 16).values()))
    _exact_sets()
