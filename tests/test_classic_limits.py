"""The classic drivers at their limits: on bounds, on linear constraints, and on evaluations."""

import pickle
from collections import Counter

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from nonsmooth import classic
from nonsmooth.classic import guide, toms811

BUNDLE_METHODS = [(classic, "pbun"), (toms811, "pbun"), (toms811, "pnew"), (guide, "pnew")]
METHODS = [*BUNDLE_METHODS, (toms811, "pvar"), (classic, "pmin"), (toms811, "pmin")]


def solve(edition, name, funder, x, *region, **named):
    routine = getattr(edition, name + {0: "u", 3: "s", 7: "l"}[len(region)])
    if name == "pmin":
        one_piece = lambda _, x: funder(x)[0], lambda _, x: funder(x)[1], 1
        return routine(*one_piece, x, *region, **named)
    return routine(funder, x, *region, **named)


def linear_problems(count=40):
    """Slopes, a start and a box. In every other problem they are integers, so that steps tie."""
    rng = np.random.default_rng(16)
    for k in range(count):
        slopes, start, lower, width = rng.uniform(-4, 4, (4, 1 + k % 5)).round(9 * (k % 2))
        # PVARL's published steps on a linear piece are as short as its slope.
        slopes = np.where(abs(slopes) < 0.1, 1, slopes)
        yield slopes, start, lower, lower + abs(width) + 1


class Linear:
    def __init__(self, slopes):
        self.slopes, self.visits = slopes, Counter()

    def __call__(self, x):
        self.visits[tuple(x)] += 1
        return self.slopes @ x - 1, self.slopes


@pytest.mark.parametrize(("edition", "name"), BUNDLE_METHODS)
@pytest.mark.parametrize("xmax", [0, 0.7])
def test_a_bundle_method_succeeds_at_a_corner_without_dwelling_there(edition, name, xmax):
    for slopes, start, lower, upper in linear_problems():
        f, n = Linear(slopes), len(start)
        named = {"hes": lambda x: np.zeros((x.size, x.size))} if name == "pnew" else {}
        result = solve(edition, name, f, start, [3] * n, lower, upper, xmax=xmax, **named)
        assert result.iterm in (2, 4)
        assert_allclose(result.x, np.where(slopes > 0, lower, upper), atol=1e-12)
        assert max(f.visits.values()) <= 2


@pytest.mark.parametrize("mex", [0, 1])
@pytest.mark.parametrize("rows", [0, 1])
def test_pvar_follows_a_linear_function_to_its_corner(mex, rows):
    for slopes, start, lower, upper in linear_problems():
        n = len(start)
        distant_row = ([2], [0], [99], [np.ones(n)]) * rows
        region = [3] * n, lower, upper, *distant_row
        result = solve(toms811, "pvar", Linear(slopes), start, *region, mex=mex)
        assert result.iterm == 4
        assert_allclose(result.x, np.where(slopes > 0, lower, upper), atol=1e-12)
        assert_array_equal(result.ix, np.where(slopes > 0, -3, -4))


def test_pvar_counts_its_pushes_as_algorithm_811_does():
    """Its push across a linear piece evaluates the centre again once it has lost its direction."""
    result = toms811.pvars(Linear(np.ones(1)), [1], [3], [-1], [1], mex=1)
    assert (result.x[0], result.stat.nit, result.stat.nfv, result.iterm) == (-1, 4, 4, 4)

    slopes, constants = np.array([[3, 3], [0, 0], [-2, 0]]), np.array([0, 1, -1])

    def funder(x):
        values = slopes @ x + constants
        return values.max(), slopes[values.argmax()]

    region = [0, 3], [0, -1], [0, 2], [2], [0], [1], [[2, -1]]
    result = toms811.pvarl(funder, [-4, -3], *region, mex=1)
    assert (result.f, result.stat.nit, result.stat.nfv, result.iterm) == (1, 4, 4, 4)


