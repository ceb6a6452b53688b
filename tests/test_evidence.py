"""A success needs evidence: at any size, by any call, under constraints, from any start."""

import os
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from objectives import METHODS
from planted import CALLS, CONSTRAINTS, STARTS, planted
from scipy.optimize import LinearConstraint, linprog
from scipy.special import expit

from nonsmooth import Status, least_absolute, minimax, minimize, sum_of


@settings(max_examples=int(os.environ.get("CONTRACT_EXAMPLES", 30)))
@given(
    seed=st.integers(0, 2**32),
    size=st.integers(0, 20),
    call=st.sampled_from(CALLS),
    constraints=st.sampled_from(CONSTRAINTS),
    start=st.sampled_from(STARTS),
    spread=st.sampled_from([0, 1, 4]),
    flatness=st.sampled_from([1, 1, 1e-3, 1e-6]),
    tol=st.sampled_from([None, 1e-10, 1e-6, 1e-4, 1e-2]),
)
def test_no_success_is_false(seed, size, call, constraints, start, spread, flatness, tol):
    n = round(600 ** (size / 20))
    problem = planted(np.random.default_rng(seed), n, call, constraints, start, spread, flatness)
    result = problem.solve(tol=tol, maxiter=30 if call in CALLS[3:] and n > 30 else 300 + 2 * n)
    assert not problem.is_false(result)
    assert (result.evidence in ("proof", "checks")) == result.success


def assert_solved(problem, result, gap=1e-6):
    assert result.success, result.message
    assert problem.gap(result) <= gap


@pytest.mark.parametrize("n", [60, 130])
def test_a_start_on_many_kinks_is_left(n):
    data = 5 + np.random.default_rng(n).normal(size=n)

    def fun(x):
        pulls = 1e3 * np.sign(np.diff(x))
        value = (x - data) @ (x - data) / 2 + pulls @ np.diff(x)
        return value, x - data - np.diff(pulls, prepend=0, append=0)

    result = minimize(fun, np.zeros(n), jac=True)
    assert result.success
    assert result.fun == pytest.approx(n * data.var() / 2, rel=1e-5)


@pytest.mark.parametrize("constraints", ["bounds", "rows"])
def test_a_valley_under_active_constraints_is_run_down(constraints):
    problem = planted(np.random.default_rng(0), 120, constraints=constraints, flatness=1e-6)
    assert_solved(problem, problem.solve())


@pytest.mark.parametrize("tol", [None, 1e-3])
def test_a_valley_is_found_in_a_run_that_would_end_long_before_n_evaluations(tol):
    problem = planted(np.random.default_rng(1), 200, "smooth", flatness=1e-6)
    assert problem.gap(problem.solve(tol=tol, maxfev=2000)) < 2 * (tol or 1e-4)


@pytest.mark.parametrize("method", METHODS[1:])
def test_no_method_takes_such_a_valley_for_a_minimum(method):
    problem = planted(np.random.default_rng(2), 110, "smooth", flatness=1e-6)
    assert not problem.is_false(problem.solve(method=method, maxfev=600))


def test_without_a_valley_the_search_takes_far_fewer_than_n_evaluations():
    problem = planted(np.random.default_rng(3), 1500, "smooth")
    result = problem.solve()
    assert_solved(problem, result)
    assert result.evidence == "checks" and result.nfev < 400


def test_a_budget_that_ends_within_the_search_gives_no_success():
    problem = planted(np.random.default_rng(3), 400, "smooth")
    result = problem.solve(maxfev=problem.solve().nfev - 2)
    assert (result.status, result.evidence) == (Status.BUDGET_SPENT, None)


