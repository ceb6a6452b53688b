"""What every method owes its users. Each test stands for a fault known from other solvers."""

import contextlib
import gc
import io
import time
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from objectives import METHODS, MINIMIZER, START, WITH_LINEAR_CONSTRAINTS, Recorded, b, value_of
from scipy.optimize import LinearConstraint

from nonsmooth import Status, minimize


@pytest.fixture(params=METHODS)
def method(request):
    return request.param


def assert_solved(result, x, f=None, atol=1e-5):
    assert result.success, result.message
    assert_allclose(result.x, x, rtol=0, atol=atol)
    if f is not None:
        assert result.fun == pytest.approx(f, abs=atol)


def test_threads_do_not_disturb_each_other(method):
    def run(shift):
        def fun(x):
            time.sleep(0.001)
            return b(x - shift)

        result = minimize(fun, START, method=method, jac=True)
        return result.x.tolist(), result.nit, result.nfev

    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(run, range(8))) == [run(shift) for shift in range(8)]


def test_the_objective_may_call_the_solver(method):
    def outer(a):
        def inner(x):
            return abs(x - a) + 2 * abs(x - 3), np.sign(x - a) + 2 * np.sign(x - 3)

        best = minimize(inner, [0.0], method=method, jac=True)
        return abs(a - 1) + 2 * best.fun, np.sign(a - 1) + 2 * np.sign(a - best.x)

    result = minimize(outer, [0.0], method=method, jac=True, tol=1e-6)
    assert_allclose([*result.x, result.fun], [3, 2], atol=1e-4)


@pytest.mark.parametrize("kind", [KeyError, KeyboardInterrupt, StopIteration])
def test_an_exception_reaches_the_caller_as_itself(method, kind, capfd):
    error = kind("mine")

    def fail_third(x):
        if len(fun.points) == 3:
            raise error
        return b(x)

    fun = Recorded(fail_third)
    with pytest.raises(kind) as caught:
        minimize(fun, START, method=method, jac=True)
    assert caught.value is error
    assert len(fun.points) == 3
    assert capfd.readouterr() == ("", "")
    assert_solved(minimize(b, START, method=method, jac=True), MINIMIZER)


def test_nothing_is_kept_after_an_exception(method):
    fun = Recorded(lambda x: 1 / 0)
    alive = weakref.ref(fun)
    with contextlib.suppress(ZeroDivisionError):
        minimize(fun, START, method=method, jac=True)
    del fun
    gc.collect()
    assert alive() is None


def test_a_nan_subgradient_is_a_failure_with_the_best_point(method):
    fun = Recorded(lambda x: b(x) if len(fun.points) < 3 else (b(x)[0], [np.nan, 1]))
    result = minimize(fun, START, method=method, jac=True, maxfev=200)
    assert result.status == Status.NOT_FINITE
    assert "NaN" in result.message
    assert result.fun == b(result.x)[0] == min(b(x)[0] for x in fun.points)


@pytest.mark.parametrize("method", WITH_LINEAR_CONSTRAINTS)
def test_a_constraint_may_be_given_twenty_times(method):
    rows = [LinearConstraint([1, 1], 0)] * 20
    result = minimize(b, START, method=method, jac=True, constraints=rows)
    assert_solved(result, (2, -2), 1)
    assert sum(result.multipliers.constraints) == pytest.approx(-1, abs=1e-3)


@pytest.mark.parametrize("jac", [True, None])
def test_bounds_hold_at_every_call(method, jac):
    def fun(x):
        assert x[0] >= 2 and x[1] <= -3
        return b(x) if jac else b(x)[0]

    result = minimize(fun, (-4, 3), method=method, jac=jac, bounds=[(2, None), (None, -3)])
    assert_solved(result, (2, -3), 3)
    assert_allclose(result.multipliers.bounds, (-1, 2), rtol=1e-4)


@pytest.mark.parametrize(("factor", "shift"), [(1e-9, 0), (1e9, 0), (1, 1e6), (1, -100)])
def test_the_units_and_origin_of_f_do_not_matter(method, factor, shift):
    def fun(x):
        return factor * b(x)[0] + shift, factor * b(x)[1]

    assert_solved(minimize(fun, START, method=method, jac=True), MINIMIZER, atol=3e-5)


@pytest.mark.parametrize("method", WITH_LINEAR_CONSTRAINTS)
def test_inconsistent_constraints_are_infeasible(method):
    rows = [LinearConstraint([1, 1], lb=3), LinearConstraint([1, 1], ub=2)]
    result = minimize(b, START, method=method, jac=True, constraints=rows)
    assert (result.status, result.success) == (Status.INFEASIBLE, False)
    assert result.maxcv > 0


def test_crossed_bounds_name_their_index(method):
    with pytest.raises(ValueError, match="index 1"):
        minimize(b, START, method=method, jac=True, bounds=[(0, 1), (2, 1)])


