"""Convex problems from far starts, in sheared variables, made steep, or with loose cuts."""

import warnings
from collections.abc import Iterable

import numpy as np
from scoring import SEED, SOLVED, WRONG, gap, geometric_mean
from timing import figure
from variants import Solved, awkward, convex_bases, stopped_at_a_gap

import nonsmooth

METHODS = None, "limited-memory", "pbun", "pnew", "pvar", "vmc", "centres"
BUDGET = 5000
MOST_VARIABLES = 30


def _exact(method: str | None, cases: Iterable[Solved]) -> None:
    gaps, claims, evaluations = [], [], 0
    for each in cases:
        result = nonsmooth.minimize(
            each.case.fun, each.case.x0, jac=True, method=method, maxfev=BUDGET
        )
        gaps.append(gap(result.fun, each.best))
        claims.append(result.success)
        evaluations += result.nfev
    name, claimed = method or "the default", np.array(gaps)[claims]
    figure(f"{name}: solved and said so, of {len(gaps)}", (claimed <= SOLVED).sum())
    figure(f"{name}: false successes", (claimed > WRONG).sum(), "none")
    figure(f"{name}: evaluations", evaluations)


def _loose(base: Solved, loss: float, rng: np.random.Generator) -> tuple[bool, float]:
    """Whether it ends within three times the loss and says so, and at what cost for the ending."""
    spoiled, gaps = stopped_at_a_gap(base.case.fun, rng, loss), []

    def fun(x: np.ndarray) -> tuple[float, np.ndarray]:
        gaps.append(gap(base.case.fun(x)[0], base.best))
        return spoiled(x)

    result = nonsmooth.minimize(fun, base.case.x0, jac=True, maxfev=BUDGET)
    is_solved = gap(base.case.fun(result.x)[0], base.best) <= 3 * loss
    reached = np.argmax(np.array(gaps) <= 3 * loss) + 1
    return result.success and is_solved, len(gaps) / reached


def main() -> None:
    warnings.simplefilter("ignore")
    cases = [each for _, each in awkward(SEED, MOST_VARIABLES)]
    for method in METHODS:
        _exact(method, cases)
    rng, bases = np.random.default_rng(SEED), convex_bases(SEED, MOST_VARIABLES).values()
    solved, costs = np.transpose([_loose(b, loss, rng) for b in bases for loss in (1e-6, 1e-3)])
    figure(f"loose cuts: solved and said so, of {len(solved)}", solved.sum())
    figure("loose cuts: evaluations over those that reached the answer", geometric_mean(costs), "2")
