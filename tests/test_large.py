"""Hundreds to thousands of variables: the answers, the final phase, threads and Ctrl-C."""

import signal
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from objectives import l1_misfit
from scipy import sparse
from scipy.optimize import linprog

import nonsmooth
from nonsmooth._core.threads import thread_count


def planted_l1(n, seed=0):
    """A matrix, a response and the least L1 misfit, which n exact rows and their duals prove."""
    rng = np.random.default_rng(seed)
    errors = np.r_[np.zeros(n), rng.laplace(size=2 * n)]
    duals = np.where(errors == 0, rng.uniform(-1, 1, 3 * n), np.sign(errors))
    a = rng.normal(size=(3 * n, n))
    a -= np.outer(duals, duals @ a) / (duals @ duals)
    return a, a @ rng.normal(size=n) + errors, abs(errors).sum()


def assert_solved(result, best):
    assert result.success
    assert result.fun == pytest.approx(best, rel=1e-6)


def test_a_trend_filter_of_400_values_reaches_the_minimum_of_its_lp():
    rng, n = np.random.default_rng(1), 400
    levels = np.repeat(3 * rng.normal(size=20), 20) + rng.normal(size=n) / 2
    a = sparse.csr_array(np.vstack([np.eye(n), 20 * np.diff(np.eye(n), 2, axis=0)]))
    y, transposed = np.r_[levels, np.zeros(n - 2)], a.T.tocsr()
    best = -linprog(-y, A_eq=transposed, b_eq=np.zeros(n), bounds=(-1, 1)).fun

    def fun(x):
        residuals = a @ x - y
        return abs(residuals).sum(), transposed @ np.sign(residuals)

    assert_solved(nonsmooth.minimize(fun, levels, jac=True), best)


@pytest.mark.parametrize("n", [300, 305])
def test_the_largest_residual_of_a_tridiagonal_system_vanishes_on_both_sides_of_300(n):
    def fun(x):
        residuals = (3 - 2 * x) * x + 1 - np.convolve(x, [1, 0, 1], "same")
        worst = np.arange(n) == abs(residuals).argmax()
        slope = worst * (3 - 4 * x) - np.convolve(worst, [1, 0, 1], "same")
        return abs(residuals).max(), np.sign(residuals[worst]) * slope

    assert nonsmooth.minimize(fun, np.full(n, -1.0), jac=True).fun < 1e-4


def test_a_difference_of_two_norms_vanishes():
    def fun(x):
        sizes = abs(x)
        weights = x.size * (np.arange(x.size) == sizes.argmax()) - 1
        return weights @ sizes, weights * np.sign(x)

    start = np.arange(1.0, 501) * np.repeat([1, -1], 250)
    assert nonsmooth.minimize(fun, start, jac=True).fun < 1e-3


def test_a_nonconvex_fit_of_1000_variables_ends_in_success():
    """Problem 13 of Luksan's TEST29. NonOpt's best value is 566.1128."""
    windows = 2 * np.arange(499)[:, None] + np.arange(4)
    places, orders = np.arange(1.0, 5), np.arange(1.0, 4)[:, None]
    powers = places[:, None, None] / (orders * places)  # of each variable, in each term

    def fun(x):
        near = x[windows]
        terms = np.exp(np.tensordot(np.log(abs(near)), powers, 1)) * orders**2 / places
        terms *= np.sign(near).prod(1)[:, None, None]
        residuals = terms.sum(1) - [14.4, 6.8, 4.2, 3.2]
        slopes = np.tensordot(terms * np.sign(residuals)[:, None], powers, ([1, 2], [1, 2])) / near
        return abs(residuals).sum(), np.bincount(windows.ravel(), slopes.ravel())

    result = nonsmooth.minimize(fun, np.tile([-0.8, 1.2, -1.2, 0.8], 250), jac=True)
    assert result.success
    assert result.fun < 566.114


@pytest.mark.parametrize(("n", "density"), [(400, 0.02), (2100, 0.001)])
def test_a_dual_with_many_multipliers_at_0_reaches_the_bound_of_its_lp(n, density):
    rng = np.random.default_rng(0)
    sets = sparse.csr_array(np.vstack([rng.random((3 * n, n)) < density, np.eye(n)]))
    costs = np.r_[rng.integers(1, 101, 3 * n), np.full(n, 100)]

    def fun(u):
        gains = np.maximum(sets @ u - costs, 0)
        return gains.sum() - u.sum(), np.sign(gains) @ sets - 1

    result = nonsmooth.minimize(fun, np.zeros(n), jac=True, bounds=[(0, None)] * n)
    assert_solved(result, -linprog(costs, -sets.T, -np.ones(n), bounds=(0, 1)).fun)
    assert (result.x == 0).sum() > n / 5


