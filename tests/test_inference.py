"""Standard errors, intervals, tables and bands of the fits."""

import pickle
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from regressions import noisy_plane
from scipy import sparse, stats
from scipy.optimize import LinearConstraint

from nonsmooth import least_absolute, quantile_regression

KINDS = ["sandwich", "bootstrap"]


def fan(m, seed=0):
    """The errors grow with t, so the slope at a quantile is 2 plus the normal quantile."""
    rng = np.random.default_rng(seed)
    t = rng.uniform(0.2, 3, m)
    return np.c_[np.ones(m), t], 1 + 2 * t + t * rng.normal(size=m)


def fan_cov(A, quantile, weights=1.0):
    """The asymptotic covariance, with the true densities."""
    densities = stats.norm.pdf(stats.norm.ppf(quantile)) / A[:, 1]
    inverse = np.linalg.inv(A.T * (weights * densities) @ A)
    return quantile * (1 - quantile) * inverse @ (A.T * weights**2 @ A) @ inverse


@pytest.mark.parametrize("is_weighted", [False, True])
def test_the_sandwich_approaches_the_true_covariance(is_weighted):
    A, b = fan(100_000)
    weights = 1 / A[:, 1] ** 2 if is_weighted else 1.0
    result = quantile_regression(A, b, [0.8, 0.5], weights=weights, cov="sandwich")
    for cov, quantile in zip(result.cov, result.quantile, strict=True):
        np.testing.assert_allclose(cov, fan_cov(A, quantile, weights), rtol=0.25)


def test_the_bootstrap_approaches_the_true_errors():
    A, b = fan(1000)
    result = quantile_regression(A, b, np.arange(2, 9) / 10, cov="bootstrap")
    true = np.sqrt([fan_cov(A, quantile).diagonal() for quantile in result.quantile])
    assert 0.75 < np.mean(result.stderr / true) < 1.3


def test_intervals_cover_as_often_as_they_say():
    results = [quantile_regression(*fan(300, s), 0.75, cov="sandwich") for s in range(300)]
    truth = 2 + stats.norm.ppf(0.75)
    for level, least, most in (0.95, 0.9, 1), (0.5, 0.4, 0.65):
        low, high = np.array([result.conf_int(level)[1] for result in results]).T
        assert least < np.mean((low < truth) & (truth < high)) < most


def test_engels_errors_lie_between_those_of_two_estimators_of_quantreg():
    """Its "nid" gives 19.25 and 0.0283 at the median, and its "ker" 30.22 and 0.0373."""
    data = Path(__file__).parents[1] / "examples" / "data" / "engel.csv"
    income, food = np.loadtxt(data, delimiter=",", unpack=True)
    stderr = quantile_regression(np.c_[np.ones(235), income], food, cov="sandwich").stderr
    assert (stderr > [19.25 * 0.9, 0.0283 * 0.9]).all() and (stderr < [30.22, 0.0373]).all()


