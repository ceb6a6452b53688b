"""`quantile_regression`, against HiGHS and closed forms."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from regressions import least_loss, noisy_plane, pinball
from scipy import sparse
from scipy.optimize import LinearConstraint

from nonsmooth import Status, quantile_regression

FORMS = [np.asarray, np.asfortranarray, sparse.csr_array, sparse.csc_matrix]
DESIGNS = [
    lambda rng, shape: rng.normal(size=shape),
    lambda rng, shape: rng.lognormal(0, 2, shape),
    lambda rng, shape: rng.integers(0, 3, shape) * 1.0,
    lambda rng, shape: rng.integers(-1, 2, shape) * 0.1,
    lambda rng, shape: (rng.random(shape) < 3 / shape[0]) * 1.0,
    lambda rng, shape: np.eye(shape[1])[rng.integers(0, shape[1], shape[0])],
]
RESPONSES = [
    lambda rng, fit: fit + rng.standard_t(2, fit.size),
    lambda rng, fit: rng.poisson(0.5, fit.size) * 1.0,
    lambda rng, fit: fit + (rng.random(fit.size) < 0.3) * rng.normal(size=fit.size),
    lambda rng, fit: fit,
]


def assert_optimal(A, b, quantile=0.5, best=None, form=np.asarray, **terms):
    result = quantile_regression(form(A), b, quantile, **terms)
    weights, l1 = terms.get("weights", 1.0), terms.get("l1", 0.0)
    at_x = pinball(b - A @ result.x, quantile, weights) + np.sum(l1 * abs(result.x))
    rounding = 1e-14 * (1 + np.sum(weights * (abs(A) @ abs(result.x))))
    best = least_loss(A, b, quantile, **terms) if best is None else best
    assert result.success and result.maxcv <= 1e-12
    assert_allclose([result.fun, at_x], best, rtol=1e-9, atol=rounding)
    return result


@st.composite
def regressions(draw):
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    m, n = draw(st.sampled_from([(3, 1), (8, 20), (40, 4), (70, 15), (900, 3), (1500, 7)]))
    A = draw(st.sampled_from(DESIGNS))(rng, (m, n))
    if draw(st.booleans()):
        A[:, 0] = 1
    if n > 2 and draw(st.booleans()):
        A[:, -1] = 0.3 * A[:, 0] + A[:, 1]
    b = draw(st.sampled_from(RESPONSES))(rng, A @ rng.integers(-2, 3, n))
    inside, C = 0.1 * rng.integers(0, 2, n), 0.3 * rng.integers(-1, 2, (n, n))
    room = rng.choice([0, 1, np.inf], (4, n))
    terms = {
        "weights": np.r_[1, rng.integers(0, 4, m - 1)],
        "l1": 0.5 * rng.integers(0, 5, n),
        "bounds": np.c_[inside - room[0], inside + room[1]],
        "constraints": LinearConstraint(C, C @ inside - room[2], C @ inside + room[3]),
    }
    return A, b, {name: term for name, term in terms.items() if draw(st.booleans())}


@settings(max_examples=150, deadline=None, derandomize=True, database=None)
@given(regressions(), st.sampled_from([0.5, 0.25, 0.9, 0.01, 0.999]), st.sampled_from(FORMS))
def test_random_and_degenerate_fits_agree_with_highs(regression, quantile, form):
    A, b, terms = regression
    assert_optimal(A, b, quantile, form=form, **terms)


@pytest.mark.parametrize("m", [50, 2000])
def test_quantiles_in_one_call_come_in_the_order_given(m):
    A, b = noisy_plane(m, 3)
    quantiles = [0.9, 0.1, 0.5, 0.51, 0.9]
    result = quantile_regression(A, b, quantiles, bounds=(None, 2.5))
    assert result.success and result.x.shape == result.multipliers.bounds.shape == (5, 3)
    for quantile, x, fun in zip(quantiles, result.x, result.fun, strict=True):
        best = least_loss(A, b, quantile, bounds=np.array([[-np.inf, 2.5]] * 3))
        assert_allclose([fun, pinball(b - A @ x, quantile)], best, rtol=1e-10)
    assert "SUCCESS" in repr(result)


def test_near_quantiles_share_their_work():
    A, b = noisy_plane(300, 10)
    quantiles = np.linspace(0.3, 0.7, 41)
    apart = sum(quantile_regression(A, b, quantile).nit for quantile in quantiles)
    assert quantile_regression(A, b, quantiles).nit < apart / 2


@pytest.mark.parametrize("m", [30, 3000])
@pytest.mark.parametrize("noise", [0, 0.1])
def test_penalized_zeros_are_zeros(m, noise):
    rng = np.random.default_rng(1)
    A = rng.normal(size=(m, 12))
    b = A[:, :2] @ [0.7, -1.3] + noise * rng.normal(size=m)
    x = assert_optimal(A, b, l1=m**0.5 * 1.2).x
    assert x[1] != 0 and np.count_nonzero(x) <= 4


def test_columns_may_far_outnumber_rows():
    A, b = noisy_plane(20, 600)
    assert_optimal(A, b, best=0)
    assert np.count_nonzero(assert_optimal(A, b, l1=np.r_[0, np.ones(599)]).x) <= 20


def test_dependent_columns_get_coefficients_of_the_data_s_size():
    A, b = noisy_plane(1200, 2)
    A = np.c_[A, np.eye(12)[np.arange(1200) % 12], A[:, 1] / 3, np.zeros(1200)]
    assert abs(assert_optimal(A, b, 0.8).x).max() < 100


@pytest.mark.parametrize("m", [60, 1500])
@pytest.mark.parametrize(
    ("origin", "span", "degree"), [(1.7e9, 3600, 1), (1990, 30, 3), (0, 1e5, 6)]
)
def test_time_stamps_and_raw_powers_lose_only_rounding(m, origin, span, degree):
    rng = np.random.default_rng(2)
    t = origin + rng.integers(0, span, m)
    s = 2 * (t - origin) / span - 1
    b = np.sin(3 * s) + rng.exponential(size=m)
    best = least_loss(np.polynomial.chebyshev.chebvander(s, degree), b, 0.2)
    assert_optimal(np.vander(1.0 * t, degree + 1), b, 0.2, best)


def test_units_do_not_matter():
    A, b = noisy_plane(1000, 3)
    units = np.array([1e-120, 1, 1e150])
    result = quantile_regression(A * units, 1e-30 * b, weights=1e40)
    assert_allclose(result.x * units * 1e30, quantile_regression(A, b).x, rtol=1e-12)


@pytest.mark.parametrize("m", [100, 4000])
def test_an_extreme_quantile_is_the_envelope(m):
    A, b = noisy_plane(m, 3)
    best = least_loss(A, b, 0.1 / m) * (2.0**-30 * m / 0.1)
    assert (b - A @ assert_optimal(A, b, 2.0**-30, best).x).min() > -1e-13
    assert (A @ assert_optimal(A, -b, 1 - 2.0**-30, best).x + b).min() > -1e-13


@pytest.mark.parametrize("m", [90, 3000])
def test_fill_values_move_nothing(m):
    A, b = noisy_plane(m, 3)
    filled = np.arange(m) % 30 == 0
    modest = quantile_regression(A, np.where(filled, 1e3, b)).x
    assert_allclose(quantile_regression(A, np.where(filled, 1e20, b)).x, modest, rtol=1e-12)
    assert_optimal(
        A, np.where(filled, 1e30, b), best=least_loss(A[~filled], b[~filled]), weights=~filled
    )


def test_a_fill_value_that_a_column_absorbs_spoils_no_other_coefficient():
    A, b = noisy_plane(50, 3)
    result = quantile_regression(np.c_[A, np.arange(50) == 0], np.r_[1e20, b[1:]])
    assert_allclose(result.x[:3], quantile_regression(A[1:], b[1:]).x, rtol=1e-12)


@pytest.mark.parametrize(("m", "levels"), [(2001, 300), (200_001, 40)])
def test_a_sparse_factor_gives_each_level_s_quantile(m, levels):
    rng = np.random.default_rng(3)
    level = np.r_[np.arange(levels - 1), rng.integers(0, levels // 2, m - levels + 1)]
    b = rng.integers(0, 15, m) + level / 7
    A = sparse.coo_array((np.ones(m), (np.arange(m), level)), (m, levels))
    each = [np.quantile(b[level == k], 0.3, method="inverted_cdf") for k in range(levels - 1)]
    assert_optimal(A, b, 0.3, pinball(b - np.array(each)[level], 0.3), form=lambda A: A)


def test_many_rows_satisfy_the_optimality_conditions():
    rng = np.random.default_rng(4)
    A = np.c_[np.ones(100_000), rng.lognormal(0, 1.5, (100_000, 7))]
    b = A.sum(axis=1) + A[:, 1] * rng.standard_t(2, 100_000)
    r = b - A @ quantile_regression(A, b, 0.9).x
    fitted, others = np.split(np.argsort(abs(r)), [8])
    slopes = np.linalg.solve(A[fitted].T, -A[others].T @ (0.9 - (r[others] < 0)))
    assert abs(r[fitted]).max() < 1e-12 and slopes.min() > -0.1 and slopes.max() < 0.9


@pytest.mark.parametrize(
    ("form", "copies"), [(np.asarray, 0), (np.asfortranarray, 0), (np.float32, 1)]
)
def test_python_copies_the_matrix_only_to_convert_it(form, copies):
    A, b = noisy_plane(10_000, 30)
    given = form(A)
    tracemalloc.start()
    assert quantile_regression(given, b).success
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < (copies + 0.2) * A.nbytes


def test_a_table_of_mixed_types_is_read_by_position():
    A, b = noisy_plane(40, 2)
    rooms, index = np.arange(40) % 4, np.arange(140, 100, -1)
    columns = {"one": 1, "area": A[:, 1], "rooms": pd.array(rooms, "Int64"), "new": rooms > 1}
    result = quantile_regression(pd.DataFrame(columns, index), pd.Series(b, index))
    assert_array_equal(result.x, quantile_regression(np.c_[A, rooms, rooms > 1], b).x)


def test_multipliers_are_the_gains_from_loosening_the_limits():
    A, b = noisy_plane(60, 3)

    def fit(lower=0.0, total=1.0):
        bounds = [(lower, None), (None, None), (None, None)]
        rows = LinearConstraint(sparse.csr_array([[1.0, 1, 1], [0, 0, 1]]), [-np.inf, -9], total)
        return quantile_regression(A, b - 5, l1=0.25, bounds=bounds, constraints=rows)

    result, h = fit(), 1e-6
    assert result.x[0] == 0
    assert_allclose(result.multipliers.bounds, [(fit(lower=-h).fun - result.fun) / h, 0, 0], 1e-5)
    gain = (result.fun - fit(total=1 + h).fun) / h
    assert gain > 0 and result.multipliers.constraints[0].sum() == pytest.approx(gain, rel=1e-5)


@pytest.mark.parametrize("m", [40, 2000])
def test_other_endings_have_their_status(m):
    A, b = noisy_plane(m, 4)
    whole = LinearConstraint(np.ones(4), 1, 1)
    none = quantile_regression(A, b, bounds=(0, 0.2), constraints=whole)
    assert none.status == Status.INFEASIBLE and none.maxcv == pytest.approx(0.2)
    short = quantile_regression(A, b, maxiter=2)
    assert short.status == Status.BUDGET_SPENT and not short.success
    assert short.fun == pytest.approx(pinball(b - A @ short.x, 0.5)) and short.fun < pinball(b, 0.5)


HOLE = np.where(np.arange(6) == 4, np.nan, 1.0)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"A": np.c_[np.ones(6), HOLE]}, r"A\[4, 1\] is nan"),
        ({"A": np.asfortranarray(np.c_[np.ones(6), HOLE])}, r"A\[4, 1\] is nan"),
        ({"A": sparse.csc_array(np.c_[np.ones(6), HOLE])}, r"A\[4, 1\] is nan"),
        ({"A": pd.DataFrame({"a": pd.array([1, 2, 3, None, 5, 6], "Int64")})}, r"A\[3, 0\] is nan"),
        ({"A": pd.DataFrame({"day": pd.date_range("2020", periods=6)})}, "column 'day' of A"),
        ({"A": np.ones(6)}, "must be a matrix"),
        ({"A": np.ones((6, 0))}, "must have a row and a column"),
        ({"A": np.ones((6, 2)) * 1j}, "A must be real"),
        ({"A": sparse.eye_array(10**6), "b": np.ones(10**6), "cov": "sandwich"}, "GB of"),
        ({"b": HOLE}, r"b\[4\] is nan"),
        ({"b": np.ma.masked_equal(np.arange(6), 2)}, r"b\[2\] is nan"),
        ({"b": np.ones(5)}, "b has 5 elements, but there are 6 rows in A"),
        ({"weights": [1, 1, -1, 1, 1, 1]}, r"weights\[2\] is -1.0, but must be at least 0"),
        ({"weights": HOLE}, r"weights\[4\] is nan"),
        ({"weights": np.zeros(6)}, "all zero"),
        ({"l1": -1}, "l1 is -1"),
        ({"l1": [1, 2, 3]}, "l1 has 3 elements, but there are 2 columns in A"),
        ({"quantile": 50}, "quantile is 50.0, but must be strictly between 0 and 1"),
        ({"quantile": [0.5, 1]}, r"quantile\[1\] is 1.0"),
        ({"constraints": {"type": "eq", "fun": sum}}, "must be a LinearConstraint"),
        ({"constraints": LinearConstraint([1, np.nan], 0, 1)}, r"constraints\[0\].A\[0, 1\]"),
    ],
)
def test_bad_input_names_its_place(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        quantile_regression(**{"A": np.ones((6, 2)), "b": np.ones(6)} | change)
