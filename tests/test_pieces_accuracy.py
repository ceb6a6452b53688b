"""What a success of `minimax` and `least_absolute` means: from any start, and with few digits."""

from functools import partial
from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from objectives import Recorded
from regressions import least_largest, least_loss, noisy_plane
from scipy.optimize import NonlinearConstraint

from nonsmooth import Status, least_absolute, minimax, problems


class Norm(NamedTuple):
    solve: object
    of: object
    least: object  # for linear residuals


LARGEST = Norm(partial(minimax, absolute=True), lambda r: abs(r).max(), least_largest)
SUMMED = Norm(least_absolute, lambda r: abs(r).sum(), lambda A, b: 2 * least_loss(A, b))
both_norms = pytest.mark.parametrize("norm", [LARGEST, SUMMED], ids=["largest", "summed"])
with_and_without_jac = pytest.mark.parametrize("has_jac", [True, False])

# A curve that is linear in exp(x), so that a linear program gives its least residuals.
A, B = noisy_plane(30, 3)
ONES = np.ones(3)


def curve(x):
    return A @ np.exp(x) - B


def curve_jacobian(x):
    return A * np.exp(x)


def in_float32(x):
    return A.astype("f") @ np.exp(x.astype("f")) - B.astype("f")


def excess(norm, result):
    return norm.of(curve(result.x)) - norm.least(A, B)


def shear(rng, n, condition):
    left, right = (np.linalg.qr(rng.normal(size=(n, n)))[0] for _ in range(2))
    return left * np.geomspace(1, 1 / condition, n) @ right


@both_norms
@settings(max_examples=40)
@given(
    seed=st.integers(0, 10**6),
    n=st.integers(1, 6),
    distance=st.sampled_from([1, 1e3, 1e8]),
    condition=st.sampled_from([1, 1e3, 1e6]),
    constant=st.sampled_from([0, 1e4]),
    has_jac=st.booleans(),
)
def test_convex_problems_are_solved_from_afar_and_sheared(
    norm, seed, n, distance, condition, constant, has_jac
):
    """Squared distances from pairs of opposite points: both norms are least at their centre."""
    rng = np.random.default_rng(seed)
    centre, mix = rng.normal(size=n), shear(rng, n, condition)
    points = np.r_[(half := rng.normal(size=(n + 1, n))), -half]

    def fun(y):
        return constant + ((mix @ y - centre - points) ** 2).sum(axis=1)

    def jac(y):
        return 2 * (mix @ y - centre - points) @ mix

    result = norm.solve(fun, distance * rng.normal(size=n), jac=jac if has_jac else None)
    assert result.success
    assert result.fun == pytest.approx(norm.of(constant + (points**2).sum(axis=1)), rel=1e-6)


@pytest.mark.parametrize("seed", range(8))
def test_differences_find_a_smooth_minimum_in_a_narrow_valley(seed):
    rng = np.random.default_rng(seed)
    centre, mix = rng.normal(size=2), shear(rng, 2, 1e3)
    result = minimax(lambda y: 1 + ((mix @ y - centre) ** 2).sum(), rng.normal(size=2))
    assert result.success and result.fun == pytest.approx(1, rel=1e-6)


@both_norms
@with_and_without_jac
@pytest.mark.parametrize("size", [1e-3, 1e-5, 0])
def test_a_nearly_perfect_fit_keeps_its_relative_accuracy(norm, has_jac, size):
    rng = np.random.default_rng(1)
    table, errors = rng.normal(size=(80, 5)), rng.normal(size=80)
    b = table @ (100 * rng.normal(size=5)) + size * errors
    jac = (lambda x: table) if has_jac else None
    result = norm.solve(lambda x: table @ x - b, np.zeros(5), jac=jac)
    assert result.success and result.nfev <= (15 if has_jac else 100)
    assert result.fun == pytest.approx(size * norm.least(table, errors), rel=1e-6, abs=1e-11)


def test_a_cubic_in_raw_units_has_chebyshev_s_error():
    t = 1e5 * np.sin(np.linspace(0, np.pi / 2, 61)) ** 2
    powers = np.vander(t, 4)
    result = LARGEST.solve(lambda c: powers @ c - (t / 1e5) ** 4, np.zeros(4), jac=lambda c: powers)
    assert result.success and result.fun == pytest.approx(1 / 128, rel=1e-7)


@both_norms
def test_atol_ends_a_slow_descent_to_zero_early(norm):
    exact, loose = (norm.solve(lambda x: (x - 1) ** 4, [0, 3], atol=atol) for atol in (0, 1e-4))
    assert exact.success and exact.fun < 1e-11
    assert loose.success and loose.fun <= 3e-4 and loose.nfev < exact.nfev
    assert "atol" in loose.message


@both_norms
@with_and_without_jac
@pytest.mark.parametrize(
    ("spoil", "error"),
    [
        (lambda x, rng: in_float32(x), 1e-6),
        (lambda x, rng: curve(x).round(4), 5e-5),
        (lambda x, rng: curve(x.round(5)), 5e-5),
        (lambda x, rng: curve(x) * (1 + 1e-4 * rng.uniform(-1, 1, B.size)), 2e-4),
    ],
    ids=["float32", "printed values", "printed variables", "random"],
)
def test_noise_is_found_and_worked_to(norm, has_jac, spoil, error):
    fun = Recorded(partial(spoil, rng=np.random.default_rng(0)))
    result = norm.solve(fun, np.zeros(3), jac=curve_jacobian if has_jac else None)
    assert result.success
    assert "noise" in result.message or result.accuracy < 1e-6 * result.fun
    assert error / 30 < result.noise < 30 * error
    assert excess(norm, result) <= 2 * result.accuracy
    assert result.nfev == len(fun.points) <= 250


