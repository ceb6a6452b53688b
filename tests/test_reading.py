"""An argument is read rightly, or the error names it."""

from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import LinearConstraint

from nonsmooth import Solver, least_absolute, minimax, minimize

CENTRE = np.array([3, 0.5])
MASKED = np.ma.array([1.0, 2.0], mask=[False, True])


def distance(x):
    return 1 + abs(x - CENTRE).sum(), np.sign(x - CENTRE)


CALLS = {
    "minimize": lambda x0, **given: minimize(distance, x0, jac=True, **given),
    "minimax": lambda x0, **given: minimax(lambda x: x - CENTRE, x0, absolute=True, **given),
    "least_absolute": lambda x0, **given: least_absolute(lambda x: x - CENTRE, x0, **given),
    "Solver": Solver,
}


@pytest.fixture(params=CALLS)
def call(request):
    return CALLS[request.param]


def test_a_none_for_a_whole_side_of_two_variables_gets_a_warning(call):
    with pytest.warns(UserWarning, match=r"write \(None, None\)"):
        call([0, 0], bounds=[None, (0, 1)])


def test_a_start_that_fits_only_lower_and_upper_arrays_gets_a_warning(call):
    with pytest.warns(UserWarning, match=r"Bounds\(lower, upper\)"):
        call([1, 1.2], bounds=([0, 0.1], [5, 10]))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("bounds", "x0", "x"),
    [
        ((0, None), [1, 1], [3, 0.5]),
        ((None, 1), [1, 1], [1, 0.5]),
        ([(0, 1), (2, 3)], [1, 2], [1, 2]),
        ([(0, 1), (2, 3)], [9, 9], [1, 2]),
        ([(Fraction(0), Decimal(1)), (2, 10**30)], [1, 2], [1, 2]),
    ],
)
def test_bounds_with_one_likely_reading_pass_in_silence(bounds, x0, x):
    assert_allclose(CALLS["minimize"](x0, bounds=bounds).x, x, atol=1e-5)


@pytest.mark.parametrize("bounds", [([2, 1], [5, 10]), ([0] * 3, [1] * 3)])
def test_lower_and_upper_arrays_that_are_no_pairs_are_told_their_form(bounds):
    with pytest.raises(ValueError, match=r"Bounds\(lower, upper\)"):
        Solver(np.ones(len(bounds[0])), bounds=bounds)


def test_tables_are_read_by_their_values():
    pd = pytest.importorskip("pandas")
    rows = pd.DataFrame({"a": [True], "b": [1.0]})
    given = {"bounds": pd.DataFrame([[0, 2], [0, 9]]), "constraints": LinearConstraint(rows, 3)}

    def fun(x):
        return distance(x)[0], pd.Series(distance(x)[1], dtype=object)

    assert_allclose(minimize(fun, pd.Series([2, 5]), jac=True, **given).x, [2, 1], atol=1e-5)


@pytest.mark.parametrize(
    ("name", "given"),
    [
        ("x0", {"x0": MASKED}),
        ("bounds", {"bounds": np.ma.masked_equal([[0, 1], [0, 2]], 2)}),
        ("bounds", {"bounds": [MASKED, MASKED]}),
        ("bounds", {"bounds": {(0, 1), (2, 3)}}),
        ("tol", {"tol": np.ma.masked}),
        ("maxfev", {"maxfev": np.ma.masked}),
        ("x0", {"x0": [10**400, 0]}),
    ],
)
def test_what_has_no_value_is_refused_by_name(call, name, given):
    with pytest.raises((TypeError, ValueError), match=name):
        call(**{"x0": [0, 0]} | given)


def test_a_masked_answer_is_undefined():
    solver = Solver([0.0])
    solver.tell(np.ma.masked, [1.0])
    assert solver.result.status.name == "NOT_FINITE"


def test_sparse_rows_with_an_index_out_of_range_are_refused(call):
    rows = sparse.csr_array(([1.0], [10**6], [0, 1]), (1, 2))
    with pytest.raises(ValueError, match=r"constraints\[0\].A"):
        call([0, 0], constraints=LinearConstraint(rows, 0))


def test_a_callback_gets_an_optimize_result():
    seen = []
    CALLS["minimize"]([0, 0], callback=lambda intermediate_result: seen.append(intermediate_result))
    assert seen and all(isinstance(each, scipy.optimize.OptimizeResult) for each in seen)
