"""What a success on a sum is worth: from afar, in sheared variables, and with inexact terms."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

from nonsmooth import minimize, sum_of


def norms(rng, n, count, condition=1.0, constant=0.0):
    """Terms of four kinds, whose sum has the minimum `constant`. Returns them and its place."""
    rows, each = (n + 2) // count + 2, np.arange(count)
    left, right = np.linalg.qr(rng.normal(size=(2, n, n)))[0]
    shear = left * np.geomspace(1, 1 / condition, n) @ right
    tables, place = rng.normal(size=(count, rows, n)), rng.normal(size=n) * rng.choice([0, 1, 100])
    kinds = rng.choice(rng.integers(4, size=2), count)

    def terms(x):
        misfits = tables @ (shear @ (x - place))
        lengths = np.linalg.norm(misfits, axis=1, keepdims=True).clip(1e-300)
        largest = np.sign(misfits) * np.eye(rows)[abs(misfits).argmax(1)]
        duals = np.array([np.sign(misfits), largest, misfits / lengths, misfits])[kinds, each]
        values = (duals * misfits).sum(1) / np.where(kinds == 3, 2, 1) + constant * (each == 0)
        return values, np.einsum("tr,trn->tn", duals, tables) @ shear

    return terms, place


@settings(max_examples=100, derandomize=True, deadline=None, database=None)
@given(
    st.integers(0, 10**6),
    st.sampled_from([1, 2, 5, 15]),
    st.sampled_from([2, 5, 40]),
    st.sampled_from([1, 1e3, 1e6]),
    st.sampled_from([1, 1e4, 1e8]),
    st.sampled_from([0, 1e-2, -50, 1e4]),
)
def test_neither_the_start_nor_a_shear_nor_a_constant_spoils_a_sum(
    seed, n, count, condition, distance, constant
):
    rng = np.random.default_rng(seed)
    terms, place = norms(rng, n, count, condition, constant)
    result = minimize(sum_of(terms), place + distance * rng.normal(size=n), jac=True, maxfev=400)
    assert result.success, result.message
    assert result.fun - constant <= (1e-6 * abs(constant) or 1e-8)


@pytest.mark.parametrize("seed", range(8))
def test_terms_in_single_precision_cost_no_more_and_say_so(seed):
    terms, place = norms(np.random.default_rng(seed), 10, 30, constant=100)
    single = sum_of(lambda x: [part.astype(np.float32) for part in terms(x)])
    exact, result = (minimize(fun, place + 3, jac=True) for fun in (sum_of(terms), single))
    assert result.success and result.nfev <= 1.5 * exact.nfev
    assert terms(result.x)[0].sum() - 100 <= result.accuracy < 1e-4
    assert 1e-6 < result.noise < 1e-4


def test_noisy_terms_end_within_their_noise():
    def further_evaluations(rng):
        terms, place = norms(rng, 10, 30, constant=100)
        noisy = sum_of(lambda x: (terms(x)[0] + rng.uniform(-1e-3, 1e-3, 30), terms(x)[1]))
        exact, result = (minimize(fun, place + 3, jac=True) for fun in (sum_of(terms), noisy))
        assert result.success and terms(result.x)[0].sum() - 100 <= 3e-2
        return result.nfev - exact.nfev

    assert np.median([further_evaluations(np.random.default_rng(seed)) for seed in range(9)]) <= 15


def test_terms_that_cancel_leave_their_rounding():
    terms, place = norms(np.random.default_rng(0), 5, 10)
    offsets = 1e7 * np.resize([1, -1], 10)
    result = minimize(sum_of(lambda x: (terms(x)[0] + offsets, terms(x)[1])), place + 3, jac=True)
    assert result.success and result.nfev < 60
    assert terms(result.x)[0].sum() <= result.accuracy < 1e-6


def deviations(table, response):
    """The terms of an L1 fit."""
    return sum_of(
        lambda x: (abs(table @ x - response), np.sign(table @ x - response)[:, None] * table)
    )


@pytest.mark.parametrize(("n", "flatness"), [(100, 1e-7), (260, 1e-6)])
def test_a_flat_valley_among_many_variables_is_followed(n, flatness):
    rng = np.random.default_rng(0)
    table, axes = rng.normal(size=(2 * n, n)), np.linalg.qr(rng.normal(size=(n, 2)))[0]
    response = table @ rng.normal(size=n) + rng.laplace(size=2 * n)
    flattened = table - (1 - flatness) * table @ axes @ axes.T
    result = minimize(deviations(flattened, response), np.zeros(n), jac=True)
    dual = linprog(-response, A_eq=table.T, b_eq=np.zeros(n), bounds=(-1, 1))
    assert result.success
    assert result.fun == pytest.approx(-dual.fun, rel=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_the_nearest_of_several_centres_ends_at_their_medians(seed):
    rng = np.random.default_rng(seed)
    points = rng.normal(size=(100, 2))

    def terms(x):
        offsets = x.reshape(3, 2) - points[:, None]
        distances = np.linalg.norm(offsets, axis=2).clip(1e-300)
        slopes = offsets / distances[..., None] * np.eye(3)[distances.argmin(1), :, None]
        return distances.min(1), slopes.reshape(100, 6)

    result = minimize(sum_of(terms), rng.normal(size=6), jac=True)
    assert result.success
    nearby = result.x + 1e-4 * rng.normal(size=(100, 6))
    assert min(terms(x)[0].sum() for x in nearby) > result.fun * (1 - 1e-6)


@pytest.mark.parametrize("seed", range(10))
def test_a_smooth_nonconvex_term_ends_where_proximal_gradient_steps_gain_nothing(seed):
    """A redescending loss, and a norm for each group of four coefficients."""
    rng = np.random.default_rng(seed)
    table = rng.normal(size=(120, 24))
    response = table[:, :4].sum(1) + rng.standard_t(1.2, 120)
    member = np.eye(6).repeat(4, 1)

    def terms(x):
        r, lengths = table @ x - response, np.sqrt(member @ x**2)
        slopes = 12 * member * x / np.maximum(lengths, 1e-300)[:, None]
        loss, gradient = np.log1p(r**2).sum(), 2 * r / (1 + r**2) @ table
        return np.append(loss, 12 * lengths), np.vstack([gradient, slopes])

    result = minimize(sum_of(terms), np.zeros(24), jac=True)
    x, step = result.x, 0.5 / np.linalg.norm(table, 2) ** 2
    for _ in range(200):
        x = x - step * terms(x)[1][0]
        x *= np.maximum(1 - 12 * step / np.sqrt(member @ x**2), 0) @ member
    assert result.success and result.fun - terms(x)[0].sum() <= 1e-5 * result.fun


@pytest.mark.parametrize("seed", range(6))
def test_variables_stay_put_where_the_terms_cancel(seed):
    """The dual of choosing one of five items for each of 12 rows; four rows have only one left."""
    rng = np.random.default_rng(seed)
    costs = rng.uniform(10, 100, (5, 12))
    costs[1:, :4] = np.inf

    def terms(prices):
        chosen = (prices > costs) / 3
        values = (np.maximum(prices - costs, 0) / 3).sum(1)
        return np.append(values, -prices.sum() / 3), np.vstack([chosen, np.full(12, -1 / 3)])

    result = minimize(sum_of(terms), rng.uniform(50, 200, 12), jac=True)
    assert result.success and result.nfev <= 30 and abs(result.x).max() < 1e5
    assert abs(result.fun + costs.min(0).sum() / 3) <= 1e-6 * abs(result.fun)


@pytest.mark.parametrize("seed", range(20))
def test_kinks_within_a_smooth_nonconvex_term_hide_no_false_cut(seed):
    """Each of two terms has half of the losses and half of an L1 penalty."""
    rng = np.random.default_rng(seed)
    table = rng.normal(size=(96, 16))
    response = table[:, :4].sum(1) + rng.standard_cauchy(96)
    rows, columns = np.eye(2).repeat(48, 1), 6 * np.eye(2).repeat(8, 1)

    def terms(x):
        r = table @ x - response
        slopes = rows * (2 * r / (1 + r**2)) @ table + columns * np.sign(x)
        return rows @ np.log1p(r**2) + columns @ abs(x), slopes

    result = minimize(sum_of(terms), np.zeros(16), jac=True)
    x, step = result.x, 0.5 / np.linalg.norm(table, 2) ** 2
    for _ in range(100):
        x = x - step * (terms(x)[1].sum(0) - 6 * np.sign(x))
        x = np.sign(x) * np.maximum(abs(x) - 6 * step, 0)
    assert result.success and result.fun - terms(x)[0].sum() <= 1e-5 * result.fun


def test_a_nonconvex_sum_beyond_the_size_of_a_proof_says_that_it_has_arrived():
    """A robust loss in 100 variables, with a penalty on groups of five."""
    groups, successes = np.eye(20).repeat(5, 1), 0
    for seed in range(5):
        rng = np.random.default_rng(seed)
        table = rng.normal(size=(300, 100))
        response = table[:, :10].sum(1) + rng.standard_cauchy(300)

        def terms(x, table=table, response=response):
            r, norms = table @ x - response, np.sqrt(groups @ x**2)
            slopes = 25 * groups * x / np.maximum(norms, 1e-300)[:, None]
            loss, slope = np.log1p(r**2).sum(), 2 * r / (1 + r**2) @ table
            return np.r_[loss, 25 * norms], np.vstack([slope, slopes])

        successes += minimize(sum_of(terms), np.zeros(100), jac=True).success
    assert successes >= 4