def test_the_objective_owns_its_argument_and_its_gradient(method):
    x0, kept, buffer = np.array(START), [], np.empty(2)

    def fun(x):
        f, buffer[:] = b(x)
        kept.append(x)
        x[:] = len(kept)
        return f, buffer

    assert_solved(minimize(fun, x0, method=method, jac=True), MINIMIZER)
    assert [x[0] for x in kept] == list(range(1, len(kept) + 1))
    assert_array_equal(x0, START)


def read_only(values):
    array = np.array(values)
    array.flags.writeable = False
    return array


@pytest.mark.parametrize(
    "x0",
    [[3, 3], (3, 3), np.float32(START), np.full(6, 3.0)[::3], read_only(START), pd.Series(START)],
    ids=["ints", "tuple", "float32", "strided", "read-only", "series"],
)
def test_any_vector_is_a_start(method, x0):
    result = minimize(b, x0, method=method, jac=True)
    assert_solved(result, MINIMIZER)
    assert result.x.dtype == np.float64


@pytest.mark.parametrize(
    "dress",
    [
        lambda f, g: (f, g.tolist()),
        lambda f, g: (f, g.astype(np.float32)),
        lambda f, g: (f, g[:, None]),
        lambda f, g: (np.array([f]), g),
        lambda f, g: [f, g],
    ],
    ids=["list", "float32", "column", "array of one", "list of both"],
)
def test_an_answer_may_come_in_any_dress(method, dress):
    assert_solved(minimize(lambda x: dress(*b(x)), START, method=method, jac=True), MINIMIZER)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"fun": lambda x: None}, r"must return \(f, g\).*None"),
        ({"fun": lambda x: None, "jac": None}, "must be real, not None"),
        ({"fun": b, "jac": None}, "pass jac=True"),
        ({"fun": lambda x: (1j, x)}, "must be real"),
        ({"fun": lambda x: (1.0, np.ones(3))}, r"shape \(3,\), but x0 has 2"),
        ({"x0": []}, "x0 is empty"),
        ({"x0": [0, np.nan]}, r"x0\[1\] is nan"),
        ({"method": "pbum"}, "Did you mean 'pbun'"),
        ({"maxfew": 3}, "Did you mean 'maxfev'"),
        ({"options": {"bundel_size": 9}}, "Did you mean 'bundle_size'"),
        ({"warmstart": 3}, "Did you mean 'warm_start'"),
        ({"tol": -1}, "tol is -1"),
        ({"maxfev": 5, "options": {"maxfev": 6}}, "maxfev is 5"),
        ({"jac": "jaxx"}, "Did you mean 'jax'"),
    ],
)
def test_bad_input_names_its_cause(method, change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        minimize(**{"fun": b, "x0": START, "method": method, "jac": True} | change)


def test_nan_at_the_start_is_reported(method):
    result = minimize(lambda x: (np.nan, x), START, method=method, jac=True)
    assert (result.status, result.nfev) == (Status.NOT_FINITE, 1)
    assert "at the start" in result.message


def test_a_step_out_of_the_domain_is_taken_back(method):
    def fun(x):
        if x[0] <= 0:
            return np.nan, [np.nan]
        return abs(np.log(x) + 3), np.sign(np.log(x) + 3) / x

    assert_solved(minimize(fun, [0.5], method=method, jac=True), [np.exp(-3)], atol=1e-6)


def test_variables_may_be_fixed(method):
    one = minimize(value_of(b), START, method=method, bounds=[(None, None), (0.5, 0.5)])
    assert_solved(one, (1, 0.5), 5)
    assert_solved(minimize(value_of(b), START, method=method, bounds=[(3, 3)] * 2), START, 12)


def test_the_callback_can_stop_the_run(method):
    def stop_at_second(x):
        if len(callback.points) == 2:
            raise StopIteration

    callback = Recorded(stop_at_second)
    result = minimize(b, START, method=method, jac=True, callback=callback)
    assert (result.status, result.success, len(callback.points)) == (Status.STOPPED, False, 2)
    assert result.fun == b(result.x)[0]


@pytest.mark.parametrize("at_kink", [(1, 2), (0, 0)])
def test_a_start_at_the_minimum_is_a_success(method, at_kink):
    def fun(x):
        return b(x)[0], np.where(x == MINIMIZER, at_kink, b(x)[1])

    assert_solved(minimize(fun, MINIMIZER, method=method, jac=True), MINIMIZER, atol=0)


def test_a_run_is_quiet_unless_asked(method, capfd):
    minimize(b, START, method=method, jac=True)
    with contextlib.redirect_stderr(io.StringIO()) as shown:
        result = minimize(b, START, method=method, jac=True, progress=True)
    assert capfd.readouterr() == ("", "")
    assert f"{result.nfev} evaluations" in shown.getvalue()
    assert "f=" in shown.getvalue() and "stationarity=" in shown.getvalue()


def test_the_start_may_be_a_scalar(method):
    def fun(e):
        terms = np.array([1, 2, 4]) * e - [3, 2, 2]
        return abs(terms).sum(), np.sign(terms) @ [1, 2, 4]

    assert_solved(minimize(fun, 0.0, method=method, jac=True), [0.5], 3.5)


def test_an_l1_line_needs_no_subgradient(method):
    t, y = np.arange(5), np.array([1, 3, 5, 7, 30])
    result = minimize(lambda c: abs(c[0] + c[1] * t - y).sum(), [0, 0], method=method)
    assert_solved(result, (1, 2), 21, atol=1e-4)


def test_differences_are_not_blind_at_a_tie(method):
    assert_solved(minimize(lambda x: abs(x).max(), (-1, -1), method=method), (0, 0))


def test_a_lagrangian_dual_recovers_the_primal(method):
    values, weights = np.array([10, 7, 4]), np.array([4, 3, 2])

    def dual(u):
        packed = values > u * weights
        slack = 6 - weights @ packed
        return values @ packed + u * slack, [slack], packed

    result = minimize(dual, [0], method=method, jac=True, bounds=[(0, None)])
    assert_solved(result, [7 / 3], 44 / 3)
    assert_allclose(result.primal, (1, 2 / 3, 0), atol=1e-3)


def test_an_unbounded_function_is_recognized_soon(method):
    def fun(x):
        return 3 * abs(x[0]) + x[1], [3 * np.sign(x[0]), 1]

    result = minimize(fun, START, method=method, jac=True)
    assert result.status == Status.UNBOUNDED
    assert result.nfev < 500


def test_a_nonconvex_kink_is_found(method):
    result = minimize(
        lambda x: (abs(x**2 - 1), np.sign(x**2 - 1) * 2 * x), [0.1], method=method, jac=True
    )
    assert_solved(result, np.sign(result.x), 0)


def test_a_reversed_subgradient_is_suspected(method):
    result = minimize(lambda x: (b(x)[0], -b(x)[1]), START, method=method, jac=True)
    assert result.status == Status.STALLED
    assert "check_subgradient" in result.message
    assert result.nfev < 2000


@pytest.mark.parametrize("unit", [1e-9, 1e9])
@pytest.mark.parametrize("jac", [True, None])
def test_the_units_of_x_do_not_matter(method, unit, jac):
    def fun(x):
        f, g = b(x / unit)
        return (f, g / unit) if jac else f

    result = minimize(fun, (0, 0), method=method, jac=jac)
    assert_solved(result, unit * np.array(MINIMIZER), atol=unit * 1e-5)


@pytest.mark.parametrize("jac", [True, None])
def test_a_small_budget_gives_the_best_of_its_calls(method, jac):
    fun = Recorded(b if jac else value_of(b))
    result = minimize(fun, START, method=method, jac=jac, maxfev=3)
    assert result.nfev == len(fun.points) <= 3
    assert result.status == Status.BUDGET_SPENT
    assert result.fun == b(result.x)[0] == min(b(x)[0] for x in fun.points)


def test_maxiter_limits_the_iterations(method):
    result = minimize(b, START, method=method, jac=True, maxiter=2)
    assert (result.status, result.nit) == (Status.BUDGET_SPENT, 2)


@pytest.mark.parametrize("method", ["metric-bundle", "pnew", "pvar", "vmc", "centres"])
def test_a_size_that_does_not_fit_is_refused(method):
    with pytest.raises(MemoryError, match=r"GB of memory.*'limited-memory' fits"):
        minimize(b, np.zeros(100_000), method=method, jac=True)


def test_a_method_names_one_that_takes_the_constraint():
    circle = {"type": "eq", "fun": lambda x: x @ x - 1}
    with pytest.raises(ValueError, match=r"cannot take nonlinear equalities.*'metric-bundle'"):
        minimize(b, START, method="centres", jac=True, constraints=circle)
    with pytest.raises(ValueError, match=r"cannot take linear constraints.*'metric-bundle'"):
        minimize(b, START, method="limited-memory", constraints=LinearConstraint([1, 1], 0))


@pytest.mark.parametrize("method", ["metric-bundle", "pbun", "pnew", "pvar", "vmc"])
def test_max_step_limits_the_distance_from_the_best_point(method):
    fun = Recorded(b)
    result = minimize(fun, START, method=method, jac=True, max_step=0.25)
    assert_solved(result, MINIMIZER)
    for k, x in enumerate(fun.points[1:], 1):
        assert np.linalg.norm(fun.points[:k] - x, axis=1).min() <= 0.25 + 1e-12


def test_a_small_bundle_still_gives_the_primal(method):
    def fun(x):
        signs = np.where(x > np.arange(6), 1.0, -1.0)
        return signs @ (x - np.arange(6)), signs, signs

    result = minimize(fun, np.full(6, 0.3), method=method, jac=True, bundle_size=5, tol=1e-5)
    assert_allclose(result.x, np.arange(6), atol=1e-3)
    cuts = result.certificate
    assert_allclose(result.primal, cuts.weights @ cuts.subgradients, atol=1e-12)