def test_rows_whose_terms_are_all_0_at_the_minimum_do_not_hold_the_run_up():
    rng = np.random.default_rng(0)
    problem, rows = planted(rng, 10), rng.normal(size=(6, 6))

    def fun(x):
        f, g = problem.fun(x[:10])
        return f + (rows @ x[10:]).sum(), np.r_[g, rows.sum(0)]

    cone = LinearConstraint(np.c_[np.zeros((6, 10)), rows], 0)
    assert_solved(problem, minimize(fun, np.zeros(16), jac=True, constraints=cone, maxfev=1000))


@pytest.mark.parametrize("tol", [1e-2, 1e-3, 1e-4])
@pytest.mark.parametrize("n", [20, 150])
def test_a_loose_tol_bounds_the_gap(n, tol):
    problem = planted(np.random.default_rng(4), n, constraints="bounds")
    result = problem.solve(tol=tol)
    assert_solved(problem, result, 2 * tol)
    assert result.accuracy <= 1.001 * tol * result.fun


def test_the_evidence_is_named():
    def fun(x):
        return np.hypot(1, x - 1).sum(), (x - 1) / np.hypot(1, x - 1)

    def solve(n, **options):
        return minimize(fun, np.linspace(2, 3, n), jac=True, **options)

    assert solve(5).evidence == "proof"
    assert solve(200).evidence in ("checks", "proof")
    for result in solve(6000, tol=1e-4), solve(200, tol=1e-4, method="limited-memory"):
        assert result.evidence == "stationarity" and "Only stationarity" in result.message
    assert pickle.loads(pickle.dumps(solve(5, maxfev=2))).evidence is None


def rank_one(rng, k):
    """The residuals of u v' from a matrix of rank one, and their Jacobian. 0 is a saddle."""
    table = np.outer(*rng.uniform(1, 2, (2, k)))

    def residuals(x):
        return (np.outer(x[:k], x[k:]) - table).ravel()

    def jac(x):
        return np.c_[np.kron(np.eye(k), x[k:, None]), np.kron(x[:k, None], np.eye(k))]

    return residuals, jac


@pytest.mark.parametrize("call", [*METHODS, "values", "sum_of", "least_absolute", "minimax"])
def test_a_start_at_a_saddle_is_left(call):
    residuals, jac = rank_one(np.random.default_rng(0), 3)

    def terms(x):
        return abs(residuals(x)), np.sign(residuals(x))[:, None] * jac(x)

    def fun(x):
        return terms(x)[0].sum(), terms(x)[1].sum(0)

    start = np.zeros(6)
    if call == "least_absolute":
        result = least_absolute(residuals, start, jac=jac)
    elif call == "minimax":
        result = minimax(residuals, start, jac=jac, absolute=True)
    elif call == "values":
        result = minimize(lambda x: fun(x)[0], start)
    elif call == "sum_of":
        result = minimize(sum_of(terms), start, jac=True)
    else:
        result = minimize(fun, start, jac=True, method=call, maxfev=1000)
    assert result.fun < 0.95 * result.history.fun[0]
    assert np.all(np.diff(result.history.best) <= 0)


def test_a_variable_whose_slope_is_0_by_symmetry_is_moved():
    def fun(x):
        return abs(x[0]) + (x[1] ** 2 - 1) ** 2 + 1, [np.sign(x[0]), 4 * x[1] * (x[1] ** 2 - 1)]

    result = minimize(fun, [3, 0], jac=True)
    assert result.success and result.fun == pytest.approx(1)


@pytest.mark.parametrize("maxfev", [None, 4])
def test_a_start_at_the_minimum_is_returned_exactly(maxfev):
    result = minimize(lambda x: (1 + abs(x).sum(), np.sign(x)), [0, 0, 0], jac=True, maxfev=maxfev)
    assert result.fun == 1 and not result.x.any()
    assert result.success == (maxfev is None)


def test_a_plateau_is_left_or_gets_a_warning():
    def fun(x, distance):
        depth = max(1 - ((x[0] - distance) / 60) ** 2, 0)
        return 2 - depth**2, [4 * depth * (x[0] - distance) / 60**2]

    with pytest.warns(UserWarning, match="plateau"):
        result = minimize(fun, [0], (1e6,), jac=True)
    assert "plateau" in result.message


