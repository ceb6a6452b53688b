"""What `minimax` and `least_absolute` share as runs: long-run options, and leaving plateaus."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from objectives import Recorded
from scipy.optimize import NonlinearConstraint

from nonsmooth import Status, least_absolute, minimax, minimize

TIMES = np.arange(1.0, 16)
DATA = 3 * np.exp(-0.3 * TIMES) + 0.5 + 0.05 * np.sin(7 * TIMES)
START = [1.0, 1, 0]
DIAMOND = NonlinearConstraint(lambda p: abs(p - START).sum(), -np.inf, 0.8)
both = pytest.mark.parametrize(
    "solver", [partial(minimax, absolute=True), least_absolute], ids=["largest", "summed"]
)


def residuals(p, data=DATA):
    return p[0] * np.exp(-p[1] * TIMES) + p[2] - data


def slopes(p, data=DATA):
    decay = np.exp(-p[1] * TIMES)
    return np.column_stack([decay, -p[0] * TIMES * decay, np.ones(TIMES.size)])


@both
@pytest.mark.parametrize("given", [{"jac": slopes}, {}, {"jac": slopes, "constraints": DIAMOND}])
def test_a_run_goes_on_after_an_exception(solver, given, tmp_path):
    whole, calls = solver(residuals, START, **given), []

    def crashing(p):
        calls.append(p)
        if len(calls) == whole.nfev * 3 // 4:
            raise OSError("the disk is full")
        return residuals(p)

    kept = {"checkpoint": tmp_path / "run.npz", "resume": True, **given}
    with pytest.raises(OSError, match="full"):
        solver(crashing, START, **kept)
    result = solver(crashing, START, **kept)
    assert result.success and result.fun == pytest.approx(whole.fun, rel=1e-6)
    assert result.weights @ residuals(result.x) == pytest.approx(result.fun, rel=1e-5)
    if "constraints" not in given:
        assert len(calls) <= whole.nfev + 10
        assert_array_equal(result.x, whole.x)


@both
def test_a_spent_budget_can_be_raised(solver, tmp_path):
    kept = {"jac": slopes, "checkpoint": tmp_path / "run.npz", "resume": True}
    assert solver(residuals, START, maxfev=4, **kept).status == Status.BUDGET_SPENT
    result, whole = (
        solver(residuals, START, maxfev=99, **kept),
        solver(residuals, START, jac=slopes),
    )
    assert result.success and (result.nfev, result.fun) == (whole.nfev, whole.fun)


def test_a_checkpoint_of_another_call_is_refused(tmp_path):
    kept = {"checkpoint": tmp_path / "run.npz", "resume": True}
    minimax(residuals, START, absolute=True, **kept)
    with pytest.raises(ValueError, match="how they count"):
        minimax(residuals, START, **kept)
    with pytest.raises(ValueError, match="another problem"):
        minimax(lambda p: 2 * residuals(p), START, absolute=True, **kept)
    with pytest.raises(ValueError, match="a run of 'minimax'"):
        least_absolute(residuals, START, **kept)
    with pytest.raises(ValueError, match="a run of 'minimax'"):
        minimize(lambda p: abs(residuals(p)).max(), START, **kept)


@both
def test_a_target_and_a_time_limit_end_a_run(solver, capsys):
    whole = solver(residuals, START, jac=slopes)
    result = solver(residuals, START, jac=slopes, target=3 * whole.fun, disp=True)
    assert result.status == Status.TARGET_REACHED and result.fun <= 3 * whole.fun
    assert result.nfev < whole.nfev and "TARGET_REACHED" in capsys.readouterr().out
    late = solver(residuals, START, max_seconds=1e-9)
    assert late.status == Status.BUDGET_SPENT and np.isfinite(late.fun)


def test_a_warm_start_keeps_the_curvature():
    rng = np.random.default_rng(0)
    roots, centres = rng.normal(size=(2, 12, 12)), rng.normal(size=(2, 12))

    def bowls(x, shift):
        images = np.einsum("kij,kj->ki", roots, x - centres - shift)
        return (images**2).sum(axis=1), 2 * np.einsum("ki,kij->kj", images, roots)

    first = minimax(bowls, np.zeros(12), (0.0,), jac=True)
    cold, warm = (minimax(bowls, first.x, (0.05,), jac=True, warm_start=w) for w in (None, first))
    assert warm.success and warm.fun == pytest.approx(first.fun, rel=1e-6)
    assert warm.nfev < cold.nfev


@pytest.mark.parametrize(
    ("curve", "truth"),
    [
        (lambda p: p[0] / (1 + np.exp(p[1] - p[2] * TIMES)), [420, 5, 0.6]),
        (lambda p: p[0] * -np.expm1(-p[1] * TIMES), [900, 0.2]),
    ],
    ids=["logistic", "rise"],
)
@pytest.mark.filterwarnings("ignore")
def test_a_fit_comes_back_from_where_its_model_saturates(curve, truth):
    data = curve(truth)
    starts = np.random.default_rng(0).uniform(0.7, 1.4, (8, len(truth)))
    found = [least_absolute(lambda p: curve(p) - data, x0).fun < 1e-4 for x0 in starts]
    assert sum(found) >= 7


def test_a_fit_that_is_best_on_a_plateau_warns():
    """Level data are a rise that has ended before the first of them."""
    data = 50 + 3.0 * (TIMES < 3)

    def jacobian(p):
        return np.column_stack([-np.expm1(-p[1] * TIMES), p[0] * TIMES * np.exp(-p[1] * TIMES)])

    with pytest.warns(match="plateau"):
        result = least_absolute(
            lambda p: p[0] * -np.expm1(-p[1] * TIMES) - data, [1, 1], jac=jacobian
        )
    assert result.fun == pytest.approx(6, rel=1e-5)


@both
@pytest.mark.parametrize("jac", [slopes, None])
def test_all_variables_may_be_fixed(solver, jac):
    fun, x = Recorded(residuals), [2.0, 0.5, 1.0]
    result = solver(fun, START, jac=jac, bounds=list(zip(x, x, strict=True)))
    assert result.success
    assert_allclose(fun.points, np.broadcast_to(x, np.shape(fun.points)))
