"""Unknowns that are a matrix or a dict of arrays."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

import nonsmooth
from nonsmooth import Solver, least_absolute, minimax, minimize, sum_of

Y = np.arange(6.0).reshape(2, 3)
START = {"w": np.zeros((2, 3)), "b": 0.0}


def of_matrix(X):
    assert X.shape == (2, 3)
    return 1 + abs(X - Y).sum(), np.sign(X - Y)


def value(p):
    return 1 + abs(p["w"] - Y).sum() + abs(p["b"] + 1)


def of_dict(p):
    return value(p), {"b": np.sign(p["b"] + 1), "w": np.sign(p["w"] - Y)}


def test_a_matrix_gives_the_run_of_its_elements():
    seen = []
    result = minimize(of_matrix, [[0] * 3] * 2, jac=True, callback=seen.append)
    flat = minimize(
        lambda x: (1 + abs(x - Y.ravel()).sum(), np.sign(x - Y.ravel())), [0] * 6, jac=True
    )
    assert_array_equal(result.x, flat.x.reshape(2, 3))
    assert seen[-1].shape == result.multipliers.bounds.shape == (2, 3)


@pytest.mark.parametrize("jac", [True, "callable", None, "jax", "torch", "autograd"])
def test_a_dict_keeps_its_form_with_every_jac(jac, capsys):
    fun = of_dict if jac is True else value
    if jac in ("jax", "torch", "autograd"):
        library = pytest.importorskip(jac)
    if jac == "torch":
        fun = lambda p: 1 + abs(p["w"] - library.tensor(Y)).sum() + abs(p["b"] + 1)  # noqa: E731
    jac = (lambda p: of_dict(p)[1]) if jac == "callable" else jac
    result = minimize(fun, START, jac=jac, disp=True)
    assert result.success and list(result.x) == ["w", "b"] and "b: -" in capsys.readouterr().out
    assert_allclose(result.x["w"], Y, atol=1e-5)
    assert result.x["b"] == pytest.approx(-1, abs=1e-5) and np.ndim(result.x["b"]) == 0


@pytest.mark.parametrize(
    "bounds",
    [
        {"w": (None, [1, 1, 4])},
        {"w": Bounds(ub=np.tile([1, 1, 4], (2, 1))), "b": None},
        {"w": [[(None, 1), (None, 1), (None, 4)]] * 2},
        (None, {"w": [1, 1, 4]}),
        Bounds(-9, {"w": [1, 1, 4], "b": 9}),
        [(None, 1), (None, 1), (None, 4)] * 2 + [(None, None)],
    ],
)
def test_bounds_have_the_form_of_x0(bounds):
    result = minimize(of_dict, START, jac=True, bounds=bounds)
    assert_allclose(result.x["w"], np.minimum(Y, [1, 1, 4]), atol=1e-5)
    assert result.x["b"] == pytest.approx(-1, abs=1e-5)


def test_columns_follow_c_order_and_the_order_of_the_dict():
    def jac(p):
        return {"b": [1.0], "w": np.zeros((1, 2, 3))}

    constraints = [
        LinearConstraint(np.eye(7)[1], 9),
        NonlinearConstraint(lambda p: p["b"], 2, np.inf, jac),
        {"type": "eq", "fun": lambda p, c: p["w"][1, 0] - c, "args": (7,)},
    ]
    x = minimize(of_dict, START, jac=True, constraints=constraints).x
    assert_allclose([*x["w"].ravel(), x["b"]], [0, 9, 2, 7, 4, 5, 2], atol=1e-4)


def test_pieces_and_residuals_take_a_jacobian_of_any_form():
    for jac in None, lambda X: np.eye(6), lambda X: np.eye(6).reshape(6, 2, 3):
        for solve, options in (minimax, {"absolute": True}), (least_absolute, {}):
            result = solve(lambda X: (X - Y).ravel(), 0 * Y, jac=jac, **options)
            assert_allclose(result.x, Y, atol=1e-6)


def test_a_sum_on_workers_and_its_warm_start():
    with ThreadPoolExecutor(1) as pool:
        first = minimize(sum_of([of_dict, of_dict], pool), START, jac=True)
    assert first.method == "term-bundle" and first.fun == pytest.approx(2)
    plain = minimize(of_dict, START, jac=True)
    child = minimize(of_dict, plain.x, jac=True, bounds=(0, 9), warm_start=plain, reuse_cuts=True)
    assert child.success and child.fun == pytest.approx(2)


def test_a_solver_keeps_the_form_in_a_checkpoint_and_a_pickle(tmp_path):
    Solver(START).save(tmp_path / "run.npz")
    solver = pickle.loads(pickle.dumps(Solver.load(tmp_path / "run.npz")))
    while not solver.done:
        solver.tell(*of_dict(solver.ask()))
    assert_allclose(solver.result.x["w"], Y, atol=1e-5)


def test_maximize_and_check_subgradient_take_a_dict():
    assert nonsmooth.maximize(lambda p: -value(p), START).x["b"] == pytest.approx(-1, abs=1e-5)
    assert nonsmooth.check_subgradient(of_dict, START)
    wrong = nonsmooth.check_subgradient(lambda p: (value(p), of_dict(p)[1] | {"b": 3}), START)
    assert wrong.index == 6 and wrong.x["w"].shape == (2, 3)


@pytest.mark.filterwarnings("ignore:x0 has shape")
@pytest.mark.parametrize("x0", [0.0, np.zeros((3, 1)), [[0, 0, 0]]])
def test_a_row_or_a_column_is_still_a_vector(x0):
    assert minimize(lambda x: 1 + abs(x - 1).sum(), x0).x.shape == (np.size(x0),)


@pytest.mark.parametrize(
    ("match", "given"),
    [
        (
            r"shape \(3, 2\), but must end in the shape \(2, 3\)",
            {"fun": lambda X: (1, X.T), "x0": Y},
        ),
        (r"fun\['b'\] must be real", {"fun": lambda p: (1, {"w": Y})}),
        ("bounds: unknown key 'W'", {"bounds": {"W": (0, 1)}}),
        (r"bounds\['w'\] has limits of shape \(3, 2\)", {"bounds": {"w": (0, Y.T)}}),
        (
            r"Bounds\(lower, upper\)",
            {"x0": np.eye(2), "bounds": (np.zeros((2, 2)), np.ones((2, 2)))},
        ),
        (r"x0\['b'\] is nan", {"x0": {"b": np.nan}}),
        ("x0 is empty", {"x0": {}}),
    ],
)
def test_what_does_not_fit_the_form_is_named(match, given):
    with pytest.raises((TypeError, ValueError), match=match):
        minimize(**{"fun": of_dict, "x0": START, "jac": True} | given)
