"""Functions that fail at scattered points, or mark the end of their domain by a large number."""

import zlib

import numpy as np
import pytest
from regressions import least_largest, least_loss, noisy_plane
from scipy.optimize import NonlinearConstraint

from nonsmooth import least_absolute, minimax, minimize


def flaky(fun, start):
    """A fifth of all points but the start give NaN."""
    return lambda x: fun(x) * (1 if zlib.crc32(x.tobytes()) % 5 or (x == start).all() else np.nan)


@pytest.mark.parametrize("has_jac", [True, False])
@pytest.mark.parametrize("call", ["minimize", "minimax", "least_absolute"])
def test_scattered_failures_are_gone_round(call, has_jac):
    n = 25 if has_jac else 4
    (A, b), start = noisy_plane(4 * n, n), np.zeros(n)
    residuals, jac = flaky(lambda x: A @ x - b, start), (lambda x: A) if has_jac else None
    best = least_largest(A, b) if call == "minimax" else 2 * least_loss(A, b)
    if call == "minimize":
        slope = jac and (lambda x: np.sign(A @ x - b) @ A)
        result = minimize(lambda x: abs(residuals(x)).sum(), start, jac=slope)
    elif call == "minimax":
        result = minimax(residuals, start, jac=jac, absolute=True)
    else:
        result = least_absolute(residuals, start, jac=jac)
    assert result.success and result.fun == pytest.approx(best, rel=1e-6)


def test_a_constraint_may_fail_too():
    c, start = np.array([1.0, 2, 2]), np.full(3, 0.1)
    ball = NonlinearConstraint(flaky(lambda x: x @ x, start), -np.inf, 1)
    result = minimize(lambda x: (c @ x, c), start, jac=True, constraints=ball)
    assert result.success and result.fun == pytest.approx(-3, rel=1e-6)


@pytest.mark.parametrize("outside", [1e3, 1e10, 1e300])
@pytest.mark.parametrize("limit", [1, 4], ids=["on the edge", "inside"])
def test_a_large_constant_is_taken_for_the_end_of_the_domain(outside, limit):
    def fun(x):
        return 1 + abs(x - [2, 1]) @ [1, 2] if x.sum() <= limit else outside

    for start in np.random.default_rng(0).uniform(-2, 0.5, (3, 2)):
        result = minimize(fun, start)
        assert result.success or (limit == 1 and "edge" in result.message)
        assert not result.success or result.fun == pytest.approx(1 + max(3 - limit, 0), rel=1e-5)
