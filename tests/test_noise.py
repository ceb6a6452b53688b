"""Values with few digits, with noise, or from subproblems that are solved loosely."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from objectives import METHODS, START, Recorded, b, l1_fit, l1_misfit, least_deviations, value_of

from nonsmooth import Solver, Status, minimize

FIT, A, Y = l1_fit(60, 5)
BEST, ZEROS = least_deviations(A, Y), np.zeros(5)


def spoiled(kind):
    """The fit's values, and their relative error."""
    rng = np.random.default_rng(1)
    spoil, error = {
        "float32": (np.float32, 2.0**-24),
        "printed": (lambda f: float(f"{f:.4e}"), 5e-4 / BEST),
        "faint": (lambda f: f + 1e-9 * f * rng.uniform(-1, 1), 1e-9),
        "strong": (lambda f: f + 1e-4 * f * rng.uniform(-1, 1), 1e-4),
        "normal": (lambda f: f + 1e-6 * BEST * rng.normal(), 2e-6),
    }[kind]
    return lambda x: spoil(FIT(x)[0]), error


@pytest.fixture(params=["float32", "printed", "faint", "strong", "normal"])
def kind(request):
    return request.param


def true_gap(result):
    return FIT(result.x)[0] / BEST - 1


def loosely(gap):
    """The residuals that are within a share of the gap get a random sign."""
    rng = np.random.default_rng(0)

    def fun(x):
        r = A @ x - Y
        is_small = abs(r) < gap * abs(r).sum() / 12
        signs = np.where(is_small, rng.choice([-1, 1], r.size), np.sign(r))
        return signs @ r, signs @ A

    return fun


def test_spoiled_values_are_minimized_to_the_accuracy_that_they_allow(kind):
    fun, error = spoiled(kind)
    result = minimize(fun, ZEROS)
    assert result.success
    assert true_gap(result) <= result.accuracy / BEST <= max(100 * error, 1e-6)
    assert error / 5 <= result.noise / BEST <= 5 * error
    assert result.certificate.limits[0] == result.accuracy
    if error > 1e-7:
        assert f"{result.noise:.1e}" in result.message
        assert f"{result.accuracy:.1e}" in result.message


@pytest.mark.parametrize("method", METHODS[1:])
def test_no_method_claims_more_than_it_has_reached(method, kind):
    fun, error = spoiled(kind)
    result = minimize(fun, ZEROS, method=method, maxfev=1500)
    assert not result.success or true_gap(result) <= max(100 * error, 1e-4)


def test_exact_values_have_only_their_rounding_for_noise():
    for result in minimize(FIT, ZEROS, jac=True), minimize(value_of(FIT), ZEROS):
        assert result.success and true_gap(result) <= 1e-6
        assert 0 < result.noise <= 1e-13 * BEST


def test_exact_values_pay_little_for_the_estimate():
    told, left = (minimize(value_of(FIT), ZEROS, **options) for options in ({"noise": 0}, {}))
    assert left.nfev <= 1.2 * told.nfev


@pytest.mark.parametrize("jac", [True, None])
def test_a_stated_noise_is_taken(jac):
    result = minimize(FIT if jac else value_of(FIT), ZEROS, jac=jac, noise=1e-3)
    assert result.success and result.noise == 1e-3
    assert result.fun - BEST <= result.accuracy <= 0.1


@pytest.mark.parametrize("option", ["noise", "atol", "finite_diff_rel_step"])
@pytest.mark.parametrize("value", [-np.inf, np.nan, "small"])
def test_a_bad_accuracy_is_refused_by_name(option, value):
    with pytest.raises((TypeError, ValueError), match=option):
        minimize(value_of(b), START, **{option: value})


def test_given_steps_are_taken():
    fun = Recorded(value_of(b))
    minimize(fun, START, finite_diff_rel_step=[1e-3, 1e-2], noise=0, maxfev=3)
    assert_allclose(np.array(fun.points[1:]) - START, np.diag([3e-3, 3e-2]))


def test_the_noise_is_measured_again_when_f_has_shrunk():
    result = minimize(lambda x: np.float32(1 + b(x)[0]), [1e6, -1e6])
    assert result.success and b(result.x)[0] <= 1e-5
    assert result.noise <= 1e-6


@pytest.mark.parametrize("start", [0, 1e-12, 1e-300])
def test_a_tiny_variable_on_its_bound_gets_a_useful_step(start):
    result = minimize(lambda x: abs(x - [1, 2]).sum(), [3, start], bounds=[(start, None)] * 2)
    assert result.success and result.fun <= 1e-6


def test_a_start_on_all_the_kinks_is_seen_to_be_the_minimum():
    result = minimize(lambda x: FIT(x)[0] + 100 * abs(x).sum(), ZEROS)
    assert result.success and result.fun == pytest.approx(abs(Y).sum(), rel=1e-7)


@pytest.mark.parametrize("method", METHODS)
def test_differences_that_are_all_0_prove_nothing(method):
    constant = minimize(lambda x: 7.0, START, method=method)
    assert constant.status == Status.STALLED and "do not change" in constant.message
    stairs = minimize(lambda x: round(b(x)[0], 1) + 5, START, method=method, maxfev=2000)
    assert not stairs.success or stairs.fun - 5 <= stairs.accuracy < b(np.array(START))[0] / 2


def test_a_constant_under_constraints_asks_for_a_feasible_point():
    result = minimize(lambda x: 0, START, constraints={"type": "ineq", "fun": lambda x: 1 - x @ x})
    assert result.success and result.x @ result.x <= 1 + 1e-8


