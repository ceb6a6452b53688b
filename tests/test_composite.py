"""jac="numpy": the composite method, its hand-over to the default method, and `smooth`."""

import math
import pickle
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint, brentq, linprog

import nonsmooth as ns

la = np.linalg


def solve(fun, x0, **options):
    return ns.minimize(fun, x0, jac="numpy", **options)


def assert_solved(result, best, calls, method="composite"):
    assert (result.success, result.method) == (True, method), result
    assert result.fun == pytest.approx(best, rel=1e-8 if method == "composite" else 1e-6, abs=1e-9)
    assert result.nfev <= calls


def shrunk(v, by):
    return np.sign(v) * np.maximum(abs(v) - by, 0)


def regression(m=40, n=6):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(m, n))
    return A, A @ rng.normal(size=n) + rng.laplace(size=m)


def least_pinball(A, b, quantile):
    m, n = A.shape
    costs = np.r_[np.zeros(n), np.full(m, quantile), np.full(m, 1 - quantile)]
    rows = np.hstack([A, np.eye(m), -np.eye(m)])
    return linprog(costs, A_eq=rows, b_eq=b, bounds=[(None, None)] * n + [(0, None)] * 2 * m).fun


def logistic():
    A, b = regression()
    return lambda w: np.logaddexp(0, -np.sign(b) * (A @ w)).mean() + 0.05 * abs(w).sum()


def in_a_buffer(r):
    losses = np.zeros(len(r))
    for k, each in enumerate(r):
        losses[k] = max(0.3 * each, -0.7 * each)
    return float(losses.sum())


@pytest.mark.parametrize(
    "pinball",
    [
        lambda r: np.maximum(0.3 * r, -0.7 * r).sum(),
        lambda r: np.where(r >= 0, 0.3 * r, -0.7 * r).sum(),
        lambda r: np.sum(r * (0.3 - (r < 0))),
        lambda r: 0.3 * r.clip(min=0).sum() - 0.7 * np.minimum(r, 0).sum(),
        lambda r: np.sqrt(r**2).sum() / 2 - 0.2 * r.sum(),
        lambda r: np.max([0.3 * r, -0.7 * r], axis=0).sum(),
        lambda r: sum(la.norm([each], 1) / 2 - 0.2 * each for each in r),
        in_a_buffer,
    ],
)
def test_a_kink_is_found_however_it_is_written(pinball):
    A, b = regression()
    result = solve(lambda x: pinball(b - A.dot(x)), np.zeros(6))
    assert_solved(result, least_pinball(A, b, 0.3), 3)


@pytest.mark.parametrize(("f_unit", "x_unit"), [(1, 1), (1e-9, 1e6), (1e9, 1e-6)])
def test_zeros_are_exact_in_any_units(f_unit, x_unit):
    v = np.random.default_rng(0).normal(size=(20, 3))
    lengths = la.norm(shrunk(v, 0.3), axis=1, keepdims=True)
    best = shrunk(v, 0.3) * np.maximum(1 - 0.8 / np.maximum(lengths, 0.8), 0)

    def fun(x):
        x = x / x_unit
        return f_unit * (
            ((x - v) ** 2).sum() / 2 + 0.3 * abs(x).sum() + 0.8 * la.norm(x, axis=1).sum()
        )

    result = solve(fun, np.full((20, 3), float(x_unit)))
    assert_solved(result, fun(best * x_unit), 4)
    is_clear = (abs(abs(v) - 0.3) > 0.01) & (abs(lengths - 0.8) > 0.01)
    assert ((result.x == 0) == (best == 0))[is_clear].all()
    assert "60 absolute values, 20 norms" in repr(result)


