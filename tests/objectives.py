"""Small objectives with known minima, and ways to run them, for several test files."""

import numpy as np
import seeds  # noqa: F401 (a test's subprocess must draw what the test draws)
from scipy.optimize import linprog

import nonsmooth

METHODS = ["metric-bundle", "limited-memory", "pbun", "pnew", "pvar", "vmc", "centres"]
WITH_LINEAR_CONSTRAINTS = [method for method in METHODS if method != "limited-memory"]
START, MINIMIZER = (3.0, 3.0), (1.0, -2.0)
SLOPES = np.array([1.0, 2.0])


def b(x):
    """|x1 - 1| + 2|x2 + 2|."""
    offset = x - MINIMIZER
    return SLOPES @ abs(offset), SLOPES * np.sign(offset)


def value_of(fun):
    return lambda x: fun(x)[0]


def l1_misfit(a, y):
    def fun(x):
        residuals = a @ x - y
        return abs(residuals).sum(), np.sign(residuals) @ a

    return fun


def l1_fit(rows, n, seed=0):
    """An L1 regression, and its matrix and response."""
    rng = np.random.default_rng(seed)
    a = rng.normal(size=(rows, n))
    y = a @ rng.normal(size=n) + rng.laplace(size=rows)
    return l1_misfit(a, y), a, y


def least_deviations(a, y, nonnegative=False):
    """The minimum of that misfit, from the dual linear program."""
    side = "ub" if nonnegative else "eq"
    return -linprog(-y, bounds=(-1, 1), **{f"A_{side}": a.T, f"b_{side}": 0 * a[0]}).fun


class Recorded:
    """A function that keeps copies of its arguments."""

    def __init__(self, fun):
        self.fun, self.points = fun, []

    def __call__(self, x):
        self.points.append(np.array(x))
        return self.fun(x)


def gap(problem, f, factor=1.0):
    """The error in f over |f*|, or f itself where f* is 0."""
    return (f / factor - problem.best) / (abs(problem.best) or 1)


def solve(problem, **options):
    return nonsmooth.minimize(
        problem.fun,
        problem.x0,
        jac=True,
        bounds=problem.bounds,
        constraints=problem.constraints,
        **options,
    )
