"""A target and a time limit end any run, and leave it fit to go on."""

import itertools
import time
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from objectives import METHODS, l1_fit, value_of
from scipy.optimize import NonlinearConstraint

from nonsmooth import Solver, Status, least_absolute, minimax, minimize

FIT, X0 = l1_fit(30, 5)[0], np.zeros(5)


@pytest.fixture
def slow(monkeypatch):
    """Makes each call of a function take a second, by a clock that stands still otherwise."""
    now, ticks = [0], itertools.count(1)
    monkeypatch.setattr(time, "monotonic", lambda: now[0])
    monkeypatch.setattr("nonsmooth._problem.functions.monotonic", time.monotonic)
    return lambda fun: lambda x: now.__setitem__(0, next(ticks)) or fun(x)


@pytest.mark.parametrize("method", METHODS)
def test_a_target_ends_the_run_at_the_first_value_that_meets_it(method):
    whole = minimize(FIT, X0, jac=True, method=method)
    target = 1.05 * whole.fun
    result = minimize(FIT, X0, jac=True, method=method, target=target)
    assert result.success and result.status == Status.TARGET_REACHED == 7
    assert result.nfev == np.argmax(whole.history.fun <= target) + 1
    assert result.fun <= target and result.accuracy == np.inf


def test_a_target_below_the_minimum_changes_nothing():
    result = minimize(FIT, X0, jac=True, target=-1)
    assert result.status == Status.SUCCESS
    assert_array_equal(result.history.fun, minimize(FIT, X0, jac=True).history.fun)


def test_an_infeasible_point_does_not_reach_the_target():
    outside = NonlinearConstraint(lambda x: x[0], 1, np.inf, lambda x: [1.0])
    result = minimize(
        lambda x: (abs(x[0]), np.sign(x)), [0.1], jac=True, constraints=outside, target=0.5
    )
    assert result.status == Status.SUCCESS and result.fun == pytest.approx(1)


def test_a_solver_keeps_its_target_in_a_checkpoint_and_goes_on_to_a_new_one(tmp_path):
    def finished(solver):
        while not solver.done:
            solver.tell(*FIT(solver.ask()))
        solver.save(tmp_path / "run.npz")
        return solver.result

    whole = minimize(FIT, X0, jac=True)
    Solver(X0, target=1.05 * whole.fun).save(tmp_path / "run.npz")
    assert finished(Solver.load(tmp_path / "run.npz")).status == Status.TARGET_REACHED
    result = finished(Solver.load(tmp_path / "run.npz", target=-np.inf))
    assert_array_equal(result.history.fun, whole.history.fun)


def test_a_time_limit_returns_the_best_point(slow):
    result = minimize(slow(FIT), X0, jac=True, max_seconds=7.5)
    assert (result.status, result.nfev) == (Status.BUDGET_SPENT, 8)
    assert result.fun == result.history.fun.min() and "max_seconds" in result.message


@pytest.mark.parametrize("solve", [least_absolute, partial(minimax, absolute=True)])
def test_pieces_heed_both_limits_within_their_differences(slow, solve):
    t = np.linspace(0, 3, 12)

    def residuals(p):
        return p[0] * np.exp(-p[1] * t) + p[2] - np.cos(t)

    whole = solve(residuals, [1, 1, 0])
    reached = solve(residuals, [1, 1, 0], target=2 * whole.fun)
    assert reached.status == Status.TARGET_REACHED and reached.fun <= 2 * whole.fun
    late = solve(slow(residuals), [1, 1, 0], max_seconds=5.5)
    assert (late.status, late.nfev) == (Status.BUDGET_SPENT, 6) and "max_seconds" in late.message
    with pytest.raises(ValueError, match="gap needs cuts"):
        solve(residuals, [1, 1, 0], gap=0.1)


def test_each_resumed_call_has_its_own_time(slow, tmp_path):
    given = {"jac": True, "checkpoint": tmp_path / "run.npz", "resume": True, "max_seconds": 9.5}
    results = [minimize(slow(FIT), X0, **given) for _ in range(12)]
    assert not results[0].success and results[-2].success
    assert_array_equal(results[-1].history.fun, minimize(FIT, X0, jac=True).history.fun)


@pytest.mark.parametrize("given", [{"target": np.nan}, {"max_seconds": 0}, {"max_seconds": "1"}])
def test_a_limit_that_is_no_limit_is_named(given):
    with pytest.raises((TypeError, ValueError), match=next(iter(given))):
        minimize(value_of(FIT), X0, **given)
