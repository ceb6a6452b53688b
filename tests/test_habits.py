"""What users of SciPy, numba and executors expect."""

import copy
import ctypes
import pickle
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_array_equal
from objectives import START, b, value_of

from nonsmooth import Result, Solver, Status, minimax, minimize, problems

pytestmark = pytest.mark.filterwarnings("error")
MAXQUAD = problems.get("maxquad")


def through_scipy(**arguments):
    return scipy.optimize.minimize(MAXQUAD.fun, MAXQUAD.x0, jac=True, method=minimize, **arguments)


def test_the_options_of_scipys_methods_are_translated_or_warned_of():
    assert through_scipy(options={"ftol": 1e-3}, tol=1e-9).nfev == through_scipy(tol=1e-3).nfev
    assert through_scipy(options={"maxfun": 7, "ftol": 0}).nfev == 7
    with pytest.warns(UserWarning, match="no effect here: gtol, maxcor"):
        assert through_scipy(options={"maxcor": 5, "gtol": 1e-5}).success
    with pytest.raises(ValueError, match="maxfev is 5, but maxfun is 7"):
        through_scipy(options={"maxfun": 7, "maxfev": 5})


@pytest.mark.parametrize("strategy", [scipy.optimize.BFGS, scipy.optimize.SR1])
def test_a_hessian_strategy_is_left_aside(strategy):
    assert through_scipy(hess=strategy()).nfev == through_scipy().nfev


def test_a_result_serves_as_scipys_and_stays_ours():
    result = minimize(b, START, jac=True)
    assert isinstance(result, scipy.optimize.OptimizeResult)
    for twin in copy.copy(result), copy.deepcopy(result), pickle.loads(pickle.dumps(result)):
        assert type(twin) is Result and twin.keys() == result.keys()
        assert vars(twin).keys() == vars(result).keys()
    assert b"scipy" not in pickle.dumps(result)


def test_minimize_polishes_for_differential_evolution():
    evolved = scipy.optimize.differential_evolution(
        value_of(b), [(-5, 5)] * 2, maxiter=2, polish=minimize, rng=0
    )
    assert evolved.fun < 1e-6


@pytest.mark.parametrize("shape", [(2, 1), (1, 2)])
@pytest.mark.parametrize(
    "call", [lambda x0: minimize(b, x0, jac=True), lambda x0: minimax(np.square, x0), Solver]
)
def test_a_start_that_is_no_vector_gets_a_warning(call, shape):
    with pytest.warns(UserWarning, match="x0 has shape") as caught:
        call(np.ones(shape))
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "pvar", "bundle_size": 5}, "bundle_size does not limit"),
        ({"method": "vmc", "bundle_size": 5}, "bundle_size does not limit"),
        ({"hess": np.diag}, "Hessian has no effect"),
        ({"reuse_cuts": True}, "no effect without warm_start"),
        ({"warm_start": ..., "method": "pbun"}, "takes over no metric"),
    ],
)
def test_an_option_without_effect_gets_a_warning(options, message):
    earlier = minimize(lambda x: (*b(x), x), START, jac=True)
    options = {name: earlier if value is ... else value for name, value in options.items()}
    with pytest.warns(UserWarning, match=message):
        assert minimize(b, START, jac=True, **options).fun < 1e-5


def picky(n, x, g):
    g[0] = 1.0
    if x[0] < 10:
        raise ValueError("too small")
    return 5 + x[0]


@pytest.mark.parametrize("constraints", [(), {"type": "ineq", "fun": lambda x: 100 - x[0] ** 3}])
@pytest.mark.parametrize("compiler", ["numba", "ctypes"])
def test_an_exception_in_a_compiled_function_is_no_value(compiler, constraints, tmp_path):
    doubles, hook = ctypes.POINTER(ctypes.c_double), sys.unraisablehook
    if compiler == "numba":
        fun = numba.cfunc("float64(intc, CPointer(float64), CPointer(float64))")(picky)
    else:
        fun = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_int, doubles, doubles)(picky)
    with pytest.raises(ValueError, match="too small"):
        minimize(fun, [20.0], constraints=constraints, checkpoint=tmp_path / "run.npz")
    saved = Solver.load(tmp_path / "run.npz", constraints=constraints)
    assert saved.result.history.fun.min() >= 15 and saved.ask() < 10
    assert sys.unraisablehook is hook


@pytest.mark.parametrize("budget", [2, 4, 30])
def test_an_executor_gives_the_serial_run_when_fun_changes_x_and_the_budget_ends(budget):
    def fun(x):
        x -= 1
        return abs(x).sum()

    with ThreadPoolExecutor(2) as pool:
        parallel = minimize(fun, np.zeros(3), executor=pool, maxfev=budget)
    serial = minimize(fun, np.zeros(3), maxfev=budget)
    assert_array_equal(parallel.x, serial.x)
    assert (parallel.fun, parallel.nfev) == (fun(serial.x), serial.nfev)


def test_an_executor_does_not_hold_all_points_of_the_differences():
    n, budget, peaks = 20_000, 1500, []
    with ThreadPoolExecutor(1) as pool:
        for executor in None, pool:
            tracemalloc.start()
            result = minimize(
                lambda x: abs(x[0] - 1), np.zeros(n), maxfev=budget, executor=executor
            )
            peaks.append(tracemalloc.get_traced_memory()[1])
            tracemalloc.stop()
            assert (result.status, result.nfev) == (Status.BUDGET_SPENT, budget)
    assert peaks[1] - peaks[0] < 8 * n * budget / 3
