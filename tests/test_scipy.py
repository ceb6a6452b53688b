"""`minimize` as a method of SciPy's."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose
from objectives import MINIMIZER, START, Recorded, b, value_of
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

import nonsmooth
from nonsmooth import problems


def through_scipy(fun=b, x0=START, **arguments):
    return scipy.optimize.minimize(fun, x0, method=nonsmooth.minimize, **{"jac": True} | arguments)


def test_each_point_is_evaluated_once():
    fun = Recorded(b)
    result = through_scipy(fun)
    assert result.success and result["nfev"] == len(fun.points)
    assert_allclose(result.x, MINIMIZER, atol=1e-7)


@pytest.mark.parametrize(
    ("region", "minimizer"),
    [
        ({"bounds": Bounds([2, -np.inf], [np.inf, -3])}, (2, -3)),
        ({"bounds": [(2, None), (None, -3)]}, (2, -3)),
        ({"bounds": Bounds(0, 5)}, (1, 0)),
        ({"constraints": LinearConstraint([1, 1], 0)}, (2, -2)),
        ({"constraints": LinearConstraint(scipy.sparse.csr_array([[1, 1]]), 0)}, (2, -2)),
        ({"constraints": {"type": "ineq", "fun": sum}}, (2, -2)),
        (
            {
                "constraints": [
                    NonlinearConstraint(sum, 0, 0, lambda x: scipy.sparse.csr_matrix([1, 1]))
                ]
            },
            (2, -2),
        ),
    ],
)
def test_every_form_of_constraint_is_taken(region, minimizer):
    assert_allclose(through_scipy(**region).x, minimizer, atol=1e-6)


def test_args_tol_and_options_arrive(capsys):
    shifted = through_scipy(lambda x, shift: b(x - shift)[0], args=(1,), jac="3-point")
    assert_allclose(shifted.x, (2, -1), atol=1e-5)
    p = problems.get("maxquad")
    assert through_scipy(p.fun, p.x0, tol=1e-2).nfev < through_scipy(p.fun, p.x0).nfev
    result = through_scipy(options={"method": "pbun", "maxiter": 2, "disp": True})
    assert (result.method, result.nit) == ("pbun", 2)
    assert capsys.readouterr().out == f"{result}\n"


def test_both_styles_of_callback_work():
    points, values = [], []

    def with_result(intermediate_result):
        values.append(intermediate_result.fun)

    result = through_scipy(callback=points.append)
    through_scipy(callback=with_result)
    assert [b(x)[0] for x in points] == values
    assert (len(values), values[-1]) == (result.nit, result.fun)


def test_hessp_serves_in_place_of_hess():
    p = problems.get("shor")
    by_matrix = through_scipy(p.fun, p.x0, hess=p.hess, options={"method": "pnew"})
    product = {"hessp": lambda x, v: p.hess(x) @ v, "options": {"method": "pnew"}}
    assert through_scipy(p.fun, p.x0, **product).nfev == by_matrix.nfev < 50


def test_basinhopping_finds_the_lowest_kink():
    def fun(x):
        return abs(np.sin(x)).sum() + 0.1 * abs(x - 2 * np.pi).sum()

    local = {"method": nonsmooth.minimize}
    result = scipy.optimize.basinhopping(fun, [0.2], 15, stepsize=4, minimizer_kwargs=local, seed=0)
    assert_allclose(result.x, 2 * np.pi, atol=1e-5)


def test_a_callable_jac_gives_the_same_run():
    apart = nonsmooth.minimize(value_of(b), START, jac=lambda x: b(x)[1])
    assert apart.history.fun.tolist() == nonsmooth.minimize(b, START, jac=True).history.fun.tolist()
