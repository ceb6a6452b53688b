"""`nonsmooth.sklearn.QuantileRegressor`."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from regressions import noisy_plane
from scipy import sparse
from sklearn import linear_model
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.estimator_checks import check_estimator

from nonsmooth.sklearn import QuantileRegressor

A, Y = noisy_plane(101, 7)
X = A[:, 1:]


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
def test_it_passes_the_checks_of_scikit_learn():
    outcomes = [check["status"] for check in check_estimator(QuantileRegressor())]
    assert outcomes.count("passed") > 50


def test_it_has_the_parameters_of_scikit_learn_s_own():
    assert QuantileRegressor().get_params() == linear_model.QuantileRegressor().get_params()


@pytest.mark.parametrize("form", [np.asarray, sparse.csc_array])
@pytest.mark.parametrize("weights", [None, np.random.default_rng(0).uniform(0, 3, 101)])
@pytest.mark.parametrize(
    "parameters",
    [{}, {"alpha": 0, "quantile": 0.8}, {"alpha": 0.05}, {"alpha": 0.01, "fit_intercept": False}],
)
def test_it_has_the_results_of_scikit_learn_s_own(parameters, weights, form):
    ours = QuantileRegressor(**parameters).fit(form(X), Y, weights)
    theirs = linear_model.QuantileRegressor(**parameters).fit(form(X), Y, weights)
    assert_array_equal(ours.coef_ == 0, theirs.coef_ == 0)
    assert_allclose([ours.intercept_, *ours.coef_], [theirs.intercept_, *theirs.coef_], atol=1e-9)
    assert_allclose(ours.predict(form(X)), theirs.predict(form(X)), atol=1e-8)


def test_a_fit_that_is_cut_short_warns():
    with pytest.warns(ConvergenceWarning, match="maxiter"):
        QuantileRegressor(alpha=0, solver_options={"maxiter": 1}).fit(X, Y)


@pytest.mark.parametrize(
    "wrong", [{"quantile": 1}, {"alpha": -1}, {"solver": "lbfgs"}, {"fit_intercept": "no"}]
)
def test_a_wrong_parameter_is_named(wrong):
    with pytest.raises(ValueError, match=next(iter(wrong))):
        QuantileRegressor(**wrong).fit(X, Y)


def test_masked_targets_are_refused():
    with pytest.raises(ValueError, match="y has masked elements"):
        QuantileRegressor().fit(np.eye(3), np.ma.masked_equal([1, 2, 3], 2))