def planted_lasso(n):
    """A sparse lasso and its minimum, which the planted slopes of the zeros prove."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=n) * (rng.random(n) < 0.05)
    slopes = np.where(x == 0, rng.uniform(-0.9, 0.9, n), np.sign(x))
    others = sparse.csr_array((rng.random(4 * n) / 4, rng.integers(n, size=(2, 4 * n))), (n, n))
    a = sparse.csr_array(sparse.identity(n)) + others

    def fun(y):
        misfit = a @ (y - x)
        return misfit @ misfit / 2 + abs(y).sum() - slopes @ y + 1, misfit @ a + np.sign(y) - slopes

    return fun, 1


@pytest.mark.parametrize("n", [300, 3000, 12_000])
def test_kinks_along_the_axes_take_few_evaluations_at_any_size(n):
    fun, best = planted_lasso(n)
    assert_solved(nonsmooth.minimize(fun, np.zeros(n), jac=True, maxfev=1500), best)


@pytest.mark.parametrize("n", [1500, 2000, 6000])
def test_a_valley_among_the_free_variables_of_a_lasso_is_found_before_n_evaluations(n):
    rng = np.random.default_rng(0)
    lasso, _ = planted_lasso(n - 6)
    a = rng.normal(size=(40, 6))
    y = a @ np.full(6, 3.0)
    a[:, 0] = a[:, 1:].sum(1) + 1e-5 * a[:, 0]

    def fun(x):
        (f, g), misfit = lasso(x[6:]), a @ x[:6] - y
        return 1000 * f + misfit @ misfit / 2, np.r_[misfit @ a, 1000 * g]

    result = nonsmooth.minimize(fun, np.zeros(n), jac=True, maxfev=1000)
    assert not result.success or result.fun < 1000 * (1 + 1e-4)


@pytest.mark.parametrize("n", [300, 700])
def test_a_curved_kink_among_many_variables_is_followed_to_0(n):
    """The larger of a convex and a concave quadratic, whose slopes are opposite at 0."""

    def fun(x):
        side = np.sign(x @ x - 2 * x.sum() / 3)
        return x.sum() / 3 + side * (x @ x - 2 * x.sum() / 3), 1 / 3 + side * (2 * x - 2 / 3)

    start = 2 * np.random.default_rng(0).normal(size=n)
    result = nonsmooth.minimize(fun, start, jac=True, maxfev=600)
    assert result.success
    assert result.fun < 1e-10


def test_variables_without_a_slope_stay_until_they_get_one():
    a, y, best = planted_l1(200)
    misfit = l1_misfit(a, y)
    start = np.zeros(800)
    limits = np.linspace(1.01, 3, 100) * best  # f falls through them one by one

    def fun(x):
        """The last hundred count once the misfit is small, and the 500 before them never."""
        f, g = misfit(x[:200])
        excess = np.maximum(abs(x[700:] - 1) - np.maximum(f - limits, 0), 0) / 200
        relief = np.count_nonzero((excess > 0) & (f > limits)) / 200
        late = np.sign(x[700:] - 1) * (excess > 0) / 200
        return f + excess.sum(), np.r_[(1 - relief) * g, np.zeros(500), late]

    result = nonsmooth.minimize(fun, start, jac=True)
    assert_solved(result, best)
    assert not result.x[200:700].any()


def test_thousands_of_variables_may_get_their_first_slope_at_once():
    n = 5200
    weights = np.linspace(1, 2, 60)

    def fun(x):
        """The largest of 60 sizes; and the mean of the rest, which matters once that is small."""
        sizes, rest = weights * abs(x[:60]), x[60:].mean()
        g = np.zeros(n)
        if sizes.max() > abs(rest):
            g[sizes.argmax()] = (weights * np.sign(x[:60]))[sizes.argmax()]
        else:
            g[60:] = np.sign(rest) / (n - 60)
        return 1 + max(sizes.max(), abs(rest)), g

    start = np.r_[np.linspace(1, 2, 60), np.full(n - 60, 1e-2)]
    assert_solved(nonsmooth.minimize(fun, start, jac=True), 1)


def test_the_final_phase_is_shorter_than_the_way_there():
    a, y, best = planted_l1(330)
    misfit, values = l1_misfit(a, y), []

    def fun(x):
        f, g = misfit(x)
        values.append(f)
        return f, g

    result = nonsmooth.minimize(fun, np.zeros(330), jac=True)
    assert_solved(result, best)
    assert result.nfev < 1.7 * np.argmax(np.array(values) <= best * (1 + 1e-6))


def test_a_far_start_loosens_nothing():
    a, y, best = planted_l1(310)
    start = 1e7 * np.random.default_rng(1).normal(size=310)
    assert_solved(nonsmooth.minimize(l1_misfit(a, y), start, jac=True), best)


@pytest.mark.parametrize(
    ("n", "flat", "factor"), [(150, 2, 1e-6), (150, 50, 1e-6), (310, 2, 1e-6), (310, 1, 1e-4)]
)
def test_flat_directions_that_no_axis_follows_are_found(n, flat, factor):
    a, y, best = planted_l1(n)
    directions = np.linalg.qr(np.random.default_rng(1).normal(size=(n, flat)))[0]
    a -= (1 - factor) * a @ directions @ directions.T
    assert_solved(nonsmooth.minimize(l1_misfit(a, y), np.zeros(n), jac=True), best)


def test_a_column_with_a_large_offset_is_fitted_or_no_success_is_claimed():
    a, y, best = planted_l1(305)
    a[:, 1] += 1e5 * a[:, 0]
    fun = l1_misfit(a, y)
    assert_solved(nonsmooth.minimize(fun, np.zeros(305), jac=True), best)
    result = nonsmooth.minimize(fun, np.zeros(305), jac=True, method="limited-memory", maxfev=9000)
    assert not result.success or result.fun < best * (1 + 1e-4)


def test_time_stamps_give_no_false_success_in_fewer_evaluations_than_variables():
    n, times = 1000, np.linspace(-1, 1, 50)
    line = l1_misfit(np.c_[np.ones(50), 1.7e9 + 1800 * times], 5 + 10 * times)

    def fun(x):
        f, g = line(x[:2])
        return 1 + f + (x[2:] - 1) @ (x[2:] - 1), np.r_[g, 2 * (x[2:] - 1)]

    for method in None, "limited-memory":
        result = nonsmooth.minimize(fun, np.zeros(n), jac=True, method=method, maxfev=400)
        assert not result.success or result.fun < 1 + 1e-4


def chain(x):
    pulls = np.diff(np.sign(np.diff(x)), prepend=0, append=0)
    misfit = x - np.sin(np.arange(x.size))
    return misfit @ misfit + abs(np.diff(x)).sum(), 2 * misfit - pulls


def test_the_iterates_are_the_same_for_any_number_of_threads(monkeypatch):
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(8), raising=False)
    monkeypatch.setattr("nonsmooth._core.cgroups.cpu_quota", lambda: np.inf)
    results = []
    for threads in "1", "3":
        monkeypatch.setenv("OMP_NUM_THREADS", threads)
        assert thread_count() == int(threads)
        results.append(nonsmooth.minimize(chain, np.zeros(1300), jac=True, maxfev=300))
    assert np.array_equal(results[0].x, results[1].x)


def test_threads_follow_the_environment_and_are_off_in_workers(monkeypatch):
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(4), raising=False)
    monkeypatch.setattr("nonsmooth._core.cgroups.cpu_quota", lambda: np.inf)
    for name in "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS":
        monkeypatch.delenv(name, raising=False)
    assert thread_count() == 4
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(thread_count).result() == 1
    monkeypatch.setenv("MKL_NUM_THREADS", "2")
    assert thread_count() == 2
    monkeypatch.setenv("OMP_NUM_THREADS", "3,1")
    assert thread_count() == 3
    monkeypatch.setenv("OMPI_COMM_WORLD_SIZE", "2")
    assert thread_count() == 1


def test_a_signal_handler_runs_inside_a_long_step():
    """The first QP brings in thousands of bounds, one at a time."""
    n, handled, calls = 3000, [], []

    def interrupt(*_):
        handled.append(True)
        if len(handled) == 2:  # a step that did not ask would let only one through
            raise KeyboardInterrupt
        signal.setitimer(signal.ITIMER_VIRTUAL, 0.01)

    def fun(x):
        calls.append(True)
        signal.setitimer(signal.ITIMER_VIRTUAL, 0.01)
        return x.sum(), np.ones(n)

    before = signal.signal(signal.SIGVTALRM, interrupt)
    try:
        with pytest.raises(KeyboardInterrupt):
            nonsmooth.minimize(
                fun, np.zeros(n), jac=True, bounds=[(0, 1)] * n, method="metric-bundle"
            )
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, before)
    assert len(calls) == 1
