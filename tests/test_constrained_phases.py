"""The phases of the default method under nonlinear constraints, each on what it is there for."""

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from scipy.optimize import NonlinearConstraint, brentq

from nonsmooth import Status, minimize


def largest(values, jacobian):
    """One constraint that is the maximum of these."""
    subgradient = lambda x: jacobian(x)[values(x).argmax()]  # noqa: E731
    return NonlinearConstraint(lambda x: values(x).max(), -np.inf, 0, jac=subgradient)


@pytest.mark.parametrize("weight", [1, 1e2, 1e4])
@pytest.mark.parametrize("x0", [(0.08, 0.06), (0.6, 0.8), (-3, 1)])
def test_a_heavy_objective_does_not_shorten_the_steps_along_a_curve(weight, x0):
    """The Maratos effect. The weight 100 and the first start give CUTEst's BT1."""
    circle = NonlinearConstraint(lambda x: x @ x, 1, 1, jac=lambda x: 2 * x)
    fun = lambda x: (weight * (x @ x - 1) - x[0], 2 * weight * x - [1, 0])  # noqa: E731
    result = minimize(fun, x0, jac=True, constraints=circle)
    assert result.success and result.fun == pytest.approx(-1, rel=1e-5)
    assert result.nfev <= 60


@pytest.mark.parametrize("seed", range(4))
def test_nor_does_a_very_heavy_one_in_more_variables(seed):
    rng = np.random.default_rng(seed)
    a, c = rng.uniform(0.3, 3, 5), rng.normal(size=5)
    surface = NonlinearConstraint(lambda x: a @ x**2, 1, 1, jac=lambda x: 2 * a * x)
    fun = lambda x: (1e6 * (a @ x**2 - 1) + c @ x, 2e6 * a * x + c)  # noqa: E731
    result = minimize(fun, rng.normal(size=5), jac=True, constraints=surface)
    assert result.success and result.fun == pytest.approx(-((c @ (c / a)) ** 0.5), rel=1e-6)
    assert result.nfev <= 80


@pytest.mark.parametrize(
    ("fun", "x0", "best"),
    [
        (lambda x: (x.sum(), np.ones(3)), (2, 2, 2), -(3**0.5)),
        (lambda x: (x**2 @ [1, 2, 3], x * [2, 4, 6]), (0, 1, 2), 1),
    ],
    ids=["maximum", "saddle"],
)
def test_a_symmetric_start_does_not_lead_to_another_stationary_point(fun, x0, best):
    sphere = NonlinearConstraint(lambda x: x @ x, 1, 1, jac=lambda x: 2 * x)
    result = minimize(fun, x0, jac=True, constraints=sphere)
    assert result.success and result.fun == pytest.approx(best, rel=1e-6)


def test_a_smooth_problem_takes_about_ten_calls():
    """Hock and Schittkowski's problem 71."""

    def fun(x):
        outer, inner = x[0] * x[3], x[:3].sum()
        return outer * inner + x[2], [outer + x[3] * inner, outer, outer + 1, x[0] * inner]

    both = NonlinearConstraint(
        lambda x: [x.prod(), x @ x], [25, 40], [np.inf, 40], jac=lambda x: [x.prod() / x, 2 * x]
    )
    result = minimize(fun, [1, 5, 5, 1], jac=True, bounds=[(1, 5)] * 4, constraints=both)
    assert result.success and result.fun == pytest.approx(17.0140173) and result.nfev <= 12


@pytest.mark.parametrize(("n", "power"), [(10, 1), (50, 2), (30, 3)])
@pytest.mark.parametrize("start", [0.01, 0.5])
def test_a_maximum_of_many_may_have_all_its_pieces_active(n, power, start):
    loads = np.random.default_rng(n).uniform(0.001, 0.01, n)
    stress = largest(
        lambda x: loads / x**power - 1, lambda x: np.diag(-power * loads / x ** (power + 1))
    )
    fun = lambda x: (x.sum(), np.ones(n))  # noqa: E731
    result = minimize(fun, np.full(n, start), jac=True, bounds=[(1e-4, 1)] * n, constraints=stress)
    assert result.success and result.fun == pytest.approx((loads ** (1 / power)).sum(), rel=1e-6)
    assert result.nfev <= 20 * n


