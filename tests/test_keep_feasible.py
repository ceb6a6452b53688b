"""With `keep_feasible`, functions that raise outside the constraints are safe."""

import math
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, NonlinearConstraint

from nonsmooth import Solver, Status, minimax, minimize

C = np.array([1.0, 2.0, 3.0])


def ball(jac=lambda x: 2 * x):
    return NonlinearConstraint(lambda x: x @ x, -np.inf, 1, jac=jac, keep_feasible=True)


def guarded(fun, is_inside):
    def checked(x):
        assert is_inside(x), f"called outside, at {x}"
        checked.calls += 1
        return fun(x)

    checked.calls = 0
    return checked


@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_array])
@pytest.mark.parametrize("method", ["metric-bundle", "pbun"])
def test_differences_keep_to_a_linear_row(form, method):
    row = LinearConstraint(form([[1.0, 1, 1]]), ub=1, keep_feasible=True)
    fun = lambda x: abs(x - C).sum() + math.sqrt(1 - x.sum()) ** 3  # noqa: E731
    result = minimize(fun, np.zeros(3), method=method, constraints=row)
    assert result.success and result.fun == pytest.approx(5, rel=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_differences_keep_within_a_corner_of_rows_and_bounds(seed):
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(4, 5)) - 1
    corner = np.r_[0, rng.uniform(1, 2, 4)]
    multipliers = rng.uniform(0.5, 1, 4)
    slope = np.eye(5)[0] - multipliers @ rows
    fun = guarded(
        lambda x: 1 + slope @ (x - corner) + (x - corner) @ (x - corner),
        lambda x: (rows @ x <= rows @ corner).all() and (x >= 0).all(),
    )
    kept = LinearConstraint(rows, ub=rows @ corner, keep_feasible=True)
    result = minimize(fun, corner + 1, bounds=[(0, None)] * 5, constraints=kept)
    assert result.success and result.fun == pytest.approx(1, rel=1e-6)
    assert_allclose(result.multipliers.constraints[0], multipliers, rtol=1e-2)


def test_differences_stay_on_a_simplex():
    target = np.array([0.9, 0.4, -0.5, -0.2])
    fun = guarded(
        lambda w: (w - target) @ (w - target), lambda w: abs(w.sum() - 1) < 1e-13 and w.min() >= 0
    )
    budget = LinearConstraint(np.ones(4), 1, 1, keep_feasible=True)
    result = minimize(fun, np.full(4, 0.25), bounds=[(0, 1)] * 4, constraints=budget)
    assert result.success
    assert_allclose(result.x, [0.75, 0.25, 0, 0], atol=1e-3)


def test_other_constraints_keep_to_a_linear_row_too():
    row = LinearConstraint([[1, 1]], ub=1, keep_feasible=True)
    disc = {"type": "ineq", "fun": guarded(lambda x: 5 - x @ x, lambda x: x.sum() <= 1)}
    result = minimize(lambda x: -2 * x[0] - x[1], [0, 0], constraints=[disc, row])
    assert result.success
    assert_allclose(result.x, [2, -1], atol=1e-5)


@pytest.mark.parametrize("x0", [np.zeros(3), np.full(3, 3**-0.5), np.array([80.0, -50, 20])])
@pytest.mark.parametrize("jac", [True, None])
def test_fun_is_not_called_outside_a_nonlinear_inequality(x0, jac):
    distance = lambda x: (abs(x - C).sum(), np.sign(x - C)) if jac else abs(x - C).sum()  # noqa: E731
    fun = guarded(distance, lambda x: x @ x <= 1)
    result = minimize(fun, x0, jac=jac, constraints=ball() if jac else ball("2-point"))
    assert result.success and result.fun == pytest.approx(6 - 3**0.5, rel=1e-5)
    assert result.maxcv == 0 and result.nfev == fun.calls
    assert np.isfinite(result.history.fun).all()


@pytest.mark.parametrize("method", ["metric-bundle", "centres"])
def test_a_kept_constraint_may_have_kinks(method):
    c = np.arange(1.0, 7)
    box = NonlinearConstraint(
        lambda x: abs(x).max(),
        -np.inf,
        1,
        jac=lambda x: np.sign(x) * np.eye(6)[abs(x).argmax()],
        keep_feasible=True,
    )
    fun = guarded(lambda x: (c @ x, c), lambda x: abs(x).max() <= 1)
    result = minimize(fun, np.zeros(6), method=method, jac=True, constraints=box)
    assert result.success and result.fun == pytest.approx(-21, rel=1e-6)


def test_a_solver_asks_only_for_points_inside():
    solver = Solver(np.zeros(3), constraints=ball())
    while not solver.done:
        x = solver.ask()
        assert x @ x <= 1
        solver.tell(C @ x, C)
    assert solver.result.success and solver.result.fun == pytest.approx(-np.linalg.norm(C))


@pytest.mark.parametrize(
    ("kept", "is_inside", "best"),
    [
        (LinearConstraint(np.ones(3), ub=3, keep_feasible=True), lambda x: x.sum() <= 3, 1),
        (ball(), lambda x: x @ x <= 1, 2),
    ],
)
def test_minimax_keeps_to_them(kept, is_inside, best):
    result = minimax(guarded(lambda x: C - x, is_inside), np.zeros(3), constraints=kept)
    assert result.success and result.fun == pytest.approx(best, rel=1e-5)


def test_only_the_rows_that_ask_for_it_are_kept():
    both = NonlinearConstraint(lambda x: x**2, -np.inf, [1, 4], keep_feasible=[True, False])
    fun = guarded(lambda x: (-x.sum(), -np.ones(2)), lambda x: x[0] ** 2 <= 1)
    result = minimize(fun, [0, 5], jac=True, constraints=both)
    assert result.success and result.fun == pytest.approx(-3) and result.history.fun[0] == -5


def test_an_empty_set_ends_without_any_call():
    empty = NonlinearConstraint(lambda x: x @ x, -np.inf, -1, keep_feasible=True)
    result = minimize(guarded(None, lambda x: False), C, constraints=empty)
    assert result.status == Status.INFEASIBLE and result.nfev == 0
    assert result.maxcv == pytest.approx(1)


def test_an_equality_that_cannot_be_kept_is_named():
    sphere = NonlinearConstraint(lambda x: x @ x, 1, 1, keep_feasible=True)
    with pytest.warns(UserWarning, match=r"constraints\[1\]: keep_feasible"):
        result = minimize(lambda x: C @ x, C, constraints=[LinearConstraint(C, ub=99), sphere])
    assert result.success and result.fun == pytest.approx(-np.linalg.norm(C), rel=1e-6)


def test_a_row_without_an_inside_is_named():
    rows = LinearConstraint([C, -C], ub=[1, -1], keep_feasible=True)
    with pytest.warns(UserWarning, match=r"constraints\[0\]: keep_feasible"):
        result = minimize(lambda x: x @ x, C, constraints=rows)
    assert result.success and result.fun == pytest.approx(1 / (C @ C), rel=1e-5)


@pytest.mark.parametrize("parts", [{"A": np.eye(3)}, {"fun": lambda x: x}])
def test_flags_of_the_wrong_length_are_refused(parts):
    wrong = SimpleNamespace(lb=0, ub=9, keep_feasible=[True, False], **parts)
    with pytest.raises(ValueError, match="keep_feasible has 2 elements, but there are 3 rows"):
        minimize(lambda x: x @ x, C, constraints=wrong)
