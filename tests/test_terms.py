"""A model for each term of a sum. The minima come from HiGHS or from a closed form."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, linprog

from nonsmooth import FeasibilityCut, Solver, Status, minimize, sum_of
from nonsmooth._run import checkpoint, term_run


class Maxima:
    """Term i is max(slopes[i] @ x + offsets[i]). Its payload marks the piece that attains it."""

    def __init__(self, seed, n=8, terms=12, pieces=6):
        rng = np.random.default_rng(seed)
        self.slopes = rng.normal(size=(terms, pieces, n))
        self.slopes -= 0.9 * self.slopes.mean(1, keepdims=True)
        self.offsets = 3 + rng.normal(size=(terms, pieces))
        self.x0, self.bounds = np.ones(n), Bounds(-5, 5)

    def __call__(self, x):
        heights = self.slopes @ x + self.offsets
        top = heights.argmax(1)
        return heights.max(1), self.slopes[np.arange(top.size), top], np.eye(heights.shape[1])[top]

    def parts(self, as_subgradient=np.asarray):
        def part(x, k):
            f, g, payload = (item[k] for item in self(x))
            return f, as_subgradient(g), payload

        return [lambda x, k=k: part(x, k) for k in range(len(self.slopes))]

    def minimum(self, rows=None, upper=None):
        terms, pieces, n = self.slopes.shape
        levels = sparse.kron(sparse.eye(terms), -np.ones((pieces, 1)))
        blocks, limits = [[self.slopes.reshape(-1, n), levels]], -self.offsets.ravel()
        if rows is not None:
            blocks, limits = [*blocks, [sparse.csr_array(rows), None]], np.append(limits, upper)
        costs, box = np.repeat([0, 1], [n, terms]), [(-5, 5)] * n + [(None, None)] * terms
        return linprog(costs, sparse.block_array(blocks), limits, bounds=box).fun

    def solve(self, fun=None, **more):
        return minimize(sum_of(fun or self), self.x0, jac=True, bounds=self.bounds, **more)


def assert_solved(result, minimum):
    assert result.success, result.message
    assert_allclose(result.fun, minimum, rtol=1e-6)


def assert_primal_is_optimal(problem, result):
    """The pieces' shares solve the dual of the linear program."""
    shares = np.array(result.primal)
    assert_allclose(shares.sum(1), 1)
    slope = np.einsum("ip,ipn->n", shares, problem.slopes)
    assert_allclose((shares * problem.offsets).sum() - 5 * abs(slope).sum(), result.fun, rtol=1e-5)


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(st.integers(0, 10**6), st.integers(1, 12), st.integers(1, 20), st.integers(0, 6))
def test_polyhedral_sums_reach_the_minimum_of_their_linear_program(seed, n, terms, count):
    problem, rng = Maxima(seed, n, terms), np.random.default_rng(seed)
    rows = rng.integers(-1, 2, (count, n))
    rows, upper = np.vstack([rows, rows[:1], -rows[:1]]), np.append(rng.random(count), [0, 0])
    upper = upper[: len(rows)]
    result = problem.solve(constraints=LinearConstraint(rows, ub=upper))
    assert result.method == "term-bundle"
    assert_solved(result, problem.minimum(rows, upper))
    assert result.maxcv < 1e-9


def test_the_terms_save_most_evaluations():
    problem = Maxima(0, 30, 60)
    whole = problem.solve(method="metric-bundle")
    assert 3 * problem.solve().nfev < whole.nfev
    plain = minimize(lambda x: sum_of(problem)(x), problem.x0, jac=True, bounds=problem.bounds)
    assert plain.method != "term-bundle"
    assert_allclose(plain.fun, whole.fun, rtol=1e-6)


