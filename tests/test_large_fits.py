"""Fits with many sparse columns, many rows or many ties, and their interruption."""

import signal
import time

import numpy as np
import pytest
from regressions import least_loss, noisy_plane, pinball
from scipy import sparse
from scipy.optimize import LinearConstraint

from nonsmooth import Status, least_absolute, quantile_regression
from nonsmooth._run import highs


def panel(units, periods=5, seed=0):
    """Two slopes, and an effect for each unit."""
    rng, m = np.random.default_rng(seed), units * periods
    unit, X = np.arange(m) // periods, rng.normal(size=(m, 2))
    A = sparse.hstack([X, sparse.coo_array((np.ones(m), (np.arange(m), unit)))], format="csr")
    return A, X.sum(axis=1) + rng.normal(size=units)[unit] + rng.standard_t(3, m)


def scattered(m, n, seed=0):
    rng = np.random.default_rng(seed)
    entries = rng.normal(size=4 * m), (np.arange(4 * m) // 4, rng.integers(0, n, 4 * m))
    A = sparse.csr_array(entries, (m, n))
    return A, A @ np.ones(n) + rng.normal(size=m)


@pytest.fixture(params=["highspy", "scipy"])
def either_highs(request, monkeypatch):
    if request.param == "scipy":
        monkeypatch.setattr(highs, "find_spec", lambda name: None)


@pytest.mark.usefixtures("either_highs")
def test_fixed_effects_give_the_vertex_of_the_dense_method():
    A, b = panel(250)
    A, b[:3] = A * np.r_[1e-6, 1e6, np.ones(250)], [1e20, -1e15, 0]
    weights = np.arange(1250) % 7
    weights[:3] = 1
    result = quantile_regression(A, b, [0.61, 0.29], weights=weights)
    dense = quantile_regression(A.toarray(), b, [0.61, 0.29], weights=weights)
    assert result.success and result.method == "highs"
    np.testing.assert_allclose(result.x, dense.x, rtol=1e-9)
    np.testing.assert_allclose(result.fun, dense.fun, rtol=1e-12)


@pytest.mark.usefixtures("either_highs")
def test_a_lasso_that_outgrows_the_simplex_method_keeps_exact_zeros_and_limits():
    A, b = scattered(900, 400)
    given = {
        "l1": 0.5,
        "bounds": [(0, 1.3)] * 400,
        "constraints": LinearConstraint(np.ones((1, 400)), -np.inf, 250),
    }
    result = quantile_regression(A, b, **given)
    dense = quantile_regression(A.toarray(), b, **given)
    assert result.success and result.method == "highs" and (result.x == 0).any()
    assert result.fun == pytest.approx(least_loss(A.toarray(), b, **given), rel=1e-11)
    assert ((result.x == 0) == (dense.x == 0)).all() and result.x.max() == 1.3
    np.testing.assert_allclose(result.multipliers.bounds, dense.multipliers.bounds, atol=1e-7)
    np.testing.assert_allclose(result.multipliers.constraints, dense.multipliers.constraints)


@pytest.mark.usefixtures("either_highs")
def test_a_sparse_fit_says_when_it_is_infeasible_or_out_of_steps():
    A, b = panel(250)
    apart = LinearConstraint(np.ones((1, 252)), 300, 301)
    assert quantile_regression(A, b, bounds=[(0, 1)] * 252, constraints=apart).status == 3
    short = quantile_regression(A, b, maxiter=2)
    assert short.status == Status.BUDGET_SPENT and short.fun <= pinball(b, 0.5) * (1 + 1e-12)
    assert short.fun == pytest.approx(pinball(b - A @ short.x, 0.5))


def test_a_tall_lasso_needs_no_matrix_of_its_columns_squared():
    """That would take gigabytes, and minutes to factorize."""
    A, _ = scattered(320_000, 15_000)
    rng = np.random.default_rng(1)
    A = sparse.hstack([np.ones((320_000, 1)), A], format="csr")
    b = rng.normal(size=320_000)
    result = quantile_regression(A, b, 0.3, l1=np.r_[0, np.full(15_000, 100.0)])
    assert result.success and result.method == "simplex" and not result.x[1:].any()
    assert result.fun == pytest.approx(pinball(b - np.quantile(b, 0.3), 0.3))


def test_coefficients_that_overflow_are_no_success():
    A, b = noisy_plane(50, 2)
    assert quantile_regression(A * 1e-160, b * 1e160).status == Status.NOT_FINITE


@pytest.mark.parametrize("data", [noisy_plane(60, 3), noisy_plane(5000, 3), panel(250)])
def test_max_seconds_gives_a_point_with_its_loss(data):
    A, b = data
    result = quantile_regression(A, b, [0.2, 0.5], max_seconds=1e-9)
    assert result.status == Status.BUDGET_SPENT and "max_seconds" in result.message
    losses = [pinball(b - A @ x, q) for x, q in zip(result.x, result.quantile, strict=True)]
    np.testing.assert_allclose(result.fun, losses)
    assert quantile_regression(A, b, max_seconds=1e6).success


class Alarm(Exception):
    pass


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs a timer")
@pytest.mark.parametrize("is_sparse", [False, True])
def test_a_signal_ends_a_fit_that_would_take_long(is_sparse):
    A, b = scattered(100_000, 20_000) if is_sparse else noisy_plane(3000, 1200)

    def ring(*_):
        raise Alarm

    usual, begun = signal.signal(signal.SIGVTALRM, ring), time.process_time()
    try:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0.3)
        with pytest.raises(Alarm):
            quantile_regression(A, b)
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, usual)
    assert time.process_time() - begun < 10
    assert quantile_regression(*panel(250)).success


def counts(m, n):
    rng = np.random.default_rng(0)
    A = np.c_[np.ones(m), rng.integers(0, 2, (m, n - 1))]
    return A, rng.poisson(1 + A[:, 1]).astype(float)


@pytest.mark.parametrize("data", [noisy_plane(6000, 6), counts(6000, 6), counts(500, 6)])
@pytest.mark.parametrize(
    "given",
    [
        {},
        {"quantile": 0.9, "weights": "some 0"},
        {"quantile": 0.2, "bounds": [(0.1, 2.5)] * 6},
        {
            "constraints": LinearConstraint(
                [[1, 1, 1, 1, 1, 1], [1, -1, 0, 0, 0, 0]], [3, 0], [3, 9]
            )
        },
    ],
)
def test_least_absolute_screens_many_residuals_and_bears_ties(data, given):
    A, b = data
    given = {"quantile": 0.5} | given
    if "weights" in given:
        given["weights"] = np.arange(len(b)) % 3
    result = least_absolute(lambda x: b - A @ x, np.zeros(6), jac=lambda x: -A, **given)
    assert result.success
    assert result.fun == pytest.approx(quantile_regression(A, b, **given).fun, rel=1e-8)


def test_a_curve_through_many_points_passes_through_their_medians():
    rng = np.random.default_rng(0)
    t = np.repeat([0.0, 2.0], 5001)
    y = 3 * np.exp(-0.5 * t) + rng.standard_cauchy(t.size)
    result = least_absolute(lambda p: y - p[0] * np.exp(p[1] * t), [1, 0])
    first, last = np.median(y.reshape(2, -1), axis=1)
    assert result.success
    assert result.fun == pytest.approx(abs(y - np.repeat([first, last], 5001)).sum(), rel=1e-8)
