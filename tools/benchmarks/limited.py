"""The limited-memory method: the ten scalable problems, and its time and memory."""

import resource
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any

import numpy as np
import scipy.optimize
from families import Instance, total_variation
from scoring import gap
from timing import figure, own_seconds

import nonsmooth
from nonsmooth import problems


def _scalable() -> None:
    gaps, said, evaluations = [], [], 0
    for p in map(problems.get, problems.slugs("scalable")):
        result = nonsmooth.minimize(p.fun, p.x0, jac=True)
        assert p.best is not None
        gaps.append(gap(result.fun, p.best))
        said.append(result.success)
        evaluations += result.nfev
        print(f"    {p.slug:<24}{gaps[-1]:9.1e}{result.nfev:8}  {result.status.name}")
    reached = np.array(gaps)
    figure("n = 1000: solved to 1e-4", sum(reached <= 1e-4), "10")
    figure("n = 1000: solved to 1e-6", sum(reached <= 1e-6), "at least 8")
    figure("n = 1000: successes", sum(said))
    figure("n = 1000: successes at a gap above 1e-4", sum(reached[said] > 1e-4), "0")
    figure("n = 1000: evaluations", evaluations, "at most 30000")


def _over_lbfgsb(p: problems.Problem | Instance, evaluations: int) -> float:
    def ours(timed: Callable[..., Any]) -> None:
        nonsmooth.minimize(timed, p.x0, jac=True, method="limited-memory", maxfev=evaluations)

    def theirs(timed: Callable[..., Any]) -> None:
        options = {"maxfun": evaluations}
        scipy.optimize.minimize(timed, p.x0, jac=True, method="L-BFGS-B", options=options)

    times = np.min([[own_seconds(solve, p.fun) for solve in (ours, theirs)] for _ in range(2)], 0)
    return float(times[0] / times[1])


def _chained_lq(n: int, evaluations: int) -> tuple[float, float, float]:
    """The gap, the own time per evaluation, and the process's peak memory in MB."""
    p, results = problems.get("chained-lq", n), []

    def solve(timed: Callable[..., Any]) -> None:
        results.append(nonsmooth.minimize(timed, p.x0, jac=True, maxfev=evaluations))

    seconds = own_seconds(solve, p.fun)
    assert p.best is not None
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000
    return gap(results[0].fun, p.best), seconds, megabytes


def _in_a_new_process(n: int, evaluations: int) -> tuple[float, float, float]:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(_chained_lq, n, evaluations).result()


def main() -> None:
    # These come first, since a child's peak memory starts from its parent's.
    reached, _, megabytes = _in_a_new_process(100_000, 2000)
    figure("chained-lq, n = 100,000: gap within 2000 evaluations", reached, "at most 1e-4")
    figure("chained-lq, n = 100,000: MB in the whole process", megabytes, "at most 400")
    small, large = (_in_a_new_process(n, 300) for n in (100_000, 1_000_000))
    figure("n = 1,000,000 over that: own time per evaluation", large[1] / small[1], "about 10")
    figure("n = 1,000,000 over that: memory", large[2] / small[2], "about 10")
    _scalable()
    # gen-mxhilb has a dense n x n matrix.
    slugs = [slug for slug in problems.slugs("scalable") if slug != "gen-mxhilb"]
    for n, evaluations in (1000, 2000), (100_000, 200):
        ratios = np.array([_over_lbfgsb(problems.get(slug, n), evaluations) for slug in slugs])
        label = f"n = {n:,}: own time per evaluation over L-BFGS-B's"
        figure(f"{label}, geometric mean", np.exp(np.log(ratios).mean()), "at most 1")
        figure(f"{label}, the worst", ratios.max())
        denoising = total_variation(np.random.default_rng(0), n)
        figure(f"{label}, total variation", _over_lbfgsb(denoising, evaluations), "at most 1")