@pytest.mark.parametrize("jac", [True, None])
@pytest.mark.parametrize("factor", [1, 0.3])
def test_a_minimum_of_0_is_found_where_f_cancels_larger_numbers(jac, factor):
    def fun(x):
        circle = (x[0] - 2) ** 2 + x[1] ** 2 - 4
        g = [1, 0] + 2 * np.sign(circle) * (x - [2, 0])
        return factor * (x[0] + abs(circle)), factor * g

    result = minimize(
        fun if jac else value_of(fun), [1, 3], jac=jac, method="pbun" if jac else None
    )
    assert result.success and result.fun <= 1e-9


def test_values_and_subgradients_in_single_precision_end_within_their_error():
    single = l1_misfit(np.float32(A), np.float32(Y))
    result = minimize(lambda x: single(np.float32(x)), ZEROS, jac=True)
    assert result.success and true_gap(result) <= 2e-6


@pytest.mark.parametrize("gap", [1e-5, 1e-3])
def test_loose_cuts_end_within_their_error_and_soon(gap):
    result = minimize(loosely(gap), ZEROS, jac=True)
    assert result.success and true_gap(result) <= 3 * gap
    assert result.nfev <= 2 * minimize(FIT, ZEROS, jac=True).nfev
    assert "noise" in result.message and "subgradient" not in result.message


def test_ask_and_tell_finds_the_noise_too():
    solver, fun = Solver(ZEROS), loosely(1e-3)
    while not solver.done:
        solver.tell(*fun(solver.ask()))
    assert solver.result.success and true_gap(solver.result) <= 3e-3
    assert 1e-6 * BEST < solver.result.noise <= 3e-3 * BEST


@pytest.mark.parametrize("fault", [[1, 1, -1, 1, 1], [1, 1, 1, 0, 1]], ids=["sign", "missing"])
def test_a_wrong_subgradient_is_not_taken_for_noise(fault):
    result = minimize(lambda x: (FIT(x)[0], FIT(x)[1] * fault), ZEROS, jac=True, maxfev=2000)
    assert result.noise <= 1e-12 * result.fun


@pytest.mark.parametrize("seed", range(12))
def test_one_wrong_difference_makes_no_minimum_in_a_line_through_time_stamps(seed):
    rng, minutes = np.random.default_rng(seed), np.arange(-40.0, 41)
    y = 100 + rng.normal() * minutes + rng.laplace(size=minutes.size)
    result = minimize(value_of(l1_misfit(np.vander(1.75e9 + 60 * minutes, 2), y)), [0.0, 0.0])
    assert result.success
    assert result.fun == pytest.approx(least_deviations(np.vander(minutes, 2), y), rel=1e-5)


@pytest.mark.parametrize("seed", range(12))
def test_noisy_differences_across_a_curved_kink_make_no_minimum(seed):
    rng = np.random.default_rng(seed)

    def exact(x):
        return 20 * max(x @ x - 1, 0) - x[0]

    result = minimize(lambda x: exact(x) + rng.uniform(-1e-6, 1e-6), rng.normal(size=2))
    assert result.success and exact(result.x) + 1 <= 5 * result.accuracy < 1e-3


def test_much_noise_seldom_makes_a_curved_valley_a_minimum():
    def claims_success(rng):
        def fun(x):
            return (10 * abs(x[1] - x[0] ** 2) + abs(1 - x[0])) * rng.uniform(0.999, 1.001)

        return minimize(fun, [-1.2, 1], maxfev=600).success

    assert sum(claims_success(np.random.default_rng(seed)) for seed in range(12)) <= 5


def test_noise_that_falls_with_f_is_followed():
    rng = np.random.default_rng(0)
    start = 1e4 * np.array(START)
    result = minimize(lambda x: (1 + b(x)[0]) * rng.uniform(0.999, 1.001), start)
    assert result.success and result.noise < 0.01 and b(result.x)[0] < 0.05


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("mean", [2.5, 4, 5.2])
def test_a_variable_without_effect_is_not_moved_by_rounding(mean):
    faces = np.arange(1.0, 7)

    def dual(u):  # of the greatest entropy of a die; u[0] cancels
        return np.log(np.exp(u[0] + u[1] * faces).sum()) - u[0] - mean * u[1]

    result = minimize(dual, [0.0, 0.0])
    chances = np.exp(result.x[1] * faces)
    assert result.success and chances @ faces / chances.sum() == pytest.approx(mean, rel=1e-3)


@pytest.mark.parametrize("unit", [1e-50, 1e-15, 1e9])
def test_the_minimizer_may_have_any_size(unit):
    result = minimize(lambda x: FIT(x / unit)[0], ZEROS, maxfev=5000)
    assert result.success and result.fun == pytest.approx(BEST, rel=1e-5)


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: abs(x[0] * x[1] - 1) + abs(x[0] - x[1]),
        lambda x: abs(x @ x - 1),
        lambda x: min(abs(x - 2).max(), 1.9),
    ],
    ids=["saddle", "maximum", "plateau"],
)
def test_differences_of_0_at_the_start_make_no_minimum(fun, recwarn):
    result = minimize(fun, [0.0, 0.0])
    assert result.fun <= 1e-6 or not result.success or "plateau" in str(recwarn.pop().message)


def test_a_variable_that_only_the_constraints_use_gets_no_slope():
    ball = {"type": "ineq", "fun": lambda x: 1 - x[:3] @ x[:3] - (x[3:] - 1) @ (x[3:] - 1)}
    result = minimize(lambda x: abs(x[:3] - 2).max(), np.full(5, 0.3), constraints=ball)
    assert result.success and result.fun == pytest.approx(2 - 3**-0.5, rel=1e-6)
    assert not result.certificate.subgradients[:, 3:].any()
