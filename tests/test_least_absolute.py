"""`least_absolute`, and the nonlinear constraints that it shares with `minimax`."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from objectives import Recorded
from regressions import least_largest, least_loss, noisy_plane, pinball
from scipy.optimize import LinearConstraint, NonlinearConstraint

from nonsmooth import Status, least_absolute, minimax, minimize

T = np.linspace(0, 4, 25)
TRUTH = np.array([2.0, 1.5, 0.3])


def decay(p, t=T):
    return p[0] * np.exp(-p[1] * t) + p[2]


def decay_jacobian(p):
    return np.c_[np.exp(-p[1] * T), -p[0] * T * np.exp(-p[1] * T), np.ones(T.size)]


SPOILED = decay(TRUTH) + np.select([T == 1, T == 2, T == 3.5], [0.5, -2, 1])


def residuals(p):
    return decay(p) - SPOILED


@pytest.mark.parametrize("jac", [decay_jacobian, None])
@pytest.mark.parametrize("factor", [1, 1e-9, 1e9])
def test_outliers_do_not_move_the_curve(jac, factor):
    fun = Recorded(lambda p: factor * residuals(p))
    result = least_absolute(fun, [1, 1, 0], jac=jac and (lambda p: factor * jac(p)))
    assert result.success and result.nfev == len(fun.points) <= (12 if jac else 80)
    assert_allclose([*result.x, result.fun / factor], [*TRUTH, 3.5], rtol=1e-7)
    assert_allclose(result.residuals, factor * residuals(result.x))


def test_autodiff_and_args_serve():
    import autograd.numpy as anp

    def fun(p, t, y):
        return p[0] * anp.exp(-p[1] * t) + p[2] - y

    assert_allclose(least_absolute(fun, [1, 1, 0], (T, SPOILED), "autograd").x, TRUTH, rtol=1e-7)


def test_convergence_to_a_vertex_is_quadratic():
    y = decay(TRUTH) + 0.05 * np.random.default_rng(0).laplace(size=T.size)
    result = least_absolute(lambda p: decay(p) - y, [1, 1, 0], jac=decay_jacobian, tol=1e-14)
    errors = result.history.best / result.fun - 1
    assert result.success and np.count_nonzero((errors < 1e-3) & (errors > 1e-13)) <= 2
    assert np.sort(abs(result.residuals))[2] < 1e-14


def test_curvature_is_learned_where_few_residuals_vanish():
    """On the unit sphere, the second residual is least at -c/|c|."""
    c = np.arange(1.0, 7)
    result = least_absolute(
        lambda x: [10 * (x @ x - 1), 20 + c @ x], np.ones(6), jac=lambda x: [20 * x, c]
    )
    assert result.success and result.nfev <= 40
    assert result.fun == pytest.approx(20 - np.linalg.norm(c), rel=1e-8)


def test_a_zero_minimum_is_followed_along_a_curved_valley():
    result = least_absolute(lambda x: [10 * (x[1] - x[0] ** 2), 1 - x[0]], [-1.2, 1])
    assert result.success and result.fun < 1e-10


@pytest.mark.parametrize("seed", range(24))
def test_linear_fits_with_ties_and_limits_agree_with_highs(seed):
    rng = np.random.default_rng(seed)
    m, n = [(5, 8), (40, 3), (300, 12)][seed % 3]
    A, b = noisy_plane(m, n, seed)
    if seed % 2:
        A, b = np.round(A), np.round(b / 3)
        A[:, -1] = A[:, 0] + A[:, 1]
    quantile = rng.choice([0.5, 0.1, 0.98])
    terms = {"weights": np.r_[1, rng.integers(0, 3, m - 1)]}
    if seed % 4 > 1:
        terms["bounds"] = np.tile([0, 1.5], (n, 1))
        terms["constraints"] = LinearConstraint(np.tri(n)[-2:], [-np.inf, 2], 2)
    result = least_absolute(
        lambda x: b - A @ x, np.zeros(n), jac=lambda x: -A, quantile=quantile, **terms
    )
    assert result.success and result.nfev <= 10
    at_x = pinball(b - A @ result.x, quantile, terms["weights"])
    assert_allclose([result.fun, at_x], least_loss(A, b, quantile, **terms), 1e-8, 1e-11)


@pytest.mark.parametrize("has_jac", [True, False])
@pytest.mark.parametrize(
    ("origin", "span", "degree"), [(1.7e9, 3600, 1), (1.7e12, 1e6, 1), (1990, 30, 3), (0, 1e5, 5)]
)
def test_time_stamps_and_raw_powers_are_fitted(origin, span, degree, has_jac):
    s = np.linspace(-1, 1, 50)
    A = np.vander(origin + span * (s + 1) / 2, degree + 1)
    basis = np.polynomial.chebyshev.chebvander(s, degree)
    b = 5 + np.sin(3 * s) + 0.3 * np.random.default_rng(1).normal(size=50)
    least = 2 * least_loss(basis, b), least_largest(basis, b)
    given = (lambda x: A @ x - b), np.zeros(degree + 1), (), (lambda x: A) if has_jac else None
    fits = least_absolute(*given), minimax(*given, absolute=True)
    assert all(fit.success for fit in fits)
    assert_allclose([fit.fun for fit in fits], least, rtol=1e-5)


def test_a_quantile_is_that_of_data_less_model():
    rng = np.random.default_rng(2)
    y, weights = rng.lognormal(size=101), rng.uniform(0.5, 2, 101)
    result = least_absolute(lambda p: y - np.exp(p), 0.0, quantile=0.85, weights=weights)
    level = np.quantile(y, 0.85, method="inverted_cdf", weights=weights)
    assert result.success and np.exp(result.x[0]) == pytest.approx(level, rel=1e-8)


def test_weights_and_multipliers_satisfy_the_kkt_conditions():
    r = least_absolute(residuals, [1, 1, 0], jac=decay_jacobian, bounds=[(0, 1.8), (0, 9), (0, 9)])
    assert r.success and r.multipliers.bounds[0] > 0
    assert_allclose(r.weights @ decay_jacobian(r.x) + r.multipliers.bounds, 0, atol=1e-7)
    assert abs(r.weights).max() <= 1 and r.weights @ r.residuals == pytest.approx(r.fun)


@pytest.mark.parametrize("start", [[1, 1, 0], [2, 1.4, 0.3], [0, 0, 0]])
@pytest.mark.parametrize("jac", [decay_jacobian, None])
def test_a_fill_value_gives_the_fit_or_no_success(start, jac):
    y = np.where(T == 2, 1e20, decay(TRUTH))
    with np.errstate(all="ignore"):
        result = least_absolute(lambda p: decay(p) - y, start, jac=jac)
    assert not result.success or np.allclose(result.x, TRUTH)


def test_each_other_ending_has_its_status():
    def stop(x):
        raise StopIteration

    start, ball = [1, 1, 0], NonlinearConstraint(lambda p: p @ p, -np.inf, 1)
    endings = {
        Status.INFEASIBLE: least_absolute(residuals, start, bounds=(1, 2), constraints=ball),
        Status.NOT_FINITE: least_absolute(lambda p: [1, np.nan], start),
        Status.STALLED: least_absolute(residuals, start, jac=lambda p: -decay_jacobian(p)),
        Status.STOPPED: least_absolute(residuals, start, callback=stop),
        Status.BUDGET_SPENT: least_absolute(residuals, start, maxfev=2),
    }
    assert [result.status for result in endings.values()] == list(endings)
    assert endings[Status.BUDGET_SPENT].fun == pytest.approx(abs(residuals(start)).sum())


def test_a_step_out_of_the_domain_is_taken_back():
    result = least_absolute(lambda x: np.log(x * np.exp([3, 4, 9])) if x > 0 else [np.nan] * 3, 0.5)
    assert result.success and result.x[0] == pytest.approx(np.exp(-4))


def test_the_path_is_drawn_over_the_contours_of_the_loss():
    def fun(x):
        return np.array([x[0] - 1, x[1] + 2, x[0] - x[1] - 3])

    result = least_absolute(fun, [4, 4], quantile=0.25, weights=[8, 4, 0])
    contours = result.plot(fun, Figure().subplots()).collections[0]
    point = contours.allsegs[-3][0][0]
    assert pinball(fun(point), 0.25, np.array([8, 4, 0])) == pytest.approx(
        contours.levels[-3], 0.02
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"fun": lambda p: []}, "no residuals"),
        ({"weights": np.ones(3)}, "weights has 3 elements, but there are 25 residuals"),
        ({"weights": np.where(T == 1, -1, 1)}, r"weights\[6\] is -1"),
        ({"weights": np.where(T == 1, np.nan, 1)}, r"weights\[6\] is nan"),
        ({"quantile": 90}, r"quantile is 90, but must lie in \(0, 1\)"),
        ({"quantile": [0.1, 0.9]}, "quantile has shape"),
    ],
)
def test_bad_input_names_its_cause(change, message):
    with pytest.raises(ValueError, match=message):
        least_absolute(**{"fun": residuals, "x0": [1, 1, 0]} | change)


def on_residuals(solver, **given):
    """A fit of the decay, and the objective that `minimize` would be given for it."""

    def objective(p):
        r = residuals(p)
        signs = np.sign(r) * (solver is least_absolute or abs(r) == abs(r).max())
        return signs @ r, signs @ decay_jacobian(p)

    given |= {"absolute": True} if solver is minimax else {}
    return solver(residuals, [1, 1, 0], **given), objective


@pytest.mark.parametrize("solver", [least_absolute, minimax])
@pytest.mark.parametrize("jac", [decay_jacobian, None])
@pytest.mark.parametrize(
    ("constraint", "is_smooth"),
    [
        (NonlinearConstraint(lambda p: p @ p, -np.inf, 1, jac=lambda p: 2 * p), True),
        (NonlinearConstraint(lambda p: p[0] * p[1], 1.5, 1.5), True),
        (NonlinearConstraint(lambda p: abs(p - [1, 1, 0]).sum(), -np.inf, 0.3), False),
    ],
)
def test_nonlinear_constraints_give_the_minimum_of_minimize(solver, jac, constraint, is_smooth):
    result, objective = on_residuals(solver, jac=jac, constraints=constraint)
    general = minimize(objective, [1, 1, 0], jac=True, constraints=constraint)
    assert result.success and result.maxcv <= 1e-8
    assert_allclose([result.fun, objective(result.x)[0]], general.fun, rtol=1e-6)
    assert result.weights @ residuals(result.x) == pytest.approx(result.fun, rel=1e-5)
    assert (np.diff(result.history.nfev) > 0).all() and result.history.nfev[-1] <= result.nfev
    if is_smooth and jac:
        assert result.method != general.method and result.nfev <= 20


@pytest.mark.parametrize("solver", [least_absolute, minimax])
def test_a_kept_constraint_holds_at_every_call(solver):
    fun = Recorded(residuals)
    ball = NonlinearConstraint(lambda p: p @ p, -np.inf, 1, keep_feasible=True)
    result = solver(fun, [0.5, 0.5, 0], jac=decay_jacobian, constraints=ball)
    assert result.success and result.nfev == len(fun.points)
    assert max(p @ p for p in fun.points) <= 1
    assert result.method != "metric-bundle" and result.nfev <= 30


@pytest.mark.parametrize("maxfev", range(2, 24, 3))
def test_the_budget_holds_across_the_change_of_method(maxfev):
    fun = Recorded(residuals)
    diamond = NonlinearConstraint(lambda p: abs(p).sum(), -np.inf, 0.5, jac=np.sign)
    result = least_absolute(fun, [0, 0, 0], jac=decay_jacobian, constraints=diamond, maxfev=maxfev)
    assert result.nfev == len(fun.points) <= maxfev
    assert result.success or result.status == Status.BUDGET_SPENT
    assert result.maxcv <= 1e-8 and result.fun == pytest.approx(abs(residuals(result.x)).sum())
    assert_allclose(result.residuals, residuals(result.x))


@pytest.mark.parametrize("solver", [least_absolute, minimax])
@pytest.mark.parametrize("lower", [-np.inf, 1])
@pytest.mark.parametrize("seed", range(3))
def test_a_small_ellipsoid_far_from_the_start_is_reached_without_a_bundle(solver, lower, seed):
    rng = np.random.default_rng(seed)
    A, b = noisy_plane(40, 5, seed)
    centre, axes = 5 * rng.normal(size=5), np.geomspace(0.1, 3, 5)
    ellipsoid = NonlinearConstraint(
        lambda x: np.sum(((x - centre) / axes) ** 2),
        lower,
        1,
        jac=lambda x: 2 * (x - centre) / axes**2,
    )
    given = {"absolute": True} if solver is minimax else {}
    r = solver(lambda x: A @ x - b, np.zeros(5), jac=lambda x: A, constraints=ellipsoid, **given)
    assert r.success and r.method != "metric-bundle" and r.nfev <= 70 and r.maxcv <= 1e-8
    multiplier = r.multipliers.constraints[0]
    assert multiplier > 0
    assert_allclose(r.weights @ A, -multiplier * ellipsoid.jac(r.x), atol=1e-4 * r.fun)