@pytest.mark.filterwarnings("error")
def test_a_flat_bottom_is_a_minimum():
    def fun(x):
        return 1 + np.maximum(abs(x) - 1, 0).sum(), np.sign(x) * (abs(x) > 1)

    for start in [3, -2], [0.1, 0]:
        result = minimize(fun, start, jac=True)
        assert result.success and result.fun == 1


@pytest.mark.parametrize("seed", range(6))
def test_a_multiplier_on_which_the_dual_does_not_depend_stays_small(seed):
    rng = np.random.default_rng(seed)
    features = np.c_[np.ones(12), 3 * rng.normal(size=(12, 2))]
    planted_u = np.r_[0, rng.normal(size=2) / 4]

    def weights(u):
        return np.exp(features @ u) / np.exp(features @ u).sum()

    means = np.r_[1, (weights(planted_u) @ features)[1:]]

    def fun(u):
        return np.log(np.exp(features @ u).sum()) - means @ u, weights(u) @ features - means

    result = minimize(fun, np.zeros(3), jac=True)
    assert result.success and abs(result.x).max() < 100
    assert result.fun == pytest.approx(fun(planted_u)[0], rel=1e-6)


def test_a_slope_that_is_only_rounding_does_not_make_a_dual_unbounded():
    rng = np.random.default_rng(0)
    costs = rng.uniform(1, 100, (4, 6))
    supply, demand = (100 * rng.dirichlet(np.ones(k)) for k in costs.shape)

    def fun(u):
        prices = costs - u[1:, None]
        value = (0.1 * u[0] + 0.2 * u[0] - 0.3 * u[0]) - supply @ u[1:] - demand @ prices.min(0)
        return value, np.r_[0.1 + 0.2 - 0.3, np.bincount(prices.argmin(0), demand, 4) - supply]

    rows = np.r_[np.kron(np.eye(4), np.ones(6)), np.kron(np.ones(4), np.eye(6))]
    best = linprog(costs.ravel(), A_eq=rows, b_eq=np.r_[supply, demand]).fun
    result = minimize(fun, np.zeros(5), jac=True)
    assert result.success and -result.fun == pytest.approx(best, rel=1e-6)


def test_the_message_says_when_x_grows_without_limit():
    def fun(x):
        return 1 + 1 / np.hypot(1, x[0]), [-x[0] / np.hypot(1, x[0]) ** 3]

    assert "without limit" in minimize(fun, [1], jac=True).message
    far = minimize(lambda x: (1 + abs(x[0] - 1e9), np.sign(x - 1e9)), [1], jac=True)
    assert "without limit" not in far.message
    saturated = minimize(lambda x: (1 + expit(x[0]), expit(x) * expit(-x)), [1], jac=True)
    assert saturated.fun == pytest.approx(1)


@pytest.mark.parametrize("size", [1e160, 1e200, 1e300])
def test_a_huge_minimizer_gives_no_false_success(size):
    problem = planted(np.random.default_rng(0), 3)
    problem.y, problem.minimizer = size * problem.y, size * problem.minimizer
    problem.centre = 0 * problem.centre
    with np.errstate(all="ignore"):
        assert not problem.is_false(problem.solve(maxfev=1000))


def test_a_minimum_of_0_is_declared_although_its_last_digits_come_slowly():
    n = 400
    hilbert = 1 / np.add.outer(np.arange(n), np.arange(1, n + 1))

    def fun(x):
        worst = abs(residuals := hilbert @ x).argmax()
        return abs(residuals[worst]), np.sign(residuals[worst]) * hilbert[worst]

    result = minimize(fun, 1 + np.random.default_rng(0).normal(size=n) / 10, jac=True, maxfev=1000)
    assert result.success and result.fun <= result.accuracy < 3.1e-9
