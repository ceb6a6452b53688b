"""The published methods under `minimize` end promptly where their own rules would crawl on."""

import numpy as np
import pytest
from objectives import l1_misfit

from nonsmooth import Status, minimize, problems

NAMED = ["pbun", "pnew", "pvar", "vmc", "centres"]


def within_a_ball(outside):
    """Its minimum is on the edge of the ball."""
    target = np.linspace(1, 3, 6)

    def fun(x):
        return (abs(x - target).sum() if x @ x <= 1 else outside), np.sign(x - target)

    return fun


@pytest.mark.parametrize("outside", [np.inf, np.nan])
@pytest.mark.parametrize("method", NAMED)
def test_the_edge_of_the_domain_ends_a_run_long_before_its_budget(method, outside):
    fun = within_a_ball(outside)
    result = minimize(fun, np.zeros(6), jac=True, method=method, maxfev=5000)
    assert not result.success
    assert result.nfev < 1000
    assert result.fun == fun(result.x)[0] < 12
    if outside == np.inf:
        assert result.status == Status.STALLED
        assert "constraint" in result.message


@pytest.mark.parametrize("method", NAMED)
def test_a_minimum_just_inside_the_domain_is_found(method):
    near = np.linspace(1e-4, 1e-3, 5)

    def fun(x):
        return (1 + abs(x - near).sum() if x.min() >= 0 else np.inf), np.sign(x - near)

    result = minimize(fun, np.ones(5), jac=True, method=method)
    assert result.success
    assert result.fun == pytest.approx(1, rel=1e-6)


@pytest.mark.parametrize("slug", ["goffin", "mxhilb", "l1hilb"])
@pytest.mark.parametrize("method", NAMED)
def test_a_minimum_of_0_in_a_narrow_valley_ends_in_success(method, slug):
    problem = problems.get(slug)
    result = minimize(problem.fun, problem.x0, jac=True, method=method, maxfev=3000)
    assert result.success
    assert result.fun < 1e-8


@pytest.mark.parametrize("method", ["pbun", "pvar", "vmc", "centres"])
def test_probes_take_over_from_a_method_that_crawls(method):
    """A cubic in the year. The best fit misses only the one outlier."""
    years = np.arange(1980.0, 2021)
    data = ((years - 2000) / 10) ** 3
    data[20] += 5
    misfit = l1_misfit(np.vander(years, 4), data)
    result = minimize(misfit, np.zeros(4), jac=True, method=method, maxfev=3000)
    assert result.success
    assert result.fun == pytest.approx(5, rel=1e-5)
