"""The ten scalable problems at n = 1000, threads, and up to a million variables."""

import os
from collections.abc import Callable
from time import perf_counter
from typing import Any
from unittest.mock import patch

import numpy as np
import scipy.optimize
from cost import cost_of, in_a_new_process
from families import total_variation
from scoring import SOLVED, gap
from timing import figure, own_seconds

import nonsmooth
from nonsmooth import problems


def _scalable() -> None:
    solved = evaluations = 0
    for slug in problems.slugs("scalable"):
        run, best = cost_of(problems.get, slug), problems.get(slug).best
        assert best is not None
        solved += run.status == "SUCCESS" and gap(run.fun, best) <= SOLVED
        evaluations += run.evaluations
        print(f"    {slug:<20}{gap(run.fun, best):9.1e}{run.evaluations:8}  {run.status}")
    figure("n = 1000: solved and said so", solved, "10")
    figure("n = 1000: evaluations", evaluations, "at most 10000")


def _over_lbfgsb(n: int, evaluations: int) -> float:
    p = total_variation(np.random.default_rng(0), n)

    def ours(timed: Callable[..., Any]) -> None:
        nonsmooth.minimize(timed, p.x0, jac=True, method="limited-memory", maxfev=evaluations)

    def theirs(timed: Callable[..., Any]) -> None:
        options = {"maxfun": evaluations}
        scipy.optimize.minimize(timed, p.x0, jac=True, method="L-BFGS-B", options=options)

    times = np.min([[own_seconds(solve, p.fun) for solve in (ours, theirs)] for _ in range(2)], 0)
    return float(times[0] / times[1])


def _two_threads_over_one(n: int, evaluations: int) -> float:
    """In speed by the wall clock."""
    p = total_variation(np.random.default_rng(0), n)

    def seconds(threads: str) -> float:
        with patch.dict(os.environ, OMP_NUM_THREADS=threads):
            begun = perf_counter()
            nonsmooth.minimize(p.fun, p.x0, jac=True, maxfev=evaluations)
            return perf_counter() - begun

    one, two = np.min([[seconds("1"), seconds("2")] for _ in range(2)], 0)
    return float(one / two)


def main() -> None:
    # These come first, since a child's peak memory starts from its parent's.
    for n, budget in (100_000, 2000), (1_000_000, 300):
        run = in_a_new_process(problems.get, "chained-lq", n, maxfev=budget)
        label = f"chained-lq, n = {n:,}, {run.evaluations} evaluations"
        figure(f"{label}: gap", gap(run.fun, -(n - 1) * np.sqrt(2)))
        figure(f"{label}: own ms for each", 1000 * run.own_seconds / run.evaluations)
        figure(f"{label}: MB in the whole process", run.megabytes)
    _scalable()
    for n in 1500, 5000:
        figure(f"total variation, n = {n:,}: speed on two threads", _two_threads_over_one(n, 1200))
    for n, budget in (1000, 2000), (100_000, 200):
        label = f"limited-memory, total variation, n = {n:,}: own time over L-BFGS-B's"
        figure(label, _over_lbfgsb(n, budget), "at most 1")
