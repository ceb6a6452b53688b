"""Constraints without a Jacobian, and with inexact values."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, NonlinearConstraint, linprog

from nonsmooth import minimize

C = np.array([1.0, 2.0, 3.0])
LENGTH = np.linalg.norm(C)


def linear(x):
    return C @ x, C


def equality(fun):
    return {"type": "eq", "fun": fun}


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 2**32 - 1), st.integers(2, 8), st.sampled_from(["eq", "ineq"]), st.booleans())
def test_a_linear_constraint_gives_one_minimum_in_all_its_forms(seed, n, kind, repeats):
    rng = np.random.default_rng(seed)
    table, data = rng.normal(size=(2 * n, n)), rng.normal(size=2 * n)
    rows = rng.normal(size=(rng.integers(1, n), n)) * 10.0 ** rng.integers(-3, 4)
    if repeats:
        rows = np.vstack([rows, rng.normal(size=len(rows)) @ rows])
    limits, x0 = rows @ rng.normal(size=n), rng.normal(size=n)

    # The same as a linear program in x and the residuals' sizes.
    unit, padded = np.eye(2 * n), np.c_[rows, np.zeros((len(rows), 2 * n))]
    upper, values = np.block([[table, -unit], [-table, -unit]]), np.r_[data, -data]
    if kind == "eq":
        program = {"A_ub": upper, "b_ub": values, "A_eq": padded, "b_eq": limits}
    else:
        program = {"A_ub": np.r_[upper, -padded], "b_ub": np.r_[values, -limits]}
    best = linprog(np.r_[np.zeros(n), np.ones(2 * n)], bounds=(None, None), **program).fun

    def fun(x):
        return abs(table @ x - data).sum(), np.sign(table @ x - data) @ table

    plain = {"type": kind, "fun": lambda x: rows @ x - limits}
    matrix = LinearConstraint(rows, limits, limits if kind == "eq" else np.inf)
    for form in matrix, plain | {"jac": lambda x: rows}, plain:
        result = minimize(fun, x0, jac=True, constraints=form)
        assert result.success and result.maxcv <= 1e-8
        assert result.fun == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize("n", [3, 8, 25])
@pytest.mark.parametrize("copies", [1, 3])
def test_weights_that_sum_to_one_need_no_derivative(n, copies):
    variances = np.linspace(1, 9, n) ** 2
    budgets = [equality(lambda w, k=k: (w.sum() - 1) * 7.0**k) for k in range(copies)]
    result = minimize(
        lambda w: variances @ w**2, np.full(n, 1 / n), bounds=[(0, 1)] * n, constraints=budgets
    )
    assert result.success and result.fun == pytest.approx(1 / (1 / variances).sum(), rel=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_curved_equalities_may_depend_on_each_other(seed):
    forms = (lambda x: x @ x - 1, lambda x: np.linalg.norm(x) - 1, lambda x: np.log(x @ x))
    x0 = np.random.default_rng(seed).normal(size=3)
    result = minimize(linear, x0, jac=True, constraints=[equality(form) for form in forms])
    assert result.success and result.fun == pytest.approx(-LENGTH, rel=1e-6)


@pytest.mark.parametrize("degree", [5, 7])
@pytest.mark.parametrize("is_linear", [True, False])
def test_a_bound_on_the_errors_of_a_fit_may_end_far_below_its_terms(degree, is_linear):
    t = np.cos(np.linspace(0, np.pi, 40))
    table, ones = np.polynomial.chebyshev.chebvander(t, degree), np.ones((t.size, 1))
    last = np.eye(degree + 2)[-1]
    rows, limits = np.block([[table, -ones], [-table, -ones]]), np.r_[np.exp(t), -np.exp(t)]
    best = linprog(last, 1e6 * rows, 1e6 * limits, bounds=(None, None)).fun
    curved = NonlinearConstraint(lambda z: rows @ np.r_[np.sinh(z[:-1]), z[-1]], -np.inf, limits)
    under = LinearConstraint(rows, ub=limits) if is_linear else curved
    result = minimize(lambda z: (z[-1], last), 3 * last, jac=True, constraints=under)
    assert result.success and result.fun == pytest.approx(best, rel=1e-3)
    c = result.certificate
    slopes = c.weights @ abs(c.subgradients) + c.f_scale / c.x_scale + c.forces / 100
    assert (abs(c.weights @ c.subgradients + c.normal) / slopes).max() <= 1.1 * c.imbalance_limit


def test_an_equality_may_be_written_as_two_inequalities():
    sides = (lambda x: x @ x - 1, lambda x: 1 - np.linalg.norm(x))
    both = [{"type": "ineq", "fun": side} for side in sides]
    result = minimize(linear, [0.6, 0, 0.8], jac=True, constraints=both)
    assert result.success and result.fun == pytest.approx(-LENGTH, rel=1e-6)


def test_a_linear_constraint_is_differenced_only_once():
    n, calls = 40, []
    target = np.linspace(0, 1, n)
    budget = equality(lambda x: calls.append(x) or x.sum() - 1)
    fun = lambda x: (abs(x - target).sum(), np.sign(x - target))  # noqa: E731
    result = minimize(fun, np.zeros(n), jac=True, constraints=budget)
    assert result.success and result.fun == pytest.approx(target.sum() - 1)
    assert len(calls) <= 3 * n + 3 * result.nfev


@pytest.mark.parametrize(
    ("curve", "best"),
    [
        (lambda x: x[0] + x[1] + max(x[0] - 2, 0) ** 2, (3, -4)),
        (lambda x: x[0] + x[1] + 2 * max(x[0] - 2, 0), (3, -5)),
    ],
)
def test_a_constraint_is_linear_only_for_as_long_as_it_stays_so(curve, best):
    fun = lambda x: ((x - best) @ (x - best) + 1, 2 * (x - best))  # noqa: E731
    result = minimize(fun, [-1, 1], jac=True, constraints=equality(curve))
    assert result.success
    assert_allclose(result.x, best, atol=1e-3)


def test_long_steps_that_leave_the_domain_of_a_constraint_do_no_harm():
    root = {"type": "ineq", "fun": lambda x: math.sqrt(1.001 - x[0]) - x[1]}
    fun = lambda x: (x[0] ** 2 - x[1], [2 * x[0], -1])  # noqa: E731
    result = minimize(fun, [1, 0], jac=True, constraints=root)
    assert result.success and 4 * result.x[0] * result.x[1] == pytest.approx(-1, rel=1e-3)


@pytest.mark.parametrize("distance", [1e4, 1e10])
def test_the_steps_do_not_remember_a_far_start(distance):
    fun = lambda x: ((x - C / 10) @ (x - C / 10), 2 * (x - C / 10))  # noqa: E731
    outside = NonlinearConstraint(lambda x: x @ x, 1, np.inf)
    result = minimize(fun, distance * np.array([1, -1, 0.5]), jac=True, constraints=outside)
    assert result.success and result.fun == pytest.approx((1 - LENGTH / 10) ** 2, rel=1e-6)


@pytest.mark.parametrize("lower", [-np.inf, 1])
def test_differences_follow_a_shear(lower):
    """At a condition of 1e6, about one run in five ends over 1e-6 above the minimum."""

    def gap(seed):
        rng = np.random.default_rng(seed)
        shear = np.diag([1, 1e3, 1e6]) @ np.linalg.qr(rng.normal(size=(3, 3)))[0]
        ball = NonlinearConstraint(lambda y: np.linalg.norm(shear @ y - 1), lower, 1)
        x0 = np.linalg.solve(shear, 1 + rng.normal(size=3))
        fun = lambda y: (C @ (shear @ y - 1), C @ shear)  # noqa: E731
        result = minimize(fun, x0, jac=True, constraints=ball)
        assert result.success
        return abs(result.fun / LENGTH + 1)

    gaps = [gap(seed) for seed in range(15)]
    assert np.median(gaps) <= 1e-6 and np.count_nonzero(np.array(gaps) > 1e-4) <= 2


@pytest.mark.parametrize("seed", range(2))
def test_differences_do_not_take_many_kinks_for_curvature(seed):
    loads = 10 ** np.random.default_rng(seed).uniform(-3, 0, 12)
    stress = NonlinearConstraint(lambda x: (loads / x).max(), -np.inf, 1)
    fun = lambda x: (x.sum(), np.ones(12))  # noqa: E731
    result = minimize(fun, np.full(12, 2.0), jac=True, bounds=[(1e-4, 9)] * 12, constraints=stress)
    assert result.success and result.fun == pytest.approx(loads.sum(), rel=1e-6)


def test_differences_follow_a_shift_through_overflowing_values():
    loads, origin = np.array([0.2, 0.5, 0.9]), 1e3
    stress = NonlinearConstraint(lambda x: (loads * np.exp(origin - x)).max(), -np.inf, 1)
    fun = lambda x: (C @ (x - origin), C)  # noqa: E731
    with np.errstate(over="ignore", invalid="ignore"):
        result = minimize(fun, np.full(3, origin + 1), jac=True, constraints=stress)
    assert result.success and result.fun == pytest.approx(C @ np.log(loads), rel=1e-6)


def single(x):
    return np.float32(x.astype(np.float32) @ x.astype(np.float32))


def printed(x):
    return round(x @ x, 6)


def noisy(x):
    return x @ x + 1e-6 * np.sin(1e12 * (C @ x))


@pytest.mark.parametrize("square", [single, printed, noisy])
@pytest.mark.parametrize("jac", ["2-point", lambda x: 2 * x], ids=["differences", "jac"])
@pytest.mark.parametrize("lower", [-np.inf, 0.7])
def test_a_constraint_holds_as_well_as_its_values_allow(square, jac, lower):
    ball = NonlinearConstraint(square, lower, 0.7, jac=jac)
    result = minimize(linear, [0.3, -1.2, 0.7], jac=True, constraints=ball)
    assert result.success and result.maxcv <= 2e-5
    assert result.fun == pytest.approx(-LENGTH * 0.7**0.5, rel=1e-4)


def test_a_relative_step_is_honoured():
    points, x0 = [], np.array([0.3, -1.2, 0.7])
    square = lambda x: points.append(x) or x @ x  # noqa: E731
    ball = NonlinearConstraint(square, -np.inf, 1, finite_diff_rel_step=[1e-4, 1e-5, 1e-6])
    result = minimize(linear, x0, jac=True, constraints=ball)
    assert result.success and result.fun == pytest.approx(-LENGTH, rel=1e-6)
    for step in np.diag([1e-4, 1e-5, 1e-6] * abs(x0)):
        assert any(np.allclose(abs(x - x0), step, rtol=1e-6, atol=0) for x in points)


def test_a_wrong_relative_step_is_named():
    ball = NonlinearConstraint(lambda x: x @ x, 0, 1, finite_diff_rel_step=[1e-4, 1e-5])
    with pytest.raises(ValueError, match=r"constraints\[0\]\.finite_diff_rel_step"):
        minimize(linear, C, jac=True, constraints=ball)


def test_differences_follow_a_shear_among_kinks():
    def gap(rng):
        shear = np.diag([1, 1e3, 1e6]) @ np.linalg.qr(rng.normal(size=(3, 3)))[0]
        cube = NonlinearConstraint(lambda y: abs(shear @ y - 1).max(), -np.inf, 1)
        x0 = np.linalg.solve(shear, 1 + rng.normal(size=3))
        fun = lambda y: (C @ (shear @ y - 1), C @ shear)  # noqa: E731
        return 1 + minimize(fun, x0, jac=True, constraints=cube).fun / C.sum()

    gaps = [gap(np.random.default_rng(seed)) for seed in range(5)]
    assert np.median(gaps) <= 1e-5 and max(gaps) <= 1e-3
