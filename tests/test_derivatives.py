"""Automatic differentiation, finite differences, and `check_subgradient`."""

import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from objectives import START, Recorded, b, gap, value_of
from scipy.optimize import NonlinearConstraint

from nonsmooth import Status, check_subgradient, minimax, minimize, problems

MODULES = {"autograd": "autograd.numpy", "jax": "jax.numpy", "torch": "torch"}


@pytest.fixture(params=MODULES)
def library(request):
    return request.param


@pytest.fixture
def xp(library):
    return pytest.importorskip(MODULES[library])


def test_an_objective_is_differentiated_in_double_precision(library, xp):
    def fun(x, shift):
        return xp.abs(x[0] - 1 - shift) + 2 * xp.abs(x[1] + 2)

    result = minimize(fun, START, args=(1e-9,), jac=library, tol=1e-12)
    assert result.success
    assert_allclose(result.x, (1 + 1e-9, -2), rtol=0, atol=1e-11)


@pytest.mark.parametrize("form", ["named", "inherited", "plain NumPy"])
def test_a_constraint_is_differentiated(library, xp, form):
    constraint = {
        "named": NonlinearConstraint(lambda x: [xp.sum(x**2)], 0, 2, jac=library),
        "inherited": {"type": "ineq", "fun": lambda x: 2 - xp.sum(x**2)},
        "plain NumPy": {"type": "ineq", "fun": lambda x: 2 - np.square(np.asarray(x, float)).sum()},
    }[form]
    result = minimize(xp.sum, (0.5, 0), jac=library, constraints=constraint)
    assert result.success
    assert_allclose(result.x, (-1, -1), atol=1e-3)


def test_pieces_are_differentiated(library, xp):
    def pieces(x):
        return [x[0] ** 2 + x[1] ** 4, xp.sum((2 - x) ** 2), 2 * xp.exp(x[1] - x[0])]

    result = minimax(pieces, (2, 2), jac=library)
    assert result.fun == pytest.approx(problems.get("cb2").best, rel=1e-8)


def test_nan_at_the_norm_of_zero_is_stepped_around(library, xp):
    result = minimize(lambda x: xp.sqrt(xp.sum(x**2)) + 3 * xp.abs(x[0] - 1), (0, 0), jac=library)
    assert result.success and result.fun == pytest.approx(1)


def test_nan_everywhere_is_blamed_on_the_kink(library, xp):
    result = minimize(lambda x: xp.sqrt(xp.sum(0 * x)) + x[0] ** 2, START, jac=library)
    assert result.status == Status.NOT_FINITE
    assert "Automatic differentiation gave a NaN" in result.message


def test_single_precision_is_refused():
    pytest.importorskip("torch")
    with pytest.raises(TypeError, match="float64"):
        minimize(lambda x: x.float().abs().sum(), START, jac="torch")


def test_a_missing_library_gives_its_install_command(library, monkeypatch):
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(ImportError, match=f"pip install {library}"):
        minimize(sum, START, jac=library)


@pytest.mark.parametrize("slug", ["crescent", "dem", "shor", "maxquad", "maxq", "maxl", "el-attar"])
def test_differences_solve_problems_with_many_kinks(slug):
    p = problems.get(slug)
    fun = Recorded(value_of(p.fun))
    result = minimize(fun, p.x0)
    assert result.success and gap(p, result.fun) <= 1e-6
    assert result.nfev == len(fun.points)


def test_differences_on_an_executor_give_the_same_run():
    with ThreadPoolExecutor(2) as pool:
        parallel = minimize(value_of(b), START, executor=pool)
    serial = minimize(value_of(b), START)
    assert_array_equal(parallel.history.x, serial.history.x)
    assert parallel.nfev == serial.nfev


@pytest.mark.parametrize("slug", problems.slugs("nonsmooth"))
def test_a_right_subgradient_passes_also_at_kinks(slug):
    p = problems.get(slug)
    for x in p.x0, np.zeros(p.n), minimize(p.fun, p.x0, jac=True, tol=1e-13, maxfev=400).x:
        assert check_subgradient(p.fun, x), check_subgradient(p.fun, x)


@pytest.mark.parametrize("x", [START, (1, -2), (0, 0), (1e6, 1e6)])
@pytest.mark.parametrize("fault", [-1, 1.01, 0, np.nan])
@pytest.mark.parametrize("factor", [1e-9, 1e9])
def test_a_wrong_component_is_found(x, fault, factor):
    check = check_subgradient(
        lambda x: factor * b(x)[0], x, lambda x: factor * b(x)[1] * [1, fault]
    )
    assert not check and check.index == 1
    assert "Component 1" in str(check)


def test_the_check_stays_within_bounds():
    fun = Recorded(lambda x: (np.sum(x**1.5), 1.5 * np.sqrt(x) + 0 * x))
    assert check_subgradient(fun, (0, 1), bounds=[(0, 1)] * 2)
    assert np.min(fun.points) >= 0 and np.max(fun.points) <= 1


class Rounds:
    """An executor with many workers. A round ends when an answer is needed that has not come."""

    _max_workers = 64

    def __init__(self):
        self.count, self.calls = 0, 0

    def submit(self, fun, *args):
        self.calls += 1
        return SimpleNamespace(result=partial(self._result, self.count, fun(*args)))

    def _result(self, began, answer):
        self.count = max(self.count, began + 1)
        return answer


@pytest.mark.parametrize("by_pieces", [False, True])
def test_idle_workers_take_a_trial_point_together_with_its_differences(by_pieces):
    p, pool = problems.get("mm-wong1"), Rounds()
    if by_pieces:
        result = minimax(p.pieces, p.x0, executor=pool)
    else:
        result = minimize(value_of(p.fun), p.x0, executor=pool)
    assert result.success and gap(p, result.fun) <= 1e-6
    assert result.nfev == pool.calls + 1 and pool.count <= 2.2 * len(result.history.fun)


@pytest.mark.parametrize("outside", [np.inf, np.nan])
def test_a_bare_number_may_say_that_f_is_undefined(outside):
    def fun(x):
        return (x[0] - np.log(x[0]), 1 - 1 / x) if x[0] > 0 else outside

    for solve in minimize, minimax:
        result = solve(fun, [20.0], jac=True)
        assert result.success and result.fun == pytest.approx(1)


def test_pieces_with_missing_values_are_refused():
    data = np.ma.masked_invalid([1, np.nan, 3])
    with pytest.raises(ValueError, match="fun returned masked values"):
        minimax(lambda x: x - data, [0.0], absolute=True)