def test_curved_terms_cost_no_more_than_a_black_box():
    rng = np.random.default_rng(0)
    table = rng.normal(size=(3, 30, 20)) * np.geomspace(1, 0.01, 20) @ rng.normal(size=(20, 20))
    targets = rng.normal(size=(3, 30))

    def terms(x):
        misfits = table @ x - targets
        norms = np.linalg.norm(misfits, axis=1)
        slopes = np.einsum("br,brn->bn", misfits / norms[:, None], table)
        return np.append(norms, abs(x).sum() / 10), np.vstack([slopes, np.sign(x) / 10])

    whole = minimize(sum_of(terms), np.zeros(20), jac=True, method="metric-bundle")
    result = minimize(sum_of(terms), np.zeros(20), jac=True)
    assert_solved(result, whole.fun)
    assert result.nfev < whole.nfev


@pytest.mark.parametrize(
    "form",
    [
        lambda p: p.parts(),
        lambda p: p.parts(list),
        lambda p: p.parts(lambda g: sparse.csr_matrix(g)),
        lambda p: p.parts(lambda g: sparse.csc_array(g[:, None])),
        lambda p: p.parts(sparse.coo_array),
        lambda p: lambda x: (p(x)[0], sparse.coo_matrix(p(x)[1]), list(p(x)[2])),
        lambda p: lambda x: tuple(map(list, p(x))),
    ],
)
def test_every_form_of_the_terms_gives_the_same_run(form):
    problem = Maxima(1)
    expected, result = problem.solve(), problem.solve(form(problem))
    assert_allclose(result.history.fun, expected.history.fun, rtol=1e-9)
    assert_primal_is_optimal(problem, result)
    for found, summed in zip(
        sum_of(form(problem))(problem.x0), problem(problem.x0)[:2], strict=False
    ):
        assert_allclose(found, summed.sum(0))


def test_payloads_may_be_a_dict_of_arrays():
    problem = Maxima(1)
    result = problem.solve(lambda x: (*problem(x)[:2], {"shares": problem(x)[2], "k": range(12)}))
    assert_allclose(result.primal["shares"], problem.solve().primal)
    assert_allclose(result.primal["k"], range(12))


def test_the_certificate_follows_from_the_cuts_of_the_terms():
    problem = Maxima(2)
    result = problem.solve()
    proof, cuts = result.certificate, result.certificate.terms
    points = cuts.points[cuts.places]
    slopes = sparse.csr_array(cuts.subgradients, (cuts.weights.size, 8)).toarray()
    for point, k, f, g in zip(points, cuts.indices, cuts.fun, slopes, strict=True):
        assert problem(point)[0][k] == f
        assert_array_equal(problem(point)[1][k], g)
    assert_allclose(np.bincount(cuts.indices, cuts.weights), 1)
    assert_allclose(cuts.weights @ slopes, proof.weights @ proof.subgradients, atol=1e-12)
    error = result.fun - cuts.weights @ (cuts.fun + (slopes * (result.x - points)).sum(1))
    slope = abs(cuts.weights @ slopes + proof.normal) @ proof.x_scale
    distances = (abs(points - result.x) / proof.x_scale).max(1)
    radius = np.bincount(cuts.indices, cuts.weights * distances).max()
    assert np.all([error, slope, radius] <= proof.limits * (1 + 1e-12))


def test_too_many_terms_share_models():
    problem = Maxima(3, 2, 3001, 3)
    result = problem.solve()
    assert_solved(result, problem.minimum())
    assert_primal_is_optimal(problem, result)
    groups = result.certificate.terms.groups
    assert (groups.size, groups.max()) == (3001, 999)


@pytest.mark.parametrize("others", [0, 200])
def test_a_false_cut_from_afar_is_found_out(others):
    """The first two cuts cross at 1, where f is what they predict. But it falls on, to 1.2."""
    knots, heights = [-100, 1.2, 1.6, 100], [111, 9.8, 10.6, 109]

    def terms(x):
        k = np.searchsorted(knots[1:-1], x[0])
        slope = np.diff(heights)[k] / np.diff(knots)[k]
        values = np.append(heights[k] + slope * (x[0] - knots[k]), abs(x[1:] - 1))
        return values, sparse.diags_array(np.append(slope, np.sign(x[1:] - 1)))

    for start in (-3.0, -1.0, 0.0, 5.0):
        assert_solved(minimize(sum_of(terms), np.full(others + 1, start), jac=True), 9.8)