def proximal_cases():
    rng = np.random.default_rng(0)
    M = rng.normal(size=(4, 3))
    S, values = M.T @ M, la.svd(M, compute_uv=False)

    def capped(v, count):  # min |x - v|^2/2 + the sum of the largest, by its dual
        level = brentq(lambda a: np.clip(v - a, 0, 1).sum() - count, v.min() - 2, v.max())
        weights = np.clip(v - level, 0, 1)
        return weights @ v - weights @ weights / 2

    def near(X, to):
        return ((X - to) ** 2).sum() / 2

    def eigenvalues(X):
        return la.eigvalsh((X + X.T) / 2)

    weights, own = np.minimum(values, 1), la.eigvalsh(S)
    yield M, lambda X: near(X, M) + la.norm(X, "nuc"), weights @ values - weights @ weights / 2
    yield M, lambda X: near(X, M) + np.sort(X, None)[-4:].sum(), capped(M.ravel(), 4)
    yield S, lambda X: near(X, S) + eigenvalues(X)[-1], capped(own, 1)
    yield S, lambda X: near(X, S) - eigenvalues(X)[0], capped(-own, 1)
    yield M, lambda X: near(X, 9 * M) + la.norm(X, 2), capped(9 * values, 1)
    yield M, lambda X: near(X, 9 * M) + la.svdvals(X)[:2].sum(), capped(9 * values, 2)


@pytest.mark.parametrize("case", range(6))
def test_orders_and_spectra_are_held_exactly(case):
    like, fun, best = list(proximal_cases())[case]
    assert_solved(solve(fun, np.zeros_like(like)), best, 3)


def test_the_certificate_is_a_cut_of_f_that_cancels():
    fun = logistic()
    result = solve(fun, np.zeros(6), bounds=[(-0.3, None)] * 6)
    cuts = result.certificate
    assert result.method == "composite" and result.evidence in ("checks", "proof")
    assert abs(cuts.weights @ cuts.subgradients + cuts.normal).max() < 1e-6
    for y in result.x + np.random.default_rng(0).normal(size=(20, 6)) * 0.01:
        heights = cuts.fun + ((y - cuts.points) * cuts.subgradients).sum(1)
        assert (heights <= fun(y) + 1e-12).all()
    assert cuts.weights @ cuts.fun >= result.fun - result.accuracy


def test_newtons_speed_where_the_hessian_is_indefinite():
    """On the kink x = y it is positive, but across it not."""

    def fun(v):
        x, y = v
        return 9 * abs(x - y) + np.cosh(x + y - 1) + np.cos(x - y) + 3 * np.sin(x - y) * (x + y - 1)

    assert_solved(solve(fun, [0.9, 0.8]), 2.0, 9)


@pytest.mark.parametrize(
    ("fun", "best"),
    [
        (lambda x: (x**2 - abs(x)).sum(), -0.75),
        (lambda x: x @ x - la.norm(x), -0.25),
        (lambda x: 1 + abs(x**2 - 1).sum(), 1),
        (lambda x: 1 + (x.prod() - 1) ** 2, 1),
        (lambda x: (x**3 + x**4).sum(), -81 / 256),
        (lambda x: x @ x + (x**4).sum() + 6 * x[0] * abs(x[1]), -2),
        (lambda x: x @ x + (x**4).sum() + 6 * x[0] * np.maximum(0, x[1]), -2),
    ],
)
def test_a_start_on_a_saddle_is_no_success(fun, best):
    result = solve(fun, np.zeros(3))
    assert result.success and result.fun == pytest.approx(best, rel=1e-6)


def test_a_valley_among_sparse_columns():
    rng, firm = np.random.default_rng(0), np.repeat(np.arange(200), 4)
    year, dummies = rng.integers(2005, 2025, 800), sparse.eye_array(200, format="csr")[firm]
    b = 0.05 * (year - 2012) ** 2 + rng.laplace(size=800)

    def fit(t):
        return solve(
            lambda x: abs(x[0] * t + x[1] * t**2 + dummies @ x[2:] - b).sum(), np.zeros(202)
        )

    raw = fit(1.0 * year)
    assert raw.success and raw.fun == pytest.approx(fit(year - 2015.0).fun, rel=1e-6)


def test_slopes_that_cancel_at_every_point():
    v = np.arange(400.0) ** 0.5
    result = solve(lambda x: np.hypot(1, x - v).sum() + 0.3 * abs(np.diff(x)).sum(), v)
    assert (result.success, result.method) == (True, "composite") and result.nfev <= 3


def test_a_kinked_constraint_and_its_multiplier():
    v = np.random.default_rng(0).normal(size=200)
    level = brentq(lambda s: abs(shrunk(v, s)).sum() - 10, 0, 9, xtol=1e-14)
    ball = NonlinearConstraint(lambda x: abs(x).sum(), 0, 10)
    result = solve(lambda x: ((x - v) ** 2).sum() / 2, np.zeros(200), constraints=ball)
    assert_solved(result, ((shrunk(v, level) - v) ** 2).sum() / 2, 5)
    assert result.multipliers.constraints[0] == pytest.approx([level], rel=1e-5)


