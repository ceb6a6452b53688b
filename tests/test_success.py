"""After a success f is at its minimum: from any start, in any variables, with any constant."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from objectives import METHODS, MINIMIZER, START, b, l1_fit, l1_misfit, least_deviations

from nonsmooth import Status, minimize

EPS = np.finfo(float).eps


@pytest.fixture(params=METHODS)
def method(request):
    return request.param


def convex_with_minimum_0(kind, rng, n):
    """Its minimizer is 0."""
    a = rng.normal(size=(3 * n, n))
    a -= a.mean(axis=0)  # 0 is then inside the rows' hull
    kinks = a[: rng.integers(1, n + 1)]

    def polyhedral(x):
        top = (a @ x).argmax()
        return a[top] @ x, a[top]

    def curved(x):
        return abs(kinks @ x).sum() + x @ x, np.sign(kinks @ x) @ kinks + 2 * x

    def conic(x):
        length = np.linalg.norm(a @ x)
        return length, a @ x @ a / (length or 1)

    kinds = {"l1": l1_misfit(a, 0), "polyhedral": polyhedral, "curved": curved, "conic": conic}
    return kinds[kind]


@st.composite
def disguised_problems(draw):
    """The objective, its start, its minimum, and its rounding error there."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    n = draw(st.integers(1, 8))
    plain = convex_with_minimum_0(
        draw(st.sampled_from(["l1", "polyhedral", "curved", "conic"])), rng, n
    )
    turns = [np.linalg.qr(rng.normal(size=(n, n))).Q for _ in range(2)]
    shear = turns[0] * np.logspace(0, -draw(st.integers(0, 6)), n) @ turns[1]
    centre = rng.normal(size=n)
    constant = draw(st.sampled_from([0, 1e-3, 1, -1, 1e4, -1e8]))

    def fun(y):
        f, g = plain(shear @ y - centre)
        return constant + f, g @ shear

    start = 10.0 ** draw(st.integers(0, 8)) * rng.normal(size=n)
    rounding = 10 * n * EPS * (abs(constant) + n * abs(np.linalg.solve(shear, centre)).sum())
    return fun, start, constant, rounding


def is_at_minimum(result, best, rounding, tol=1e-8):
    return result.fun - best <= max(100 * tol * abs(best), 30 * rounding, 1e-8 * (best == 0))


@settings(max_examples=150)
@given(disguised_problems())
def test_the_default_method_finds_the_minimum_in_any_disguise(problem):
    fun, start, best, rounding = problem
    result = minimize(fun, start, jac=True)
    assert result.success, result.message
    assert is_at_minimum(result, best, rounding)
    assert result.fun - best <= 2 * result.accuracy + rounding


@settings(max_examples=100)
@given(disguised_problems(), st.sampled_from(METHODS[1:]))
def test_no_method_claims_success_elsewhere(problem, method):
    fun, start, best, rounding = problem
    result = minimize(fun, start, jac=True, method=method, tol=1e-8, maxfev=1000)
    assert not result.success or is_at_minimum(result, best, rounding)


