"""The test problems agree with their authors' programs, and their derivatives with differences."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from nonsmooth import problems

VALUES = json.loads((Path(__file__).parent / "data/problem_values.json").read_text())["problems"]


def assert_close(actual, expected, tolerance=1e-9):
    assert np.shape(actual) == np.shape(expected)
    assert_allclose(actual, expected, rtol=0, atol=tolerance * max(1, np.abs(expected).max()))


def limits(listed, missing):
    return [missing if limit is None else limit for limit in listed]


def assert_is_derivative(derivative, function, x):
    """Compare with central differences, in units in which each variable is about 1."""
    scales = np.where(x == 0, 1, np.abs(x))
    columns = [np.subtract(function(x + h), function(x - h)) for h in np.diag(1e-7 * scales)]
    noise = 1e-3 * np.abs(function(x)).max()
    expected = np.transpose(columns) / 2e-7
    assert_allclose(
        derivative * scales, expected, rtol=0, atol=1e-4 * max(np.abs(expected).max(), noise)
    )


def test_the_collections_have_their_customary_members():
    assert [len(problems.slugs(name)) for name in problems.COLLECTIONS] == [25, 25, 15, 8, 10]
    assert problems.slugs() == list(VALUES)


@pytest.mark.parametrize("slug", VALUES)
def test_values_agree_with_the_authors_programs(slug):
    reference = VALUES[slug]
    p = problems.get(slug, reference["n"])
    assert_close(p.x0, reference["points"][0]["x"], 1e-15)
    for point in reference["points"]:
        x = point["x"]
        f, g = p.fun(x)
        assert_close(f, point["f"])
        assert_close(g, point["g"])
        if "pieces" in point:
            pieces = p.pieces(x)
            listed = np.array(reference.get("piece_numbers", range(1, pieces.size + 1))) - 1
            assert pieces.size == reference["m"]
            assert_close(pieces[listed], point["pieces"])
            assert f == (np.abs(pieces) if p.absolute else pieces).max()
        if "c" in point:
            assert_close(p.constraints[0].A @ x, point["c"])
        if "h_pieces" in point:
            assert_close(p.constraints[0].fun(x), point["h_pieces"])


@pytest.mark.parametrize("slug", problems.slugs("constrained"))
def test_limits_agree_with_the_authors_programs(slug):
    p, reference = problems.get(slug), VALUES[slug]
    lb, ub = (p.bounds.lb, p.bounds.ub) if p.bounds else (-np.inf, np.inf)
    assert_array_equal(lb, limits(reference["lower"], -np.inf))
    assert_array_equal(ub, limits(reference["upper"], np.inf))
    assert len(p.constraints) == ("c_lower" in reference)
    for constraint in p.constraints:
        assert_array_equal(constraint.lb, limits(reference["c_lower"], -np.inf))
        assert_array_equal(constraint.ub, limits(reference["c_upper"], np.inf))


@pytest.mark.parametrize(
    ("slug", "point"),
    [(slug, point) for slug in VALUES for point in VALUES[slug]["points"] if "published" in point],
)
def test_published_variants_have_the_authors_deviations(slug, point):
    p = problems.get(slug, published=True)
    f, g = p.fun(point["x"])
    ours = {"f": f, "g": g, "H": p.hess(point["x"])[np.tril_indices(p.n)]}
    for name, expected in point["published"].items():
        assert_close(ours[name], expected, 1e-12)


@pytest.mark.parametrize("slug", VALUES)
def test_derivatives_agree_with_differences(slug):
    p = problems.get(slug, VALUES[slug]["n"])
    x = np.array(VALUES[slug]["points"][1]["x"], dtype=float)
    x *= 1 + 1e-6 * np.random.default_rng(0).normal(size=p.n)
    assert_is_derivative(p.fun(x)[1], lambda y: p.fun(y)[0], x)
    if p.hess is not None:
        assert_is_derivative(p.hess(x), lambda y: p.fun(y)[1], x)
    if isinstance(p, problems.MinimaxProblem):
        assert_is_derivative(p.jac(x), p.pieces, x)
    if p.multipliers is not None:
        assert_is_derivative(p.constraints[0].jac(x), p.constraints[0].fun, x)


@pytest.mark.parametrize("slug", [slug for slug in VALUES if problems.get(slug).convex])
def test_a_convex_problem_lies_above_its_tangents(slug):
    p = problems.get(slug, VALUES[slug]["n"])
    for x, y in np.random.default_rng(1).normal(size=(10, 2, p.n)):
        f, g = p.fun(x)
        assert p.fun(y)[0] >= f + g @ (y - x) - 1e-10 * abs(f)


@pytest.mark.parametrize("slug", [s for s in problems.slugs("nonlinear") if s != "nl-equil"])
def test_minima_and_multipliers_agree_with_slsqp(slug):
    optimize = pytest.importorskip("scipy.optimize")
    p = problems.get(slug)
    (c,) = p.constraints
    constraint = optimize.NonlinearConstraint(c.fun, c.lb, c.ub, c.jac)
    found = optimize.minimize(
        p.fun, p.x0, jac=True, method="SLSQP", constraints=constraint, tol=1e-12
    )
    assert_close(found.fun, p.best, 1e-7)
    assert_close(p.fun(found.x)[1] + p.multipliers @ c.jac(found.x), np.zeros(p.n), 1e-3)
    assert_close(p.multipliers * c.fun(found.x), np.zeros(c.lb.size), 1e-5)


@pytest.mark.parametrize("slug", problems.slugs("scalable"))
def test_scalable_problems_default_to_a_thousand_variables(slug):
    p = problems.get(slug)
    assert_close(p.fun(p.x0)[0], VALUES[slug]["f_at_start_n1000"])


@pytest.mark.parametrize("slug", ["mxhilb", "l1hilb"])
def test_large_hilbert_problems_agree_with_the_dense_matrix(slug):
    x = np.random.default_rng(2).normal(size=257)
    residuals = 1 / np.add.outer(np.arange(1, 258), np.arange(257)) @ x
    f, g = problems.get(slug, 257).fun(x)
    assert_close(f, np.linalg.norm(residuals, np.inf if slug == "mxhilb" else 1), 1e-13)
    assert_close(g @ x, f, 1e-13)


@pytest.mark.parametrize(
    ("slug", "x", "subgradient"),
    [
        ("wolfe", (0, 0), (9, 16)),
        ("crescent", (0, 0), (0, -1)),
        ("mm-spiral", (0, 0), (0, 0)),
        ("brown2", (0, 0), (1, 0)),
        ("chained-lq", (1, 0), (-1, -1)),
    ],
)
def test_kinks_follow_the_tie_rules(slug, x, subgradient):
    assert_array_equal(problems.get(slug, 2).fun(x)[1], subgradient)


def test_overflow_and_undefined_points_give_no_warning(recwarn):
    assert problems.get("cb2").fun([0, 1e6])[0] == np.inf
    assert np.isnan(problems.get("nl-equil").fun(-np.ones(8))[0])
    assert not recwarn


def test_each_caller_gets_arrays_of_its_own():
    first = problems.get("mad4")
    first.x0[:] = first.bounds.lb[:] = first.constraints[0].A[:] = 7
    second = problems.get("mad4")
    assert 7 not in [*second.x0, *second.bounds.lb, *second.constraints[0].A[0]]


def test_problems_can_be_sent_to_other_processes():
    for p in map(problems.get, VALUES):
        assert pickle.loads(pickle.dumps(p)).fun(p.x0)[0] == p.fun(p.x0)[0]


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: problems.get("maxqaud"), ValueError, "did you mean 'maxquad'"),
        (lambda: problems.slugs("minmax"), ValueError, "did you mean 'minimax'"),
        (lambda: problems.get("maxquad", 5), ValueError, "always has 10 variables"),
        (lambda: problems.get("chained-lq", 1), ValueError, "at least 2"),
        (lambda: problems.get("chained-lq", 1e3), TypeError, "n must be an integer"),
        (lambda: problems.get("cb2").fun([1, 2, 3]), ValueError, r"shape \(3,\).*2 variables"),
    ],
)
def test_bad_input_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call()
