"""Sums that start from an earlier result. The minima come from HiGHS."""

import copy
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import Bounds, LinearConstraint
from test_terms import Maxima, assert_primal_is_optimal, assert_solved

from nonsmooth import FeasibilityCut, Solver, minimize, sum_of


def changed(problem, seed, by=0.05):
    other = copy.deepcopy(problem)
    other.offsets += by * np.random.default_rng(seed).normal(size=other.offsets.shape)
    return other


def renewal(problem):
    def recut(term, payload, x):
        assert sorted(payload) == [0] * (payload.size - 1) + [1]
        slope = problem.slopes[term, payload.argmax()]
        return slope @ x + problem.offsets[term, payload.argmax()], slope

    return recut


@pytest.mark.parametrize("form", ["arrays", "parts"])
def test_a_pickled_parent_saves_its_children_most_evaluations(form):
    problem = Maxima(0, 20, 30, 20)
    parent = problem.solve(problem.parts() if form == "parts" else problem)
    parent, cold, warm = pickle.loads(pickle.dumps(parent)), 0, 0
    for seed in range(5):
        child = changed(problem, seed, 0.01)
        child.x0 = parent.x
        fun = child.parts() if form == "parts" else child
        result = child.solve(fun, warm_start=parent, reuse_cuts=renewal(child))
        assert_solved(result, child.minimum())
        assert_primal_is_optimal(child, result)
        assert result.lower_bound <= child.minimum() + 1e-8
        cold, warm = cold + child.solve().nfev, warm + result.nfev
    assert warm <= cold / 2


def test_an_unchanged_sum_keeps_its_cuts_under_a_new_row():
    problem = Maxima(1)
    parent = problem.solve()
    problem.x0, row = parent.x, np.ones((1, 8))
    assert problem.solve(warm_start=parent, reuse_cuts=True).nfev == 1
    rule = LinearConstraint(row, -np.inf, parent.x.sum() - 1)
    result = problem.solve(constraints=rule, warm_start=parent, reuse_cuts=True)
    assert_solved(result, problem.minimum(row, rule.ub))


def test_the_metric_alone_serves_another_sum():
    other = Maxima(3)
    assert_solved(other.solve(warm_start=Maxima(2).solve()), other.minimum())


def test_variables_may_be_added():
    whole = Maxima(4, n=10)
    fewer = copy.deepcopy(whole)
    fewer.slopes, fewer.x0 = whole.slopes[..., :6], np.ones(6)
    parent = fewer.solve()
    whole.x0 = np.append(parent.x, np.zeros(4))
    result = whole.solve(warm_start=parent, reuse_cuts=renewal(whole))
    assert_solved(result, whole.minimum())
    assert_primal_is_optimal(whole, result)


def test_terms_that_share_a_model_are_renewed_together():
    problem = Maxima(5, 2, 1201, 3)
    child = changed(problem, 0)
    result = child.solve(warm_start=problem.solve(), reuse_cuts=renewal(child))
    assert_solved(result, child.minimum())
    assert_primal_is_optimal(child, result)


def test_a_solution_that_is_no_longer_allowed_leaves_the_primal():
    problem = Maxima(6)
    child = copy.deepcopy(problem)
    child.offsets[:, 0] = -1e3

    def recut(term, payload, x):
        return None if payload[0] else renewal(child)(term, payload, x)

    for maxfev in (1, 2, 100):
        result = child.solve(warm_start=problem.solve(), reuse_cuts=recut, maxfev=maxfev)
        assert_allclose(np.sum(result.primal, 1), 1)
        assert not np.array(result.primal)[:, 0].any()
    assert_solved(result, child.minimum())


@pytest.mark.parametrize("seed", range(6))
def test_a_wrong_kept_cut_is_dropped_with_a_warning(seed):
    problem = Maxima(seed)
    parent, child = problem.solve(), changed(problem, seed, 0.3)
    child.x0 = parent.x if seed % 2 else problem.x0
    with pytest.warns(match="kept cut"):
        result = child.solve(warm_start=parent, reuse_cuts=True)
    assert_solved(result, child.minimum())
    assert_primal_is_optimal(child, result)
    assert_allclose(result.lower_bound, child.minimum(), rtol=1e-6)


def test_feasibility_cuts_are_kept_until_one_proves_wrong():
    def solve(edge, x0, **warm):
        def part(x):
            return FeasibilityCut([-1.0], -edge) if x[0] < edge else (3 * x[0], [3.0])

        return minimize(sum_of([part]), [x0], jac=True, bounds=Bounds(0, 9), **warm)

    warm = {"warm_start": solve(2, 0), "reuse_cuts": True}
    again = solve(2, 5, **warm)
    assert_solved(again, 6)
    assert np.isfinite(again.history.fun).all()
    with pytest.warns(match="kept cut"):
        assert_solved(solve(1, 1.5, **warm), 3)


def test_a_solver_with_kept_cuts_may_be_copied_at_every_step():
    problem = Maxima(7)
    child = changed(problem, 0)
    warm = {"warm_start": problem.solve(), "reuse_cuts": renewal(child)}
    solver = Solver(child.x0, bounds=child.bounds, **warm)
    while not solver.done:
        solver.tell(*child(solver.ask()))
        solver = copy.copy(solver)
    assert solver.result.nfev == child.solve(**warm).nfev
    assert_primal_is_optimal(child, solver.result)


def test_cuts_that_cannot_serve_are_named():
    problem, more = Maxima(8), Maxima(8, terms=13)
    parent = problem.solve()
    with pytest.warns(match="number of terms differs"):
        assert_solved(more.solve(warm_start=parent, reuse_cuts=True), more.minimum())
    with pytest.warns(match="needs payloads"):
        problem.solve(warm_start=problem.solve(lambda x: problem(x)[:2]), reuse_cuts=print)
    with pytest.raises(ValueError, match="slope from reuse_cuts has shape"):
        problem.solve(warm_start=parent, reuse_cuts=lambda *_: (0.0, [1.0]))
    with pytest.raises(TypeError, match=r"must return \(value, slope\) or None"):
        problem.solve(warm_start=parent, reuse_cuts=lambda *_: 0.0)
