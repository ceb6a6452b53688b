"""Large sparse linear constraints stay sparse, with the extra `sparse`."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, linprog

from nonsmooth import Solver, Status, minimize, sum_of
from nonsmooth._run import choice, qp_solvers, sparse_qp


def simplices(n):
    """Each four neighbours add up to 1."""
    return sparse.kron(sparse.eye(n // 4), np.ones((1, 4)), format="csr")


def onto_simplices(points):
    blocks = -np.sort(-points.reshape(-1, 4))
    levels = ((blocks.cumsum(1) - 1) / np.arange(1, 5)).max(1)
    return np.maximum(points - levels.repeat(4), 0)


def distance_to(target):
    def fun(x):
        length = np.linalg.norm(x - target)
        return length, (x - target) / length, x[:3]

    return fun


def test_twenty_thousand_variables_take_little_memory(monkeypatch):
    monkeypatch.setattr(qp_solvers, "_FEWEST_ROWS", np.inf)  # tracing makes Clarabel's setup slow
    n = 20_000
    target = np.random.default_rng(0).normal(size=n)
    limits = {"bounds": Bounds(0, np.inf), "constraints": LinearConstraint(simplices(n), 1, 1)}
    tracemalloc.start()
    result = minimize(distance_to(target), np.zeros(n), jac=True, maxfev=3, **limits)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100e6
    assert result.maxcv < 1e-9
    assert result.fun < result.history.fun[0]


@pytest.fixture
def small_is_large(monkeypatch):
    monkeypatch.setattr(choice, "_LEAST_SPARSE_SIZE", 0)
    monkeypatch.setattr(choice, "_MOST_DENSE_BYTES", 0)


@pytest.mark.usefixtures("small_is_large")
def test_a_plain_objective_is_solved_and_resumed(tmp_path):
    n, path = 1600, tmp_path / "run.npz"
    target = np.random.default_rng(0).normal(size=n)
    fun, rows = distance_to(target), LinearConstraint(simplices(n), 1, 1)
    limits = {"jac": True, "bounds": Bounds(0, np.inf), "constraints": rows}
    result = minimize(fun, np.zeros(n), **limits)
    assert (result.success, result.method) == (True, "term-bundle")
    assert_allclose(result.fun, fun(onto_simplices(target))[0], rtol=1e-6)
    assert_allclose(result.primal, result.x[:3], atol=1e-2)
    residual = fun(result.x)[1] + result.multipliers.constraints[0] @ rows.A
    assert_allclose(residual, -result.multipliers.bounds, atol=1e-4)

    minimize(fun, np.zeros(n), checkpoint=path, maxfev=2, **limits)
    solver = Solver.load(path, maxfev=4)
    while not solver.done:
        solver.tell(*fun(solver.ask()))
    assert_array_equal(solver.result.history.fun, result.history.fun[:4])
    limits["constraints"] = LinearConstraint(2 * rows.A, 1, 1)
    with pytest.raises(ValueError, match="constraints differ"):
        minimize(fun, np.zeros(n), checkpoint=path, resume=True, **limits)


@pytest.mark.parametrize("most_fill", [np.inf, 0], ids=["piqp", "clarabel"])
def test_an_isotonic_fit_by_terms_matches_its_linear_program(monkeypatch, most_fill):
    monkeypatch.setattr(qp_solvers, "_MOST_FILL", most_fill)
    n = 2000
    data = np.linspace(0, 3, n) + np.random.default_rng(0).laplace(size=n)
    steps = sparse.eye(n - 1, n) - sparse.eye(n - 1, n, k=1)
    fun = sum_of(lambda x: (abs(x - data), sparse.diags(np.sign(x - data))))
    result = minimize(fun, data, jac=True, constraints=LinearConstraint(steps, ub=0))
    lp = linprog(np.ones(2 * n), sparse.hstack([steps, -steps]), -steps @ data)
    assert result.success and result.maxcv < 1e-9
    assert_allclose(result.fun, lp.fun, rtol=1e-6)


@pytest.mark.usefixtures("small_is_large")
def test_an_empty_region_and_a_bad_entry_are_told():
    rows, fun = simplices(40), distance_to(np.arange(40))
    empty = LinearConstraint(rows, 5, 6)
    result = minimize(fun, np.zeros(40), jac=True, bounds=Bounds(0, 1), constraints=empty)
    assert (result.status, result.nfev) == (Status.INFEASIBLE, 0)
    rows.data[3] = np.nan
    with pytest.raises(ValueError, match=r"constraints\[0\].A.* is nan"):
        minimize(fun, np.zeros(40), jac=True, constraints=LinearConstraint(rows, 1, 1))


def test_without_the_extra_a_small_problem_runs_and_a_large_one_is_refused(monkeypatch):
    monkeypatch.setattr(sparse_qp, "is_installed", lambda: False)

    def solve(n):
        rows = LinearConstraint(simplices(n), 1, 1)
        return minimize(distance_to(np.ones(n)), np.zeros(n), jac=True, constraints=rows)

    assert_allclose(solve(40).x, 0.25, atol=1e-3)
    monkeypatch.setattr(choice, "_LEAST_SPARSE_SIZE", 0)
    monkeypatch.setattr(choice, "_MOST_DENSE_BYTES", 0)
    with pytest.warns(match="made dense.*pip install piqp"):
        solve(40)
    with pytest.raises(MemoryError, match="pip install piqp"):
        solve(200_000)


def equations_in_mixed_units(seed):
    """Options with 800 equations, which a point within the bounds meets."""
    rng = np.random.default_rng(seed)
    units = 10.0 ** rng.uniform(-4, 4, 1400)
    bands = sparse.diags_array(rng.normal(size=(4, 800)), offsets=[0, 1, 3, 6], shape=(800, 1400))
    limits = bands @ rng.uniform(size=1400)
    rows = LinearConstraint(sparse.csr_array(bands / units), limits, limits)
    return {"bounds": Bounds(0, np.inf), "constraints": rows, "method": "term-bundle", "maxfev": 1}


def start_with(**options):
    return minimize(lambda x: (x.sum(), np.ones(x.size)), np.zeros(1400), jac=True, **options)


def test_rows_in_mixed_units_get_a_feasible_start():
    result = start_with(**equations_in_mixed_units(0))
    assert result.nfev == 1 and result.maxcv < 1e-6


def test_an_unfinished_solve_proves_no_infeasibility(monkeypatch):
    monkeypatch.setattr(qp_solvers, "_MOST_ITERATIONS", 1)
    result = start_with(**equations_in_mixed_units(0))
    assert result.status == Status.STALLED and "neither a feasible point" in result.message


@pytest.mark.parametrize("name", ["piqp", "clarabel"])
def test_a_solver_that_is_too_old_is_refused_by_name(monkeypatch, name):
    monkeypatch.setattr(f"{name}.__version__", "0.5.1")
    with pytest.raises(ImportError, match=rf"needs {name} 0\.\d+\.\d or later, but 0.5.1"):
        start_with(**equations_in_mixed_units(0))