def test_hock_and_schittkowskis_problem_71():
    rows = [NonlinearConstraint(np.prod, 25, np.inf), {"type": "eq", "fun": lambda x: x @ x - 40}]
    result = solve(
        lambda x: x[0] * x[3] * x[:3].sum() + x[2],
        [1, 5, 5, 1],
        bounds=[(1, 5)] * 4,
        constraints=rows,
    )
    assert_solved(result, 17.0140173, 20)


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
def test_linear_constraints_from_an_infeasible_start(form):
    A, b = regression(4, 12)
    best = linprog(np.ones(24), A_eq=np.hstack([A, -A]), b_eq=b).fun
    result = solve(lambda x: abs(x).sum(), np.ones(12), constraints=LinearConstraint(form(A), b, b))
    assert_solved(result, best, 3)
    assert result.maxcv < 1e-9 and np.count_nonzero(result.x) == 4


def test_a_limit_that_excludes_nothing_stops_nothing():
    squares = NonlinearConstraint(lambda x: x**2, 0, 4)
    assert solve(lambda x: abs(x + 1).sum(), [1, 1], constraints=squares).fun < 1e-6


def test_a_failed_factorization_is_a_step_too_far():
    def fun(x):
        return 9 * abs(x).sum() - 2 * np.log(np.diag(la.cholesky(np.diag(x)))).sum()

    assert_solved(solve(fun, [5.0, 3.0]), 2 + 2 * np.log(9), 30)


def test_other_endings():
    apart = [NonlinearConstraint(lambda x: abs(x).sum(), 0, 1), NonlinearConstraint(sum, 2, np.inf)]
    assert solve(lambda x: x @ x, [1, 1], constraints=apart).status == ns.Status.INFEASIBLE
    assert solve(lambda x: x[0] + abs(x[1]), [1, 1]).status == ns.Status.UNBOUNDED
    assert solve(lambda x: x[0] + np.nan, [1, 1]).status == ns.Status.NOT_FINITE


def test_what_the_model_cannot_hold_goes_to_the_default_method():
    v = np.random.default_rng(0).normal(size=4)
    result = solve(lambda x: 1 + sum(d if d > 0 else -3 * d for d in x - v), np.zeros(4))
    assert_solved(result, 1, 600, "metric-bundle")
    assert "4 branches; not composite" in result.structure
    assert result.history.nfev.tolist() == list(range(1, result.nfev + 1))


def test_dense_data_go_to_the_default_method():
    A, b = regression(4000, 200)
    result = solve(lambda x: abs(A @ x - b).sum(), np.zeros(200), maxfev=5)
    assert (result.method, result.nfev) == ("metric-bundle", 5)
    assert "longer" in result.structure


def test_numpy_alone_gives_subgradients(monkeypatch):
    A, b = regression()
    best = 2 * least_pinball(A, b, 0.5)
    for name in ("clarabel", "scipy"):
        monkeypatch.setitem(sys.modules, name, None)
    assert_solved(solve(lambda x: abs(A @ x - b).sum(), np.zeros(6)), best, 300, "metric-bundle")
    with pytest.raises(ImportError, match="sparse"):
        solve(lambda x: abs(x).sum(), [1.0], method="composite")
    with pytest.raises(ValueError, match='jac="numpy"'):
        ns.minimize(lambda x: abs(x).sum(), [1.0], method="composite")


