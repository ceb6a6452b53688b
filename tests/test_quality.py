"""The methods solve the test problems in few evaluations, and claim no success elsewhere."""

from dataclasses import replace

import numpy as np
import pytest
from objectives import METHODS, gap, solve

from nonsmooth import Status, minimize, problems

CLASSIC = [problems.get(slug) for slug in problems.slugs("nonsmooth")]
SOLVED, WRONG = 1e-6, 1e-4


def in_other_units(p, factor, units):
    def fun(x):
        f, g = p.fun(x / units)
        return factor * f, factor * g / units

    return replace(p, fun=fun, x0=p.x0 * units, best=factor * p.best)


def is_wrong(p, result):
    """Success far above the minimum; or, where that may be a local one, above a point nearby."""
    if not result.success or gap(p, result.fun) <= WRONG:
        return False
    reach = 1e-2 * (abs(result.x) + abs(p.x0))
    box = list(zip(result.x - reach, result.x + reach, strict=True))
    nearby = minimize(p.fun, result.x, jac=True, bounds=box, maxfev=200)
    return p.convex or gap(replace(p, best=nearby.fun), result.fun) > WRONG / 10


def test_the_default_solves_the_25_classic_problems_in_2500_evaluations():
    """The count varies by a tenth with the last digit of the starts, so its median is bounded."""
    rng, totals = np.random.default_rng(0), np.zeros(15)
    for p in CLASSIC:
        starts = p.x0 + np.spacing(p.x0) * rng.integers(-1, 2, (totals.size, p.n))
        results = [solve(replace(p, x0=start)) for start in starts]
        gaps = [gap(p, result.fun) for result in results]
        assert all(result.success for result in results), p.slug
        assert np.median(gaps) <= SOLVED and max(gaps) <= 10 * SOLVED, p.slug
        totals += [result.nfev for result in results]
    assert np.median(totals) <= 2500


@pytest.mark.parametrize("factor", [1e-8, 1e8])
def test_the_default_solves_them_in_other_units_of_f(factor):
    for p in CLASSIC:
        assert gap(p, solve(in_other_units(p, factor, 1)).fun, factor) <= SOLVED, p.slug


@pytest.mark.parametrize("p", CLASSIC, ids=lambda p: p.slug)
def test_no_false_success_from_other_starts_or_in_other_units_of_x(p):
    rng = np.random.default_rng(0)
    variants = [in_other_units(p, 1, 10 ** rng.uniform(-3, 3, p.n)) for _ in range(2)]
    variants += [replace(p, x0=p.x0 + rng.normal(size=p.n) * (1 + abs(p.x0))) for _ in range(3)]
    for variant in variants:
        assert not is_wrong(variant, solve(variant, maxfev=1500))


@pytest.mark.parametrize("method", METHODS[1:])
def test_the_other_methods_solve_most_and_are_never_wrong(method):
    solved = said = 0
    for p in CLASSIC:
        result = solve(p, method=method, hess=p.hess if method == "pnew" else None, maxfev=2000)
        assert not is_wrong(p, result), p.slug
        solved += gap(p, result.fun) <= SOLVED
        said += gap(p, result.fun) <= SOLVED and result.success
    assert solved >= 20
    assert said >= 0.8 * solved


def test_an_enormous_first_value_does_not_loosen_the_test():
    p = problems.get("cb3")
    result = minimize(p.fun, (-15, 15), jac=True)
    assert p.fun([-15, 15])[0] > 1e13
    assert result.fun == pytest.approx(2, abs=1e-3)


def test_a_looser_tolerance_is_met_and_saves_evaluations():
    p = problems.get("maxquad")
    results = {tol: solve(p, tol=tol) for tol in (1e-2, 1e-5, 1e-10)}
    for tol, result in results.items():
        assert result.success and gap(p, result.fun) <= 10 * tol
    assert results[1e-2].nfev < results[1e-5].nfev < results[1e-10].nfev


def test_the_scalable_problems_are_solved_at_a_thousand_variables():
    gaps, evaluations = [], {}
    for p in map(problems.get, problems.slugs("scalable")):
        result = solve(p)
        gaps.append(gap(p, result.fun))
        evaluations[p.slug] = result.nfev
        assert result.success, p.slug
    assert max(gaps) <= SOLVED
    assert sum(evaluations.values()) <= 12_000


def test_limited_memory_keeps_many_bounds():
    n = 3000
    target = np.linspace(-2, 2, n)

    def fun(x):
        assert abs(x).max() <= 1
        return abs(x - target).sum(), np.sign(x - target)

    result = minimize(fun, np.zeros(n), jac=True, bounds=[(-1, 1)] * n)
    assert result.status in (Status.SUCCESS, Status.STALLED)
    assert result.fun == pytest.approx(fun(target.clip(-1, 1))[0], rel=1e-5)
