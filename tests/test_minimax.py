"""`minimax`."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from objectives import MINIMIZER, START, Recorded, gap
from scipy.optimize import LinearConstraint, NonlinearConstraint, linprog

from nonsmooth import Status, minimax, minimize, problems

SIGNS = np.array([[1.0, 2], [1, -2], [-1, 2], [-1, -2]])
FORTY = [problems.get(s) for name in ("minimax", "constrained") for s in problems.slugs(name)]


def pieces(x):
    return SIGNS @ (x - MINIMIZER)


def jacobian(x):
    return SIGNS


@pytest.mark.parametrize("factor", [1, 1e-8, 1e8])
def test_the_forty_problems_are_solved_in_any_units(factor):
    solved = evaluations = 0
    for p in FORTY:
        solve = partial(
            minimax,
            lambda x, p=p: (factor * p.pieces(x), factor * p.jac(x)),
            jac=True,
            absolute=p.absolute,
            bounds=p.bounds,
            constraints=p.constraints,
        )
        result = solve(p.x0)
        if p.slug == "mm-gamma":  # its pieces' rounding is 1e-4 of its minimum, so take the median
            others = [solve(p.x0 * (1 + k * 3e-16)) for k in range(1, 7)]
            result = sorted([result, *others], key=lambda r: r.fun)[3]
        error = gap(p, result.fun, factor)
        assert result.success, p.slug
        # The minimum of mm-watson is only some 50 of its rounding errors.
        assert error <= 1e-4 or (p.slug == "mm-watson" and result.fun / factor < 1e-10), p.slug
        assert result.fun - factor * p.best <= max(result.accuracy, 1e-6 * abs(result.fun)), p.slug
        solved += error <= 1e-6
        evaluations += result.nfev
    assert solved >= 38 and evaluations <= 1218


def test_weights_and_multipliers_satisfy_the_kkt_conditions():
    p = problems.get("lc-wong2")
    r = minimax(p.pieces, p.x0, jac=p.jac, constraints=p.constraints)
    residual = r.weights @ p.jac(r.x) + r.multipliers.constraints[0] @ p.constraints[0].A
    assert_allclose(residual, 0, atol=1e-4)
    assert_allclose(r.pieces, p.pieces(r.x))
    assert_allclose(r.pieces[r.weights > 0], r.fun, rtol=1e-7)
    assert r.weights.min() >= 0 and r.weights.sum() == pytest.approx(1)


def test_a_chebyshev_fit_needs_no_jacobian():
    s = np.cos(np.pi * np.arange(61) / 60)
    fun = Recorded(lambda c: np.polyval(c, s) - s**6)
    result = minimax(fun, np.zeros(6), absolute=True)
    assert result.success and result.nfev == len(fun.points)
    assert result.fun == pytest.approx(1 / 32, rel=1e-7)
    assert (result.weights * result.pieces >= 0).all()
    assert abs(result.weights).sum() == pytest.approx(1)


def test_a_single_absolute_piece_goes_to_zero():
    result = minimax(lambda x: x, 3, absolute=True)
    assert result.success and result.x[0] == pytest.approx(0, abs=1e-9)


def test_a_curved_ridge_does_not_shorten_the_steps():
    def ridge(x):
        return np.array([-x[0], -x[0] + 20 * (x @ x - 1)])

    result = minimax(ridge, (0.8, 0.6), jac=lambda x: [[-1, 0], [40 * x[0] - 1, 40 * x[1]]])
    assert_allclose(result.x, (1, 0), atol=1e-4)
    assert result.nfev < 25


@pytest.mark.parametrize(("factor", "shift"), [(1e-9, 0), (1e9, 0), (1, 1e6), (1, -100)])
@pytest.mark.parametrize("unit", [1, 1e-9, 1e9])
def test_units_do_not_matter(factor, shift, unit):
    r = minimax(
        lambda x: factor * pieces(x / unit) + shift, (0, 0), jac=lambda x: factor * SIGNS / unit
    )
    assert r.success
    assert_allclose(r.x / unit, MINIMIZER, atol=1e-6)


def test_bounds_hold_at_every_call():
    fun = Recorded(pieces)
    result = minimax(fun, (-4, 3), bounds=[(2, None), (None, -3)])
    assert all(x[0] >= 2 and x[1] <= -3 for x in fun.points)
    assert_allclose([*result.x, *result.multipliers.bounds], (2, -3, -1, 2), rtol=1e-6)


@pytest.mark.parametrize("jac", [jacobian, None])
def test_nonlinear_constraints_are_taken(jac):
    disc = NonlinearConstraint(lambda x: x @ x, 0, 1)
    result = minimax(pieces, START, jac=jac, constraints=disc)
    assert result.success and result.maxcv <= 1e-8
    assert_allclose([*result.x, result.fun], [5**-0.5, -2 * 5**-0.5, 5 - 5**0.5], atol=1e-3)
    assert_allclose(result.weights, (0, 0, 1, 0), atol=1e-6)
    assert_allclose(result.pieces, pieces(result.x))


def test_each_other_ending_has_its_status():
    rows = [LinearConstraint([1, 1], lb=3), LinearConstraint([1, 1], ub=2)]

    def stop(x):
        raise StopIteration

    endings = {
        Status.INFEASIBLE: minimax(pieces, START, constraints=rows),
        Status.NOT_FINITE: minimax(lambda x: [1, np.nan], START),
        Status.UNBOUNDED: minimax(lambda x: [x[1] + 3 * x[0], x[1] - 3 * x[0]], START),
        Status.STALLED: minimax(pieces, START, jac=lambda x: -SIGNS),
        Status.STOPPED: minimax(pieces, START, callback=stop),
        Status.BUDGET_SPENT: minimax(pieces, START, maxfev=2),
    }
    assert [result.status for result in endings.values()] == list(endings)
    assert endings[Status.UNBOUNDED].nfev < 500
    assert (endings[Status.BUDGET_SPENT].fun, endings[Status.BUDGET_SPENT].nfev) == (12, 2)


def test_a_nan_jacobian_is_a_failure_with_the_best_point():
    result = minimax(pieces, START, jac=lambda x: SIGNS * (1 if x[0] == 3 else np.nan))
    assert result.status == Status.NOT_FINITE
    assert result.fun == pieces(result.x).max() < 12


def test_a_step_out_of_the_domain_is_taken_back():
    result = minimax(lambda x: np.log(x) + 3 if x > 0 else np.nan, 0.5, absolute=True)
    assert result.success and result.x[0] == pytest.approx(np.exp(-3))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"fun": lambda x: []}, "no pieces"),
        ({"fun": lambda x: np.ones(2 + (x[0] != 3))}, "must have 2 elements"),
        ({"jac": lambda x: SIGNS.T}, r"must have shape \(4, 2\)"),
        ({"absolute": "yes"}, "absolute must be True or False"),
        ({"maxitr": 3}, "Did you mean 'maxiter'"),
    ],
)
def test_bad_input_names_its_cause(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        minimax(**{"fun": pieces, "x0": START} | change)


@pytest.mark.parametrize("absolute", [False, True])
def test_thousands_of_pieces_agree_with_a_linear_program(absolute):
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(3000, 6)), rng.normal(size=3000)
    box = [(0.01, 1)] * 2 + [(None, None)] * 4
    result = minimax(
        lambda x: a @ x - b, np.zeros(6), jac=lambda x: a, absolute=absolute, bounds=box
    )
    rows, sides = (np.r_[a, -a], np.r_[b, -b]) if absolute else (a, b)
    lp = linprog(np.eye(7)[6], np.c_[rows, -np.ones(len(rows))], sides, bounds=[*box, (None, None)])
    assert result.success and result.fun == pytest.approx(lp.fun, rel=1e-8)


def test_a_minimum_within_rounding_is_declared_from_nearly_any_start():
    """Watson's function in 20 variables: the Jacobian's condition is about 1e14."""
    p, rng = problems.get("mm-watson"), np.random.default_rng(0)
    starts = p.x0 + 0.002 * rng.normal(size=(20, p.n))
    results = [minimax(p.pieces, x0, jac=p.jac, absolute=p.absolute) for x0 in starts]
    assert sum(r.success and r.fun < 1e-10 for r in results) >= 18


@pytest.mark.parametrize("absolute", [False, True])
def test_pieces_with_kinks_of_their_own_are_left_to_the_bundle_method(absolute):
    """Sorted eigenvalues, several of which meet at the minimum."""
    basis = np.random.default_rng(1).normal(size=(16, 9, 9))
    basis += basis.transpose(0, 2, 1)
    basis[1:] -= np.trace(basis[1:], axis1=1, axis2=2)[:, None, None] * np.eye(9) / 9

    def spectrum(x):
        values, vectors = np.linalg.eigh(basis[0] + np.tensordot(x, basis[1:], 1))
        return values, np.einsum("ai,kab,bi->ik", vectors, basis[1:], vectors)

    def largest(x):
        values, slopes = spectrum(x)
        top = abs(values).argmax() if absolute else -1
        return abs(values[top]), np.sign(values[top]) * slopes[top]

    result = minimax(spectrum, np.zeros(15), jac=True, absolute=absolute, maxfev=1000)
    assert result.success and result.method == "metric-bundle"
    assert result.fun == pytest.approx(minimize(largest, np.zeros(15), jac=True).fun, rel=2e-6)
    assert abs(result.weights).sum() == pytest.approx(1)