@pytest.mark.parametrize("seed", range(6))
def test_success_on_capped_losses_is_a_local_minimum(seed):
    rng = np.random.default_rng(seed)
    table = rng.normal(size=(60, 5))
    response = table @ rng.normal(size=5) + rng.standard_cauchy(60) / 2

    def terms(x):
        misfits = table @ x - response
        return np.minimum(abs(misfits), 2), (np.sign(misfits) * (abs(misfits) < 2))[:, None] * table

    result = minimize(sum_of(terms), np.zeros(5), jac=True)
    inliers = abs(table @ result.x - response) < 2
    dual = linprog(-response[inliers], A_eq=table[inliers].T, b_eq=np.zeros(5), bounds=(-1, 1))
    assert_solved(result, 2 * (~inliers).sum() - dual.fun)


def test_a_line_through_time_stamps_is_found():
    seconds = np.linspace(0, 3600, 50)
    response = 0.002 * seconds + np.random.default_rng(0).laplace(size=50)
    table = np.column_stack([np.ones(50), 1.7e9 + seconds])

    def terms(x):
        return abs(table @ x - response), np.sign(table @ x - response)[:, None] * table

    dual = linprog(-response, A_eq=[np.ones(50), seconds], b_eq=[0, 0], bounds=(-1, 1))
    assert_solved(minimize(sum_of(terms), [0, 0], jac=True), -dual.fun)


def test_rounding_errors_in_place_of_zero_slopes_cost_nothing():
    problem, rng = Maxima(0), np.random.default_rng(0)
    problem.slopes[..., :3], problem.bounds = 0, Bounds(-5, np.inf)
    budget = LinearConstraint(np.ones(8), ub=100)

    def as_by_an_lp_solver(x):
        values, slopes, _ = problem(x)
        return values, slopes + 1e-16 * rng.integers(-1, 2, slopes.shape) * (slopes == 0)

    result = problem.solve(as_by_an_lp_solver, constraints=budget)
    assert_array_equal(result.history.fun, problem.solve(constraints=budget).history.fun)


def test_subproblems_solved_to_a_gap_end_within_it():
    problem, gap = Maxima(4, 10, 20, 40), 1e-3

    def loose(x):
        heights = problem.slopes @ x + problem.offsets
        worst = np.where(heights >= (1 - gap) * heights.max(1)[:, None], heights, np.inf).argmin(1)
        return heights[range(20), worst], problem.slopes[range(20), worst]

    minimum = problem.minimum()
    for told in ({}, {"noise": gap * minimum}):
        result = problem.solve(loose, **told)
        assert result.success
        assert problem(result.x)[0].sum() <= minimum * (1 + 3 * gap)
        assert result.nfev <= 4 * problem.solve().nfev


def fenced(problem, rows, upper):
    """Term k is finite only where row k holds, to the last digit."""

    def part(x, k, inner):
        return FeasibilityCut(rows[k], upper[k]) if rows[k] @ x > upper[k] else inner(x)

    return [lambda x, k=k, p=p: part(x, k, p) for k, p in enumerate(problem.parts())]


@pytest.mark.parametrize("seed", range(5))
def test_feasibility_cuts_lead_into_the_domain_and_to_its_edge(seed):
    problem, rng = Maxima(seed), np.random.default_rng(seed)
    rows = rng.normal(size=(12, 8))
    upper = rows @ rng.normal(size=8) + rng.random(12)
    parts = fenced(problem, rows, upper)
    assert sum_of(parts)(problem.x0)[0] == np.inf
    result = problem.solve(parts)
    assert_solved(result, problem.minimum(rows, upper))
    assert result.fun > problem.minimum() + 1e-3
    assert_allclose(np.sum(result.primal, 1), 1)
    assert (result.certificate.terms.indices == -1).any()

    def at_once(x):
        values, slopes, _ = problem(x)
        cuts = map(FeasibilityCut, rows, upper)
        return [
            c if c.normal @ x > c.upper else f for c, f in zip(cuts, values, strict=True)
        ], slopes

    assert_solved(problem.solve(at_once), result.fun)