def test_noise_that_shrinks_with_f_lets_a_minimum_of_zero_succeed():
    p = problems.get("mm-wf")
    result = minimax(lambda x: np.float32(p.pieces(x)), p.x0)
    assert result.success and result.fun < 1e-9 and result.nfev < 400


@both_norms
def test_exact_values_pay_little_for_the_search_for_noise(norm):
    given, differenced = (norm.solve(curve, ONES, jac=jac) for jac in (curve_jacobian, None))
    assert max(given.noise, differenced.noise) < 1e-12
    assert given.nfev <= given.nit + 3 and differenced.nfev <= 4 * differenced.njev + 10


@both_norms
def test_a_stated_noise_is_that_of_each_piece(norm):
    result = norm.solve(curve, ONES, noise=1e-4)
    assert result.success and excess(norm, result) <= result.accuracy
    assert result.noise == pytest.approx(1e-4 * (1 if norm is LARGEST else B.size**0.5))


@both_norms
def test_a_stated_noise_that_is_far_too_small_is_overruled(norm):
    result = norm.solve(in_float32, ONES, noise=1e-14)
    assert result.success and result.noise > 1e-8 and excess(norm, result) < 1e-4


@both_norms
@pytest.mark.parametrize(("fun", "step"), [(in_float32, 1e-3), (curve, 1e-6), (curve, 1e-20)])
def test_finite_diff_rel_step_is_used_but_cannot_mislead(norm, fun, step):
    fun = Recorded(fun)
    result = norm.solve(fun, 2 * ONES, finite_diff_rel_step=step)
    assert result.success and excess(norm, result) < 1e-4
    assert any(np.array_equal(x, [2 + 2 * step, 2, 2]) for x in fun.points)


@both_norms
@pytest.mark.parametrize("fun", [curve, in_float32])
def test_a_wrong_jacobian_is_not_taken_for_noise(norm, fun):
    result = norm.solve(fun, ONES, jac=lambda x: curve_jacobian(x) * [1, -1, 1])
    assert result.status == Status.STALLED


@both_norms
@pytest.mark.parametrize("digits", [np.float64, np.float32])
@pytest.mark.parametrize(
    ("start", "units"),
    [(1e-12, 1), (0, 1e12), (1, 1e12), (0, 1e-9), ([1e-9, 1, 0], [1e-9, 1e9, 1])],
)
def test_the_start_may_be_no_hint_of_the_units(norm, digits, start, units):
    result = norm.solve(lambda x: digits(A @ (x / units) - B), start * ONES)
    assert result.success and result.fun == pytest.approx(norm.least(A, B), rel=1e-5)


@both_norms
def test_a_first_step_that_leaves_all_slopes_behind_is_shortened(norm):
    t = np.linspace(0, 4e5, 40)

    def printed(p):
        return (p[0] / 1e6 * np.exp(-p[1] * t) + 1e3 * p[2] - 2 * np.exp(-1.5e-5 * t)).round(4)

    result = norm.solve(printed, [1e6, 1e-5, 0])
    assert result.success and result.x[1] == pytest.approx(1.5e-5, rel=1e-3)


@both_norms
@pytest.mark.parametrize("digits", [np.float64, np.float32])
@pytest.mark.parametrize(
    ("fun", "start"),
    [
        (lambda x: x @ x + 1, [0, 0]),
        (lambda x: x @ x + 1, [3, 1]),
        (lambda x: np.cos(x) + 2, [0]),
        (lambda x: [x @ x / 2, 1], [3, 1]),
    ],
)
def test_differences_that_vanish_lead_to_a_minimum(norm, digits, fun, start):
    result = norm.solve(lambda x: digits(fun(x)), start)
    assert result.success and result.fun == pytest.approx(1, rel=1e-6)


@both_norms
def test_values_that_never_change_prove_nothing(norm):
    assert norm.solve(lambda x: np.round(x / 1e30) - 1, [1, 2]).status == Status.STALLED


@both_norms
@pytest.mark.parametrize("inner", [np.sinh, np.float32])
def test_a_redundant_variable_does_not_drift(norm, inner):
    table = np.round(np.c_[A, A[:, 0] + np.round(A[:, 1])])
    with np.errstate(all="ignore"):
        result = norm.solve(lambda x: table @ inner(x) - B, np.zeros(4))
    assert result.success and result.fun == pytest.approx(norm.least(table, B), rel=1e-5)


@both_norms
def test_a_noisy_fit_takes_a_nonlinear_constraint(norm):
    ball = NonlinearConstraint(lambda x: x @ x, -np.inf, 0.5)
    exact, noisy = (norm.solve(fun, ONES, constraints=ball) for fun in (curve, in_float32))
    assert exact.success and noisy.success and noisy.maxcv <= 1e-8
    assert noisy.fun == pytest.approx(exact.fun, rel=1e-5)


@with_and_without_jac
def test_mm_gamma_is_solved_to_the_rounding_of_its_last_piece(has_jac):
    p = problems.get("mm-gamma")
    result = LARGEST.solve(p.pieces, p.x0, jac=p.jac if has_jac else None)
    assert result.success and abs(result.fun - p.best) <= result.accuracy < 1e-10


@both_norms
@pytest.mark.parametrize("size", [1e-200, 1e100])
def test_differences_at_an_extreme_scale_give_no_false_success(norm, size):
    result = norm.solve(lambda x: A @ x - size * B, np.zeros(3), maxfev=500)
    assert not result.success or result.fun <= size * norm.least(A, B) + result.accuracy


@both_norms
def test_variables_that_are_all_fixed_need_no_differences(norm):
    result = norm.solve(curve, ONES, bounds=[(1, 1)] * 3)
    assert result.success and result.fun == pytest.approx(norm.of(curve(ONES)))
