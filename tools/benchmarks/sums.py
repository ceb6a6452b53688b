"""Sums: evaluations beside a black box, growth with the terms, and large sparse constraints."""

import resource
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from typing import Any

import decomposed
import numpy as np
from decomposed import Instance
from families import Array
from numpy.random import default_rng
from scipy import sparse
from scipy.optimize import LinearConstraint
from timing import clock, figure

import nonsmooth

SEEDS = range(3)  # none of them took part in fitting the constants
KINDS: dict[str, Callable[..., Instance]] = {
    "set covering": partial(decomposed.set_covering, rows=200, columns=2000),
    "generalized assignment": partial(decomposed.generalized_assignment, jobs=80, machines=10),
    "network design": partial(decomposed.network_design, nodes=12, arcs=80, goods=20),
    "unit commitment": partial(decomposed.unit_commitment, hours=48, units=100),
    "two-stage program": partial(decomposed.two_stage, n=60, scenarios=50),
    "least deviations": partial(decomposed.least_deviations, n=30, rows=1000, blocks=20),
    "total variation": partial(decomposed.total_variation, n=200),
    "logistic loss and L1 norm": partial(decomposed.sparse_logistic, n=30, blocks=10),
    "farthest sites": partial(decomposed.farthest_of_each, n=20, groups=30),
    "damped waves, not convex": partial(decomposed.robust_waves, waves=2, rows=120, blocks=12),
}


def _solve(p: Instance, **more: Any) -> nonsmooth.Result:
    return nonsmooth.minimize(nonsmooth.sum_of(p.terms), p.x0, jac=True, bounds=p.bounds, **more)


def _evaluations() -> None:
    for name, make in KINDS.items():
        instances = [make(default_rng(10_000 + seed)) for seed in SEEDS]
        for way, method in (("by terms", None), ("as a black box", "metric-bundle")):
            results = [_solve(p, method=method) for p in instances]
            label = f"{name}, {way}: {sum(r.success for r in results)} successes, mean evaluations"
            figure(label, float(np.mean([r.nfev for r in results])))


def _cost(solve: Callable[[Callable[..., Any]], nonsmooth.Result], fun: Any) -> Array:
    """The evaluations, the seconds outside `fun`, and the megabytes that the process has gained."""
    inside = 0.0

    def timed(x: Array) -> Any:
        nonlocal inside
        begun = clock()
        answer = fun(x)
        inside += clock() - begun
        return answer

    before, begun = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, clock()
    result = solve(timed)
    seconds = clock() - begun - inside
    assert result.success, result.message
    gained = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before
    return np.array([result.nfev, seconds, gained / 1000])


def _many_terms(kind: str, count: int) -> Array:
    sizes = {"unit commitment": "units", "two-stage program": "scenarios"}
    p = KINDS[kind](default_rng(10_000), **{sizes.get(kind, "columns"): count})
    return _cost(lambda terms: _solve(Instance(p.x0, terms, p.bounds)), p.terms)


def _sparse_rows(kind: str, n: int = 20_000) -> Array:
    """Each of n / 4 equations has six entries, in 40 neighbouring columns or anywhere."""
    rng, m = default_rng(0), n // 4
    columns = 4 * np.arange(m)[:, None] + rng.integers(0, n if "anywhere" in kind else 40, (m, 6))
    entries = rng.normal(size=6 * m), columns.ravel() % n, 6 * np.arange(m + 1)
    rows = LinearConstraint(sparse.csr_array(entries, (m, n)), 0, 0)
    weights, target = rng.uniform(1, 10, n), rng.normal(size=n)

    def squares(x: Array) -> tuple[float, Array]:
        return weights @ (x - target) ** 2, 2 * weights * (x - target)

    def deviations(x: Array) -> tuple[Array, Any]:
        return weights * abs(x - target), sparse.diags_array(weights * np.sign(x - target))

    solve = partial(nonsmooth.minimize, x0=np.zeros(n), jac=True, constraints=rows)
    if "squares" in kind:
        return _cost(solve, squares)
    return _cost(lambda terms: solve(nonsmooth.sum_of(terms)), deviations)


def _jobs() -> Iterator[tuple[str, Callable[[], Array]]]:
    for kind in ("set covering", "unit commitment", "two-stage program"):
        for count in (300, 3000, 30_000):
            yield f"{kind}, {count:,} terms", partial(_many_terms, kind, count)
    for kind in ("squares, banded", "L1 terms, banded", "L1 terms, entries anywhere"):
        yield f"20,000 x 5,000, {kind}", partial(_sparse_rows, kind)


def main() -> None:
    _evaluations()
    for name, job in _jobs():
        with ProcessPoolExecutor(1, get_context("forkserver")) as pool:  # for its peak of memory
            cost = pool.submit(job).result()
        for what, value in zip(("evaluations", "own seconds", "megabytes"), cost, strict=True):
            figure(f"{name}: {what}", value)