@pytest.mark.parametrize(("seed", "n"), [(14, 25), (25, 8), (32, 25)])
def test_a_point_on_the_very_edge_of_the_domain_is_left(seed, n):
    problem, rng = Maxima(seed, n, 30), np.random.default_rng(seed)
    rows = rng.normal(size=(30, n)) * 10.0 ** rng.integers(-3, 4, (30, 1))
    upper = rows @ rng.normal(size=n) + rng.random(30) * abs(rows).mean(1)
    assert_solved(problem.solve(fenced(problem, rows, upper)), problem.minimum(rows, upper))


def test_feasibility_cuts_may_leave_no_interior():
    problem, rng = Maxima(0), np.random.default_rng(0)
    rows, upper = np.zeros((12, 8)), np.zeros(12)
    rows[:2], upper[:2] = np.outer([1, -1], rng.normal(size=8)), [1, -1]

    def part(x, k, inner):  # with the tolerance of an LP solver
        return FeasibilityCut(rows[k], upper[k]) if rows[k] @ x > upper[k] + 1e-9 else inner(x)

    parts = [lambda x, k=k, p=p: part(x, k, p) for k, p in enumerate(problem.parts())]
    assert_solved(problem.solve(parts), problem.minimum(rows, upper))


def test_feasibility_cuts_of_a_curved_domain():
    def in_the_ball(x):
        length = np.linalg.norm(x)
        return FeasibilityCut(x / length, 1) if length > 1 else (x @ [1, 2, 2], [1, 2, 2])

    for x0 in ([0.0, 0, 0], [3.0, 1, -2]):
        assert_solved(minimize(sum_of([in_the_ball]), x0, jac=True), -3)


def test_feasibility_cuts_that_contradict_each_other_prove_infeasibility():
    rows, upper = np.zeros((12, 8)), np.zeros(12)
    rows[:2, 0], upper[:2] = (1, -1), (-1, -1)
    result = Maxima(0).solve(fenced(Maxima(0), rows, upper))
    assert (result.status, result.nfev <= 3) == (Status.INFEASIBLE, True)


@pytest.mark.parametrize("outside", [np.inf, (np.inf, None), (np.nan, [np.nan])])
def test_an_undefined_term_makes_the_step_shorter(outside):
    def part(x):
        return (x[0] - np.log(x[0]), 1 - 1 / x) if x[0] > 0 else outside

    parts = [part, lambda x: (2.0, [0])]
    for method in (None, "metric-bundle"):
        assert_solved(minimize(sum_of(parts), [20.0], jac=True, method=method), 3)
    assert minimize(sum_of(parts), [-1.0], jac=True).status == Status.NOT_FINITE


def test_an_unbounded_sum_is_told():
    parts = [lambda x: (abs(x[0]), [np.sign(x[0]), 0]), lambda x: (x[1], [0, 1])]
    assert minimize(sum_of(parts), [1.0, 1.0], jac=True).status == Status.UNBOUNDED


def test_what_only_another_method_takes_goes_to_it():
    problem = Maxima(0)
    ball = NonlinearConstraint(lambda x: x @ x, 0, 400, lambda x: 2 * x)
    for more in ({"constraints": ball}, {"bundle_size": 30}):
        result = problem.solve(**more)
        assert result.method == "metric-bundle"
        assert_solved(result, problem.minimum())


@pytest.mark.parametrize("period", [1, 4])
def test_ask_and_tell_with_checkpoints_repeats_the_run(tmp_path, period):
    problem, path = Maxima(5), tmp_path / "run.npz"
    expected, solver, count = problem.solve(), Solver(problem.x0, bounds=problem.bounds), 0
    while not solver.done:
        x = solver.ask()
        if count % period == 0:
            solver.save(path)
            solver = pickle.loads(pickle.dumps(Solver.load(path)))
        solver.tell(*problem(x))
        count += 1
    assert_array_equal(solver.result.history.fun, expected.history.fun)
    assert_array_equal(solver.result.primal, expected.primal)