def two_spheres(distance):
    centres = np.array([[0, 0, 0], [distance, 0, 0]])
    return NonlinearConstraint(
        lambda x: ((x - centres) ** 2).sum(axis=1), 9, 9, jac=lambda x: 2 * (x - centres)
    )


@pytest.mark.parametrize("x0", [(5, 1e-4, -1e-4), (5, 0, 0), (0.5, 0, 0), (-40, 1e-9, 0)])
def test_linearizations_may_contradict_each_other(x0):
    """The first start gives CUTEst's BYRDSPHR."""
    result = minimize(lambda x: (-x.sum(), -np.ones(3)), x0, jac=True, constraints=two_spheres(1))
    assert result.success and result.fun == pytest.approx(-0.5 - 17.5**0.5)


@pytest.mark.parametrize("x0", [(1, 2, 3), (-9, 0.1, 0), (4e5, -3e5, 1e5)])
def test_infeasible_ends_at_a_minimum_of_the_violation(x0):
    result = minimize(lambda x: (-x.sum(), -np.ones(3)), x0, jac=True, constraints=two_spheres(8))
    assert result.status == Status.INFEASIBLE and result.maxcv == pytest.approx(7, rel=1e-5)
    assert_allclose(result.x, (4, 0, 0), atol=1e-2)
    assert result.fun == -result.x.sum()


def test_the_violation_may_be_least_at_the_origin():
    calls = []
    empty = NonlinearConstraint(lambda x: calls.append(x) or x @ x, -np.inf, -1, lambda x: 2 * x)
    result = minimize(lambda x: (x.sum(), np.ones(3)), [80, -50, 20], jac=True, constraints=empty)
    assert result.status == Status.INFEASIBLE and result.maxcv == pytest.approx(1)
    assert len(calls) <= 300


@pytest.mark.parametrize("size", [np.square, np.abs])
def test_a_lower_limit_that_excludes_nothing_does_not_bar_the_way(size):
    result = minimize(
        lambda x: (x.sum(), np.ones(2)),
        [0.3, 0.7],
        jac=True,
        constraints=NonlinearConstraint(size, 0, 1),
    )
    assert result.success and result.fun == pytest.approx(-2)