@pytest.mark.parametrize("cov", KINDS)
def test_copies_of_a_row_in_one_group_add_no_precision(cov):
    A, b = noisy_plane(400, 2)
    A, b = A.repeat(9, 0), b.repeat(9) + np.random.default_rng(0).normal(0, 0.02, 3600)
    labels = [f"firm {k}" for k in np.arange(3600) // 9]
    alone = quantile_regression(A[::9], b[::9], cov=cov).stderr
    np.testing.assert_allclose(quantile_regression(A, b, cov=cov, groups=labels).stderr, alone, 0.4)
    assert (quantile_regression(A, b, cov="sandwich").stderr < 0.6 * alone).all()


@pytest.mark.parametrize("cov", KINDS)
def test_neither_the_scale_of_the_weights_nor_a_row_of_weight_0_matters(cov):
    A, b = fan(300)
    weights = np.random.default_rng(1).uniform(0.5, 2, 300) * (np.arange(300) >= 50)
    whole = quantile_regression(A, b, weights=1e9 * weights, cov=cov)
    rest = quantile_regression(A[50:], b[50:], weights=weights[50:], cov=cov)
    np.testing.assert_allclose(whole.conf_int(), rest.conf_int(), rtol=1e-8)


@pytest.mark.parametrize("groups", [None, np.arange(500) % 60])
def test_errors_follow_units_offsets_and_storage(groups):
    A, b = noisy_plane(500, 3)
    plain = quantile_regression(A, b, cov="sandwich", groups=groups)
    stored = quantile_regression(sparse.csr_array(A), b, cov="sandwich", groups=groups)
    np.testing.assert_allclose(stored.conf_int(), plain.conf_int(), rtol=1e-8)
    moved = quantile_regression(A * [1, 1e-9, 1] + [0, 0, 1e8], b, cov="sandwich", groups=groups)
    np.testing.assert_allclose(moved.stderr[1:], plain.stderr[1:] * [1e9, 1], rtol=1e-4)


def test_the_bootstrap_repeats_unless_it_is_given_another_seed():
    def errors(**given):
        return quantile_regression(*fan(60), cov="bootstrap", **given).stderr

    assert (errors() == errors()).all()
    assert (errors(rng=5) == errors(rng=np.random.Generator(np.random.PCG64(5)))).all()
    assert (errors(rng=5) != errors()).all()


@pytest.mark.parametrize(("cov", "has_jac"), [("sandwich", 0), ("sandwich", 1), ("bootstrap", 1)])
def test_least_absolute_has_the_errors_of_the_linear_fit(cov, has_jac):
    A, b = fan(80)
    given = {"quantile": 0.4, "weights": 1 + np.arange(80) % 3, "groups": np.arange(80) // 2}
    jac = (lambda x: -A) if has_jac else None
    result = least_absolute(lambda x: b - A @ x, [0, 0], jac=jac, cov=cov, **given)
    linear = quantile_regression(A, b, cov=cov, **given)
    np.testing.assert_allclose(result.conf_int(), linear.conf_int(), rtol=1e-3)


def test_the_errors_of_a_nonlinear_parameter_follow_the_chain_rule():
    A, b = fan(200)
    start = pd.Series([0.0, 0.0], ["level", "log slope"])
    result = least_absolute(lambda p: b - p[0] - np.exp(p[1]) * A[:, 1], start, cov="sandwich")
    linear = quantile_regression(A, b, cov="sandwich")
    np.testing.assert_allclose(result.stderr, linear.stderr / [1, linear.x[1]], rtol=1e-3)
    assert "log slope" in result.summary()


A, B = fan(200)


@pytest.mark.parametrize("jac", [None, "numpy"])
def test_named_unknowns_have_a_row_each(jac):
    start = {"level": 0.0, "slopes": np.zeros(1)}
    result = least_absolute(
        lambda p: B - p["level"] - A[:, 1:] @ p["slopes"], start, jac=jac, cov="sandwich"
    )
    linear = quantile_regression(A, B, cov="sandwich")
    np.testing.assert_allclose(result.conf_int(), linear.conf_int(), rtol=1e-3)
    assert "level" in result.summary() and "slopes[0]" in result.summary()


def test_a_finished_checkpoint_still_gives_errors(tmp_path):
    given = {"cov": "sandwich", "checkpoint": tmp_path / "fit", "resume": True}
    first, again = (least_absolute(lambda x: B - A @ x, [0, 0], **given) for _ in range(2))
    np.testing.assert_allclose(again.stderr, first.stderr, rtol=1e-5)


def test_max_seconds_limits_the_bootstrap(monkeypatch):
    """Each call of fun takes a second."""
    now = [time.monotonic()]
    monkeypatch.setattr(time, "monotonic", lambda: now[0])

    def slow(x):
        now[0] += 1
        return B - A @ x

    with pytest.warns(UserWarning, match="ran out of their budget"):
        result = least_absolute(slow, [0, 0], jac=lambda x: -A, cov="bootstrap", max_seconds=50)
    assert result.success and np.isnan(result.stderr).all()


@pytest.mark.parametrize("cov", KINDS)
@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"l1": [0, 0.1]}, "penalty"),
        ({"bounds": [(None, None), (0, 1)]}, "constraint is active"),
        ({"constraints": LinearConstraint([1, 1], 0, 0)}, "constraint is active"),
        ({"A": np.c_[A, A @ [0.3, 0.7]]}, "linearly dependent"),
        ({"A": sparse.csr_array(np.c_[A, A @ [0.3, 0.7]])}, "linearly dependent"),
        ({"A": np.c_[A, np.zeros(200)]}, "linearly dependent"),
        ({"quantile": 0.99}, "too few rows"),
        ({"weights": 1e-9 + (np.arange(200) < 6)}, "too few rows"),
        ({"b": np.arange(200) % 3}, "tied"),
        ({"b": A @ [0.1, 0.3]}, "tied"),
        ({"groups": np.ones(200)}, "one group"),
        ({"maxiter": 1}, "did not succeed"),
    ],
)
def test_meaningless_errors_are_nan_with_a_reason(cov, change, reason):
    with pytest.warns(UserWarning, match=reason) as caught:
        result = quantile_regression(**{"A": A, "b": B} | change, cov=cov)
    assert len(caught) == 1 and caught[0].filename == __file__
    assert np.isfinite(result.x).all() and "nan" in result.summary()
    assert np.isnan(result.cov).all() and np.isnan(result.conf_int()).all()