def test_a_named_method_is_told_the_sum():
    problem = Maxima(5)
    solver = Solver(problem.x0, "pbun", bounds=problem.bounds)
    while not solver.done:
        solver.tell(*problem(solver.ask()))
    assert_array_equal(solver.result.history.fun, problem.solve(method="pbun").history.fun)


def test_another_build_goes_on_with_the_cuts_of_the_terms(tmp_path, monkeypatch):
    problem, path = Maxima(6, 20, 20, 20), tmp_path / "run.npz"
    whole = problem.solve()
    problem.solve(checkpoint=path, maxfev=whole.nfev - 4)
    monkeypatch.setattr(checkpoint, "_build", lambda: "another")
    result = problem.solve(checkpoint=path, resume=True, maxfev=1000)
    assert_solved(result, whole.fun)
    assert_primal_is_optimal(problem, result)
    assert result.nfev <= whole.nfev + 6


def test_bad_terms_are_named_and_change_nothing():
    problem = Maxima(0)
    solver = Solver(problem.x0, bounds=problem.bounds)
    with pytest.raises(ValueError, match="payloads must have an entry for each of the 12 terms"):
        solver.tell(*problem(solver.ask())[:2], np.zeros(5))
    solver.tell(*problem(solver.ask()))
    values, slopes, payloads = problem(x := solver.ask())
    for answer, words in [
        ((values, slopes.T), r"subgradients has shape \(8, 12\)"),
        ((values[1:], slopes[1:]), "there are 11 terms, but before there were 12"),
        ((values, slopes, payloads[:, 1:]), "the payload has the form"),
        (([FeasibilityCut([1], 0), *values[1:]], slopes), "cut of term 0 has 1 elements"),
        (([FeasibilityCut(x, x @ x + 1), *values[1:]], slopes), "does not exclude x"),
    ]:
        with pytest.raises(ValueError, match=words):
            solver.tell(*answer)
    while not solver.done:
        solver.tell(*problem(solver.ask()))
    assert_array_equal(solver.result.history.fun, problem.solve().history.fun)
    with pytest.raises(TypeError, match="must return their subgradients"):
        minimize(sum_of([np.sum]), [1.0], jac=True)
    with pytest.raises(ValueError, match="normal"):
        FeasibilityCut([np.nan], 0)


@pytest.fixture
def small_factor(monkeypatch):
    """The sparse solver takes over almost at once."""
    monkeypatch.setattr(term_run, "_MOST_WORKING_ROWS", 5)


@pytest.mark.usefixtures("small_factor")
def test_the_sparse_solver_takes_over(tmp_path):
    problem, rng = Maxima(7, 300, 400, 3), np.random.default_rng(7)
    problem.slopes *= rng.random((400, 1, 300)) < 0.01
    rows = sparse.random_array((40, 300), density=0.02, random_state=rng).toarray()
    limits = LinearConstraint(rows, ub=0)
    result = problem.solve(constraints=limits, checkpoint=tmp_path / "whole.npz")
    assert Solver.load(tmp_path / "whole.npz")._run.state["is_delegated"]
    assert_solved(result, problem.minimum(rows, np.zeros(40)))

    path = tmp_path / "run.npz"
    problem.solve(constraints=limits, checkpoint=path, maxfev=3)
    resumed = problem.solve(constraints=limits, checkpoint=path, resume=True, maxfev=1000)
    assert_array_equal(resumed.history.fun, result.history.fun)


def test_parts_that_time_out_are_asked_again_only_where_it_matters():
    problem, rng, calls = Maxima(0, 10, 20, 10), np.random.default_rng(0), []

    def flaky(part):
        return lambda x: calls.append(x) or (None if rng.random() < 0.1 else part(x))

    result = problem.solve([flaky(part) for part in problem.parts()])
    assert_solved(result, problem.minimum())
    assert_primal_is_optimal(problem, result)
    assert np.isnan(result.history.fun).any()
    assert len(calls) <= 2 * 20 * problem.solve().nfev


def test_a_part_that_never_answers_is_named():
    problem = Maxima(0)
    with pytest.warns(match=r"parts\[12\] returned None"):
        assert problem.solve([*problem.parts(), lambda x: None]).status == Status.NOT_FINITE