def test_the_options_of_minimize(tmp_path):
    fun, x0, seen = logistic(), np.zeros(6), []
    whole = solve(fun, x0, callback=seen.append)
    assert len(seen) == whole.nit and whole.history.fun.size == whole.nfev
    assert pickle.loads(pickle.dumps(whole)).structure == "6 absolute values"
    for name, count in ("maxfev", "nfev"), ("maxiter", "nit"):
        result = solve(fun, x0, **{name: 2})
        assert (result.status, result[count]) == (ns.Status.BUDGET_SPENT, 2)
    assert solve(fun, x0, max_seconds=1e-9).status == ns.Status.BUDGET_SPENT
    assert solve(fun, x0, target=1.1 * whole.fun).status == ns.Status.TARGET_REACHED
    assert solve(fun, x0, callback=lambda x: next(iter(()))).status == ns.Status.STOPPED
    solve(fun, x0, maxfev=2, checkpoint=tmp_path / "run")
    resumed = solve(fun, x0, maxfev=99, checkpoint=tmp_path / "run", resume=True)
    assert_solved(resumed, whole.fun, whole.nfev + 3)
    with pytest.warns(UserWarning, match="no effect"):
        assert_solved(solve(fun, whole.x, warm_start=whole), whole.fun, 3)


def test_the_other_calls_trace_too():
    t = np.linspace(-1, 1, 101)
    result = ns.minimax(lambda c: np.polyval(c, t) - t**3, np.zeros(3), jac="numpy", absolute=True)
    assert result.success and result.fun == pytest.approx(0.25) and result.nfev <= 15
    y = 2 * np.exp(-1.5 * t) + (np.arange(101) == 9)
    result = ns.least_absolute(lambda p: y - p[0] * np.exp(-p[1] * t), [1, 1], jac="numpy")
    assert result.success and result.x == pytest.approx([2, 1.5]) and result.nfev <= 20


def test_a_value_that_leaves_the_trace_names_its_line():
    buffer = np.zeros(2)

    def assigned(x):
        buffer[0] = x[0]
        return abs(buffer - 1).sum()

    def added_to(total, x):
        total += x

    def lost(x):
        buffer[:] = 0
        added_to(buffer, x)
        return abs(buffer - 1).sum() + x @ x

    with pytest.raises(
        TypeError, match=r"(?s)line \d+ of .*buffer\[0\] = x\[0\].*nonsmooth.smooth"
    ):
        solve(assigned, [0.0, 0.0])
    with pytest.raises(TypeError, match=r"(?s)line \d+ of .*total \+= x.*nonsmooth.smooth"):
        solve(lost, [0.5, 0.0])
    with pytest.raises(ZeroDivisionError):
        solve(lambda x: x[0] + 1 / 0, [0.0])


@pytest.mark.parametrize(
    "escape",
    [
        lambda x: np.array(str(x).strip("[]").split(), float),
        lambda x: pickle.loads(pickle.dumps(x)),
        lambda x: ThreadPoolExecutor(1).submit(np.sin, x).result(),
        lambda x: ns.smooth(lambda y: y + np.sin(x))(0 * x),
    ],
    ids=["text", "pickle", "thread", "closure"],
)
def test_no_way_out_of_the_trace_is_silent(escape):
    with pytest.raises(TypeError, match=r"line \d+"):
        solve(lambda x: abs(escape(x) - 1).sum() + x @ x, [0.5, 0.25])


def test_values_that_the_function_keeps_can_be_read_afterwards():
    seen = []
    solve(lambda x: seen.append(abs(x - 1).sum()) or seen[-1], [0.0])
    assert min(seen) < 1e-9 and 2 * np.array(seen)[0] == 2


def test_a_copy_of_the_function_keeps_its_side_effects():
    calls = 0

    def fun(x):
        nonlocal calls
        calls += 1
        return float(max(x[0] - 1, 1 - x[0]))

    assert solve(fun, [0.0]).nfev <= calls and globals().get("max") is None


@pytest.mark.parametrize("jac", [None, True, "callable", "autograd"])
def test_a_wrapped_function_with_each_source_of_derivatives(jac):
    xp = pytest.importorskip("autograd.numpy") if jac == "autograd" else np
    v = np.random.default_rng(0).normal(size=5)

    def loss(x, centre):
        assert jac == "autograd" or type(x) is np.ndarray
        return xp.sum(xp.cosh(x - centre))

    def slope(x, centre):
        return np.sinh(x - centre)

    both = (lambda *args: (loss(*args), slope(*args))) if jac is True else loss
    model = ns.smooth(both, slope if jac == "callable" else jac)
    best = shrunk(v, math.asinh(0.5))
    result = solve(lambda x: model(x, v) + 0.5 * abs(x).sum(), np.zeros(5))
    assert_solved(result, model(best, v) + 0.5 * abs(best).sum(), 25)