@pytest.mark.parametrize(
    ("pieces", "jacobian", "x0"),
    [
        (  # CUTEst's KIWCRESC
            lambda x: x[1] + np.array([1, -1]) * (x[0] ** 2 + (x[1] - 1) ** 2 - 1),
            lambda x: np.outer([1, -1], 2 * (x - [0, 1])) + np.array([0, 1]),
            [-1.5, 2],
        ),
        (np.square, lambda x: np.diag(2 * x), [1, 2, -3, -4]),
    ],
)
def test_a_bound_on_pieces_may_start_and_end_at_zero(pieces, jacobian, x0):
    last = np.eye(len(x0) + 1)[-1]
    under = NonlinearConstraint(
        lambda z: pieces(z[:-1]) - z[-1],
        -np.inf,
        0,
        jac=lambda z: np.insert(jacobian(z[:-1]), len(x0), -1, axis=1),
    )
    result = minimize(lambda z: (z[-1], last), [*x0, 0], jac=True, constraints=under)
    assert result.success and abs(result.fun) <= 1e-8 and result.nfev <= 100


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("has_kinks", [False, True])
@pytest.mark.parametrize("awkwardness", ["far", "sheared", "scaled", "constant", "zero", "heavy"])
def test_neither_the_start_nor_the_variables_matter(seed, has_kinks, awkwardness):
    """Convex problems that meet the KKT conditions at `solution`, where f is `best`."""
    best, weight = {"constant": (1e6, 1), "zero": (0, 1), "heavy": (2, 1e6)}.get(
        awkwardness, (2, 1)
    )
    rng, n = np.random.default_rng(seed), 6
    solution, normals = rng.normal(size=n), rng.normal(size=(3, n))
    bends, kinks = rng.uniform(0.1, 1, (3, n)), rng.normal(size=(2 * has_kinks, n))
    slope = -rng.uniform(0.2, 1, 3) @ normals - rng.uniform(-0.7, 0.7, len(kinks)) @ kinks
    change, x0 = np.eye(n), solution + rng.normal(size=n) * (1e8 if awkwardness == "far" else 1)
    if awkwardness in ("sheared", "scaled"):
        change *= np.logspace(0, 6, n)
    if awkwardness == "sheared":
        change = change @ np.linalg.qr(rng.normal(size=(n, n)))[0]

    def fun(y):
        d = change @ y - solution
        value = best + weight * (slope @ d + d @ d + abs(kinks @ d).sum())
        return value, weight * (slope + 2 * d + np.sign(kinks @ d) @ kinks) @ change

    def values(y):
        return normals @ (d := change @ y - solution) + bends @ d**2

    def jacobian(y):
        return (normals + 2 * bends * (change @ y - solution)) @ change

    each = NonlinearConstraint(values, -np.inf, 0, jac=jacobian)
    constraint = largest(values, jacobian) if has_kinks else each
    result = minimize(fun, np.linalg.solve(change, x0), jac=True, constraints=constraint)
    assert result.success and result.maxcv <= 1e-8
    allowed = {"constant": 1e-5, "zero": 1e-8, "heavy": 1e-4}.get(awkwardness, 2e-6)
    assert result.fun == pytest.approx(best, abs=allowed)


def test_a_constraint_with_hundreds_of_kinks_ends_in_success():
    """The point of an L1 ball that is nearest to c is c, shrunk by a common amount."""
    n, successes = 220, 0
    ball = NonlinearConstraint(lambda x: abs(x).sum(), -np.inf, 4, jac=np.sign)
    for seed in range(3):
        c = np.random.default_rng(seed).normal(size=n)
        shrinkage = brentq(lambda s, c=c: np.maximum(abs(c) - s, 0).sum() - 4, 0, 9, xtol=1e-14)
        least = (np.minimum(abs(c), shrinkage) ** 2).sum() / 2
        fun = lambda x, c=c: ((x - c) @ (x - c) / 2, x - c)  # noqa: E731
        result = minimize(fun, np.zeros(n), jac=True, constraints=ball, maxfev=600)
        if result.success:
            successes += 1
            assert result.fun == pytest.approx(least, rel=1e-6)
    assert successes >= 2


@pytest.mark.parametrize(("n", "bend", "seed"), [(150, 3, 3), (120, 0.3, 7)])
def test_far_cuts_of_a_constraint_that_is_concave_between_its_kinks_give_no_success(n, bend, seed):
    """In the orthant of c the problem is smooth, so SLSQP shows what is left nearby."""
    c = 1.5 * np.random.default_rng(seed).normal(size=n)
    size = lambda x: np.log1p(bend * abs(x)).sum()  # noqa: E731
    slope = lambda x: bend / (1 + bend * abs(x))  # noqa: E731
    fun = lambda x, c=c: ((x - c) @ (x - c) / 2, x - c)  # noqa: E731
    ball = NonlinearConstraint(size, -np.inf, n / 5, jac=lambda x: np.sign(x) * slope(x))
    result = minimize(fun, np.zeros(n), jac=True, constraints=ball, maxfev=900)
    u = np.maximum(result.x * np.sign(c), 0)
    nearby = scipy.optimize.minimize(
        fun,
        u,
        args=(abs(c),),
        jac=True,
        method="SLSQP",
        bounds=np.c_[np.maximum(u - 1e-3, 0), u + 1e-3],
        constraints=NonlinearConstraint(size, -np.inf, n / 5, jac=slope),
        tol=1e-10,
    )
    assert result.fun - nearby.fun <= 2 * result.accuracy