@pytest.mark.parametrize(
    ("times", "degree"),
    [(1.6e9 + 60.0 * np.arange(90), 1), (np.arange(1980.0, 2021), 3)],
    ids=["time stamps", "years"],
)
def test_a_flat_valley_that_no_axis_follows_is_run_down(method, times, degree):
    centred = np.vander((times - times.mean()) / times.std(), degree + 1)
    y = (
        30
        + centred @ np.arange(2.0, degree + 3)
        + np.random.default_rng(3).laplace(size=times.size)
    )
    fun = l1_misfit(np.vander(times, degree + 1), y)
    result = minimize(fun, np.zeros(degree + 1), jac=True, method=method, tol=1e-8, maxfev=2000)
    assert result.success or method != "metric-bundle"
    assert not result.success or result.fun == pytest.approx(least_deviations(centred, y), rel=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_subgradients_that_are_parallel_to_nine_digits_cost_few_evaluations(seed):
    years = np.arange(1985.0, 2020)
    raw, centred = np.vander(years, 4), np.vander((years - 2002) / 17, 4)
    y = 80 + centred @ [9, -4, 12, 3] + np.random.default_rng(seed).laplace(size=years.size)

    def largest_misfit(x, table):
        worst = abs(misfit := table @ x - y).argmax()
        return abs(misfit[worst]), np.sign(misfit[worst]) * table[worst]

    result, easy = (minimize(largest_misfit, np.zeros(4), a, jac=True) for a in (raw, centred))
    assert result.success and result.nfev < 150
    assert result.fun == pytest.approx(easy.fun, rel=1e-5)


def test_an_enormous_first_value_does_not_make_a_large_one_look_small(method):
    t = np.linspace(0, 8, 30)

    def fun(p):
        growth = np.exp(p[1] * t)
        signs = np.sign(misfit := p[0] * growth - 3 * np.exp(t / 4))
        return signs @ misfit, [signs @ growth, signs @ (p[0] * t * growth)]

    with np.errstate(over="ignore", invalid="ignore"):
        result = minimize(fun, [2, 6], jac=True, method=method, maxfev=2000)
    assert not result.success or result.fun < 1e-7


def test_a_nearly_perfect_fit_gets_its_relative_accuracy():
    rng = np.random.default_rng(0)
    a, errors = rng.normal(size=(60, 4)), rng.normal(size=60)
    fun = l1_misfit(a, a @ [200, -50, 3, 80] + 1e-4 * errors)
    result = minimize(fun, np.zeros(4), jac=True)
    assert result.success
    assert result.fun == pytest.approx(1e-4 * least_deviations(a, errors), rel=1e-6)


def test_a_minimum_of_0_ends_promptly_and_says_so(method):
    result = minimize(b, START, jac=True, method=method)
    assert result.success and result.fun <= result.accuracy <= 1e-8
    assert "The minimum is 0" in result.message
    assert result.nfev <= 400


def test_an_absolute_tolerance_is_met_and_saves_evaluations(method):
    def fun(x):
        return (x**4).sum() + abs(x[0]), 4 * x**3 + [np.sign(x[0]), 0, 0]

    rough, fine = (minimize(fun, [1, 2, 3], jac=True, method=method, atol=a) for a in (1e-3, 1e-9))
    assert rough.success and rough.fun <= 1e-3
    assert "atol" in rough.message or "minimum is 0" in rough.message
    assert rough.nfev < fine.nfev


def test_an_accuracy_that_rounding_prevents_is_named():
    def fun(x):
        return 1e12 + b(x)[0], b(x)[1]

    result = minimize(fun, START, jac=True)
    assert result.success and "Rounding errors" in result.message
    assert f"{result.accuracy:.1e}" in result.message
    assert b(result.x)[0] <= result.accuracy <= 1e-2


def test_a_value_that_swallows_all_changes_gives_no_success_at_the_start(method):
    a = np.vander(np.arange(15.0), 2)
    y = a @ [3, -1]
    y[4] = 9.97e36  # netCDF's fill value
    result = minimize(l1_misfit(a, y), [0, 0], jac=True, method=method, maxfev=500)
    assert not result.success or np.allclose(result.x, [3, -1], atol=1e-3)


def test_jac_is_not_called_where_f_is_infinite(method):
    def jac(x):
        return [math.copysign(1, math.log(x[0]) + 4) / x[0]]

    def fun(x):
        return abs(math.log(x[0]) + 4) if x[0] > 0 else math.inf

    result = minimize(fun, [0.7], jac=jac, method=method)
    assert result.success
    assert_allclose(result.x, math.exp(-4), rtol=1e-6)


def test_a_minimum_on_the_edge_of_the_domain_is_found_or_explained(method):
    def fun(x):
        return (
            (x @ [1, 3] + abs(x[1]), [1, 3 + np.sign(x[1])]) if x @ [1, 2.5] >= 1 else (np.inf, x)
        )

    result = minimize(fun, [4, 4], jac=True, method=method, maxfev=3000)
    assert result.status != Status.NOT_FINITE
    assert result.fun == fun(result.x)[0] < np.inf
    assert result.fun == pytest.approx(1) if result.success else "constraint" in result.message


def test_a_slight_slope_without_end_is_unbounded(method):
    def fun(u):
        assert abs(u[0]) < 1e20  # which LP solvers take for infinite
        return (5 - 2 * u[0], [-2.0]) if u[0] < 1 else (3 - 1e-4 * (u[0] - 1), [-1e-4])

    assert minimize(fun, [0], jac=True, method=method).status == Status.UNBOUNDED


def test_a_run_ends_soon_after_it_has_reached_a_smooth_local_minimum():
    def fun(x):
        gaps = x - np.roll(x, 1)
        return x @ x - abs(gaps).sum(), 2 * x - np.sign(gaps) + np.roll(np.sign(gaps), -1)

    shares = []
    for start in np.random.default_rng(0).normal(size=(7, 80)):
        result = minimize(fun, start, jac=True)
        assert result.success
        arrival = np.argmax(result.history.best <= result.fun + 1e-7 * abs(result.fun))
        shares.append(result.nfev / (3 * arrival + 50))
    assert np.median(shares) <= 1


def test_a_steep_ramp_is_not_taken_for_noise():
    for width in 1e-1, 1e-2:
        knots, heights = np.array([-50, 2, 2 + width, 60]), np.array([60, 8, 9, 67 - width])
        slopes = np.diff(heights) / np.diff(knots)

        def fun(x, knots=knots, heights=heights, slopes=slopes):
            piece = np.clip(np.searchsorted(knots, x[0]) - 1, 0, 2)
            return heights[piece] + slopes[piece] * (x[0] - knots[piece]), [slopes[piece]]

        for start in -3, 0, 5:
            result = minimize(fun, [start], jac=True)
            assert result.success and result.fun == pytest.approx(8, rel=1e-6)


def test_the_certificate_can_be_recomputed(method):
    fun, a, y = l1_fit(40, 4)
    result = minimize(fun, np.zeros(4), method=method, jac=True, bounds=[(0, None)] * 4)
    c = result.certificate
    offsets = result.x - c.points
    misses = abs(result.fun - c.fun - (c.subgradients * offsets).sum(axis=1))
    residual = c.weights @ c.subgradients + c.normal
    error = c.weights @ np.maximum(misses, c.errors)
    slope = abs(residual) @ c.x_scale
    radius = c.weights @ (abs(offsets / c.x_scale).max(axis=1) + c.spreads)
    slopes = c.weights @ abs(c.subgradients) + c.f_scale / c.x_scale + c.forces / 100
    imbalance = abs(residual) / slopes
    assert result.success
    assert (np.array([error, slope, radius]) <= 1.001 * c.limits).all()
    assert imbalance.max() <= 1.001 * c.imbalance_limit <= 1e-11
    assert c.weights.min() > 0 and c.weights.sum() == pytest.approx(1)
    for point, value, subgradient in zip(c.points, c.fun, c.subgradients, strict=True):
        assert value + subgradient @ (1 - point) <= fun(np.ones(4))[0] + 1e-9
    assert result.fun == pytest.approx(least_deviations(a, y, nonnegative=True), rel=1e-5)


def test_a_run_that_fails_claims_no_accuracy():
    result = minimize(b, START, jac=True, maxfev=2)
    assert not result.success and result.accuracy == np.inf
    assert not np.allclose(result.x, MINIMIZER)