@pytest.mark.parametrize(("edition", "name"), METHODS)
def test_the_active_limits_are_marked_and_the_marks_serve_as_types(edition, name):
    target = np.array([-4, 3, -2.5, 5, 0.5, 7, 2, 3, 1, 4])

    def funder(x):
        return (x - target) @ (x - target), 2 * (x - target)

    def solved(ix, ic):
        bounds = -np.ones(10), np.ones(10)
        return solve(
            edition, name, funder, np.zeros(10), ix, *bounds, ic, [1, -9, 2], [2, 1, 2], cg
        )

    cg = np.zeros((3, 10))
    cg[0, 6:8], cg[1, 6:8], cg[2, 8:] = (1, 1), (1, -1), (1, 1)
    first = solved([1, 2, 3, 3, 3, 5, 0, 0, 0, 0], [3, 1, 3])
    again = solved(first.ix, first.ic)
    for result in (first, again):
        assert_allclose(result.x, [-1, 1, -1, 1, 0.5, 0, 0.5, 1.5, -0.5, 2.5], atol=1e-3)
        assert np.maximum(result.ix, -5).tolist() == [-1, -2, -3, -4, 3, -5, 0, 0, 0, 0]
        assert np.maximum(result.ic, -5).tolist() == [-4, 1, -5]


@pytest.mark.parametrize(("edition", "name"), METHODS)
def test_one_evaluation_returns_the_start(edition, name):
    result = solve(edition, name, lambda x: (x @ x, 2 * x), [2, -1], mfv=1)
    assert (*result.x, result.f, result.iterm) == (2, -1, 5, 11)
    assert (result.stat.nit, result.stat.nfv) == (0, 1)


def pmin_trials(edition, *region):
    """The first step, from 1 to about -1, lowers f too little, so the next trial is near -3."""
    trials = []

    def fun(_, x):
        trials.append(x[0])
        return 1 + 0.99998 * x[0] ** 2

    routine = getattr(edition, "pmin" + {0: "u", 3: "s", 7: "l"}[len(region)])
    result = routine(fun, lambda _, x: 2 * 0.99998 * x, 1, [1], *region)
    assert (result.iterm > 0, result.f) == (True, pytest.approx(1))
    return trials


@pytest.mark.parametrize("edition", [classic, toms811])
def test_pmin_extrapolates_up_to_the_first_limit(edition):
    free = pmin_trials(edition)
    assert min(free) == pytest.approx(-3, abs=1e-3)
    unbounded = [0], [0], [0]
    assert pmin_trials(edition, [3], [-50], [50]) == pytest.approx(free)
    assert pmin_trials(edition, *unbounded, [3], [-50], [50], [2]) == pytest.approx(free)
    assert min(pmin_trials(edition, [1], [-2], [0])) == -2
    assert min(pmin_trials(edition, *unbounded, [2], [0], [4], [-2])) == pytest.approx(-2, 1e-11)


@pytest.mark.parametrize("start", [-3 + 1e-9, -3 - 1e-9])
def test_pmin_extrapolates_within_a_box_with_the_counts_of_algorithm_811(start):
    """From -3 itself the third trial would tie with its centre, and rounding would decide."""
    pieces = (lambda y: (y + 1.5) ** 2, lambda y: 1.25 - y)
    slopes = (lambda y: 2 * y + 3, lambda y: -1.0)
    fun, der = (lambda k, x: pieces[k - 1](x[0])), (lambda k, x: [slopes[k - 1](x[0])])
    result = toms811.pmins(fun, der, 2, [start], [3], [-50], [50], iext=-1)
    assert (result.stat.nit, result.stat.nfv) == (7, 10)
    assert result.f == pytest.approx(3.25 - np.sqrt(3))


@pytest.mark.parametrize("mex", [0, 1])
def test_of_two_limits_with_equal_multipliers_pvar_releases_the_first(mex):
    fun, box = Linear(np.array([-2.0, 2.0])), ([1, 2], [0, 0], [0, 0])
    result = toms811.pvarl(fun, [-1, 1], *box, [2], [0], [2], [[1, -3]], mex=mex)
    assert list(fun.visits) == [(0, 0), (2, 0)]
    assert (result.f, result.iterm) == (-5, 4)


def test_a_result_that_was_pickled_without_marks_opens():
    result = classic.pbunu(lambda x: (x @ x, 2 * x), [1.0])
    del vars(result)["ix"], vars(result)["ic"]
    opened = pickle.loads(pickle.dumps(result))
    assert (opened.f, opened.ix.size, opened.ic.size) == (result.f, 0, 0)
