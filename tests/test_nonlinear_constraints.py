"""Nonlinear constraints, against known minima and multipliers."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from objectives import gap, solve
from scipy.optimize import NonlinearConstraint

from nonsmooth import Status, minimize, problems

C = np.array([1.0, 2.0, 3.0])
STARTS = [np.zeros(3), np.array([0.3, -1.2, 0.7]), np.array([80.0, -50.0, 20.0])]


def linear(x):
    return C @ x, C


def sphere(lower, upper):
    return NonlinearConstraint(lambda x: x @ x, lower, upper, jac=lambda x: 2 * x)


def times(factor, c):
    if hasattr(c, "A"):
        return c
    scaled = lambda x: factor * c.fun(x), factor * c.lb, factor * c.ub
    return NonlinearConstraint(*scaled, jac=lambda x: factor * c.jac(x))


@pytest.mark.parametrize("slug", problems.slugs("nonlinear"))
@pytest.mark.parametrize("factor", [1, 1e-4, 1e4])
def test_the_test_problems_are_solved_from_inside_and_outside(slug, factor):
    p = problems.get(slug)
    p = replace(p, constraints=[times(factor, c) for c in p.constraints])
    curved = next(k for k, c in enumerate(p.constraints) if not hasattr(c, "A"))
    for x0 in [p.x0] if slug == "nl-equil" else [p.x0, np.full(p.n, 3.0)]:
        result = solve(replace(p, x0=x0))
        assert result.success and result.maxcv <= 1e-8
        assert abs(gap(p, result.fun)) <= 1e-6
        if p.multipliers is not None:
            ours = factor * result.multipliers.constraints[curved]
            assert_allclose(abs(ours), abs(p.multipliers), rtol=1e-2, atol=1e-3)


@pytest.mark.parametrize("x0", STARTS)
@pytest.mark.parametrize("method", ["metric-bundle", "centres"])
@pytest.mark.parametrize("jac", [np.sign, "2-point"])
def test_a_constraint_may_be_active_at_its_kink(x0, method, jac):
    ball = NonlinearConstraint(lambda x: abs(x).sum(), -np.inf, 1, jac=jac)
    result = minimize(linear, x0, method=method, jac=True, constraints=ball)
    assert result.success and result.maxcv <= 1e-8
    assert_allclose([*result.x, *result.multipliers.constraints[0]], (0, 0, -1, 3), atol=1e-3)


@pytest.mark.parametrize("x0", STARTS)
def test_an_equality_is_met(x0):
    result = minimize(linear, x0, jac=True, constraints={"type": "eq", "fun": lambda x: 1 - x @ x})
    assert result.success and result.maxcv <= 1e-8
    assert result.fun == pytest.approx(-np.linalg.norm(C), rel=1e-7)
    assert_allclose(result.multipliers.constraints[0], -np.linalg.norm(C) / 2, rtol=1e-3)


@pytest.mark.parametrize("x0", STARTS)
def test_an_equality_may_have_kinks(x0):
    surface = NonlinearConstraint(lambda x: abs(x).sum(), 1, 1, jac=np.sign)
    result = minimize(linear, x0, jac=True, constraints=surface)
    assert result.success
    assert_allclose(result.x, (0, 0, -1), atol=1e-6)


@pytest.mark.parametrize("x0", STARTS)
@pytest.mark.parametrize("upper", [1, 4])
def test_the_inner_side_of_a_shell_holds(x0, upper):
    target = 0.3 * C / np.linalg.norm(C)
    distance = lambda x: ((x - target) @ (x - target), 2 * (x - target))  # noqa: E731
    result = minimize(distance, x0, jac=True, constraints=sphere(1, upper))
    assert result.success and result.fun == pytest.approx(0.49, rel=1e-5)
    assert_allclose(result.multipliers.constraints[0], -0.7, rtol=1e-2)


@pytest.mark.parametrize("x0", STARTS)
@pytest.mark.parametrize("method", ["metric-bundle", "centres"])
def test_an_empty_set_is_infeasible(x0, method):
    far = {"type": "ineq", "fun": lambda x, centre: 1 - abs(x - centre).sum(), "args": (3,)}
    for constraints in [sphere(-np.inf, -1)], [sphere(-np.inf, 1), far]:
        result = minimize(linear, x0, method=method, jac=True, constraints=constraints)
        assert result.status == Status.INFEASIBLE
        assert result.maxcv >= 1


@pytest.mark.parametrize("x0", STARTS)
def test_f_may_be_undefined_outside(x0):
    def fun(x):
        if x @ x >= 1:
            return np.nan, None
        return C @ x - np.sqrt(1 - x @ x), C + x / np.sqrt(1 - x @ x)

    result = minimize(fun, x0, jac=True, constraints=sphere(-np.inf, 1))
    assert result.success and result.fun == pytest.approx(-np.sqrt(15), rel=1e-7)


def test_constraints_in_very_different_units_work_together():
    units = np.array([1e-6, 1e6])
    both = NonlinearConstraint(lambda x: units * [x[:2] @ x[:2], x[2] ** 2], 0, units * [5, 1])
    result = minimize(linear, STARTS[2], jac=True, constraints=both)
    assert result.success and result.fun == pytest.approx(-8, rel=1e-6)
    assert_allclose(result.multipliers.constraints[0] * units, (0.5, 1.5), rtol=1e-2)


@pytest.mark.parametrize("slug", ["nl-rosen-suzuki", "nl-wong1"])
def test_the_method_of_centres_finds_minimum_and_multipliers(slug):
    p = problems.get(slug)
    result = solve(replace(p, x0=np.full(p.n, 3.0)), method="centres")
    assert result.success and gap(p, result.fun) <= 1e-6
    assert_allclose(result.multipliers.constraints[0], p.multipliers, rtol=1e-2, atol=1e-3)


@pytest.mark.parametrize("seed", range(6))
def test_an_equality_is_certified_after_a_far_start(seed):
    x0 = 100 * np.random.default_rng(seed).normal(size=3)
    result = minimize(linear, x0, jac=True, constraints=sphere(1, 1))
    assert result.success and result.fun == pytest.approx(-np.linalg.norm(C))


def test_differences_find_the_way_into_the_domain_of_f():
    def fun(x):
        room = 1 - x @ x
        return (C @ x - room**0.5, C + x / room**0.5) if room > 0 else (np.nan, x)

    ball = NonlinearConstraint(lambda x: x @ x, -np.inf, 1)
    result = minimize(fun, STARTS[2], jac=True, constraints=ball)
    assert result.success and result.fun == pytest.approx(-np.sqrt(C @ C + 1))


def test_a_start_at_the_centre_of_a_forbidden_ball_makes_no_wild_step():
    points = []

    def fun(x):
        points.append(x)
        return (x - C / 10) @ (x - C / 10), 2 * (x - C / 10)

    outside = NonlinearConstraint(lambda x: x @ x, 1, np.inf)
    result = minimize(fun, STARTS[0], jac=True, constraints=outside)
    assert_allclose(result.x, C / np.linalg.norm(C), atol=1e-3)
    assert np.abs(points).max() < 100


@pytest.mark.parametrize("distance", [1e-9, 1e9])
def test_differences_see_a_constraint_at_any_distance(distance):
    beyond = {"type": "ineq", "fun": lambda x: C @ x - distance}
    result = minimize(lambda x: (abs(x).sum(), np.sign(x)), STARTS[0], jac=True, constraints=beyond)
    assert result.success and result.fun == pytest.approx(distance / 3, rel=1e-6, abs=0)


def test_differences_reach_a_corner_where_many_kinks_meet():
    c = np.arange(1.0, 21)
    ball = NonlinearConstraint(lambda x: abs(x).sum(), -np.inf, 1)
    result = minimize(lambda x: (c @ x, c), np.zeros(20), jac=True, constraints=ball)
    assert result.maxcv <= 1e-8 and result.fun == pytest.approx(-20, rel=1e-5)