def test_least_absolute_on_a_bound_has_no_errors():
    with pytest.warns(UserWarning, match="constraint is active"):
        result = least_absolute(lambda x: B - A @ x, [0, 0], bounds=[(-1, 1)] * 2, cov="sandwich")
    assert np.isnan(result.stderr).all()


def test_only_the_quantile_at_fault_loses_its_errors():
    with pytest.warns(UserWarning, match=r"at quantile 0\.001 are NaN"):
        result = quantile_regression(A, B, [0.5, 0.001], bounds=[(-99, 99)] * 2, cov="sandwich")
    assert result.conf_int().shape == (2, 2, 2) and np.isnan(result.stderr[1]).all()
    np.testing.assert_allclose(result.cov[0], quantile_regression(A, B, cov="sandwich").cov)


def test_the_table_has_the_names_and_students_figures():
    table = pd.DataFrame({"one": 1.0, "income": A[:, 1], "noise": np.sin(np.arange(200.0) ** 2)})
    result = quantile_regression(table, B, [0.25, 0.5], cov="sandwich")
    half = result.stderr * stats.t.ppf(0.95, result.dof)
    np.testing.assert_allclose(result.conf_int(0.9)[..., 1] - result.x, half, rtol=0.01)
    text = pickle.loads(pickle.dumps(result)).summary()
    assert repr(text) == text and text.count("income") == 2 and "quantile 0.25" in text
    estimate, stderr, t, _, p, low, high = map(float, text.splitlines()[3].split()[1:])
    wanted = [result.x[0, 2], result.stderr[0, 2], *result.conf_int()[0, 2]]
    np.testing.assert_allclose([estimate, stderr, low, high], wanted, rtol=1e-3)
    assert p == pytest.approx(2 * stats.t.sf(abs(t), result.dof[0, 2]), abs=0.01)


def test_the_picture_has_a_band_for_each_coefficient():
    from matplotlib.figure import Figure

    result = quantile_regression(A, B, [0.7, 0.3, 0.5], cov="sandwich")
    slope = result.plot(ax=Figure().subplots(2))[1]
    np.testing.assert_array_equal(slope.lines[0].get_ydata(), result.x[[1, 2, 0], 1])
    heights = slope.collections[0].get_paths()[0].vertices[:, 1]
    assert set(heights) == set(result.conf_int()[:, 1].ravel())
    bare = quantile_regression(A, B).plot(ax=Figure().subplots(2))[1]
    assert len(bare.lines) == 1 and not bare.collections


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"cov": "sandwhich"}, "Did you mean 'sandwich'"),
        ({"cov": True}, "unknown cov"),
        ({"groups": np.arange(200)}, "pass cov="),
        ({"cov": "sandwich", "groups": [1, 2]}, "groups has 2 elements, but there are 200"),
        ({"cov": "sandwich", "groups": "firm"}, "groups must have a label for each row"),
        ({"cov": "sandwich", "groups": np.ones((200, 2))}, "groups has shape"),
        ({"cov": "sandwich", "groups": [1.0, np.nan] * 100}, r"groups\[1\] is missing"),
        ({"cov": "sandwich", "groups": ["a", np.nan] * 100}, r"groups\[1\] is missing"),
        ({"cov": "sandwich", "groups": ["a", None] * 100}, r"groups\[1\] is missing"),
        ({"cov": "sandwich", "groups": pd.array([1, None] * 100)}, r"groups\[1\] is missing"),
        ({"cov": "sandwich", "groups": np.ma.masked_equal(range(200), 1)}, r"groups\[1\] is mis"),
        ({"cov": "bootstrap", "rng": "seed"}, "rng must be a seed"),
    ],
)
def test_bad_arguments_are_named(given, message):
    with pytest.raises((TypeError, ValueError), match=message):
        quantile_regression(A, B, **given)
    with pytest.raises((TypeError, ValueError), match=message):
        least_absolute(lambda x: B - A @ x, [0, 0], **given)


def test_an_alpha_is_no_level_and_a_plain_fit_has_no_intervals():
    with pytest.raises(ValueError, match=r"For alpha=0\.05, pass 0\.95"):
        quantile_regression(A, B, cov="sandwich").conf_int(0.05)
    with pytest.raises(ValueError, match="give a fit cov="):
        quantile_regression(A, B).summary()


@pytest.mark.parametrize("name", ["b", "weights", "groups"])
def test_indices_that_disagree_with_the_tables_get_a_warning(name):
    given = {"b": pd.Series(B), "weights": pd.Series(np.ones(200)), "groups": pd.Series(range(200))}
    given[name] = given[name][::-1]
    with pytest.warns(UserWarning, match=f"A and {name} have different indices"):
        quantile_regression(pd.DataFrame(A), **given, cov="sandwich")
