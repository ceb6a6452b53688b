"""The lower bound, `gap`, kept cuts of a plain objective, and `maximize`."""

import copy
import pickle
import warnings
from collections import namedtuple

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, linprog

from nonsmooth import Solver, Status, maximize, minimize, sum_of
from nonsmooth._result import model_minimum


class Fit:
    """The sum of |A x - b|. A payload is the residuals' signs, which give a cut for any A and b."""

    def __init__(self, seed, m=24, n=6, looseness=0.0):
        self.rng, self.looseness = np.random.default_rng(seed), looseness
        self.A, self.b, self.x0 = self.rng.normal(size=(m, n)), self.rng.normal(size=m), np.zeros(n)

    def terms(self, x):
        r = self.A @ x - self.b
        signs = np.where(self.rng.random(r.size) < self.looseness, 0, np.sign(r)).astype(int)
        return signs * r, signs[:, None] * self.A, signs

    def __call__(self, x):
        values, slopes, signs = self.terms(x)
        return values.sum(), slopes.sum(0), signs

    def recut(self, term, signs, x):
        assert term == 0 and signs.dtype.kind == "i"
        return signs @ (self.A @ x - self.b), signs @ self.A

    def minimum(self, lower=-np.inf, upper=np.inf, total=None):
        (m, n), eye = self.A.shape, np.eye(self.b.size)
        rows, sides = np.hstack([self.A, eye, -eye]), self.b
        if total is not None:
            rows, sides = np.vstack([rows, np.arange(n + 2 * m) < n]), np.append(sides, total)
        box = [(lower, upper)] * n + [(0, None)] * 2 * m
        return linprog(np.arange(n + 2 * m) >= n, A_eq=rows, b_eq=sides, bounds=box).fun


def bounds_of_a_run(fun, x0, **options):
    seen = []
    result = minimize(
        fun,
        x0,
        jac=True,
        callback=lambda intermediate_result: seen.append(intermediate_result.lower_bound),
        **options,
    )
    return np.array([*seen, result.lower_bound]), result


@settings(max_examples=25)
@given(
    seed=st.integers(0, 999),
    box=st.sampled_from([(-np.inf, np.inf), (0, np.inf), (-0.2, 0.2), (-1e3, 1e3)]),
    total=st.sampled_from([None, 0.5]),
    is_sum=st.booleans(),
    is_loose=st.booleans(),
    keeps=st.booleans(),
)
def test_the_bound_never_exceeds_the_optimum(seed, box, total, is_sum, is_loose, keeps):
    fit = Fit(seed, 12, 4, looseness=0.1 * is_loose)
    fun = sum_of(fit.terms) if is_sum else fit
    options = {"bounds": box, "maxfev": 40}
    if total is not None:
        options["constraints"] = LinearConstraint(np.ones(4), total, total)
    if keeps:
        options |= {"warm_start": minimize(fun, fit.x0, jac=True, maxfev=9), "reuse_cuts": True}
    # A loose value may lie below a kept cut.
    with warnings.catch_warnings(action="ignore" if is_loose else "error"):
        bounds, result = bounds_of_a_run(fun, fit.x0, **options)
    best = fit.minimum(*box, total)
    assert (bounds <= best + 1e-9).all()
    if not is_loose:
        assert (bounds[1:] >= bounds[:-1]).all()
        assert not result.success or bounds[-1] >= best * (1 - 1e-4)


@pytest.mark.parametrize("by_highs", [False, True])
@pytest.mark.parametrize("box", [(-1, 1), (-np.inf, np.inf)])
def test_the_bound_is_the_minimum_of_all_the_cuts(monkeypatch, box, by_highs):
    fit, points = Fit(0), []
    result = minimize(lambda x: points.append(x) or fit(x), fit.x0, jac=True, bounds=box, maxfev=18)
    slopes, offsets = zip(*((g, g @ x - f) for x in points for f, g, _ in [fit(x)]), strict=True)
    rows = np.column_stack([slopes, -np.ones(len(points))])
    lp = linprog(np.eye(7)[6], rows, offsets, bounds=[box] * 6 + [(None, None)])
    if by_highs:
        monkeypatch.setattr(
            model_minimum.Model, "_by_proximal_steps", model_minimum.Model._by_highs
        )
    assert result.lower_bound == pytest.approx(lp.fun if lp.success else -np.inf, rel=1e-7)


def test_the_bound_is_worked_out_when_it_is_read(monkeypatch):
    fit, upper = Fit(0), np.ones(6)
    with monkeypatch.context() as patch:
        patch.delattr(model_minimum.Model, "bound")
        result = minimize(fit, fit.x0, jac=True, bounds=Bounds(-1, upper), callback=lambda x: None)
        stored = pickle.dumps(result)
    upper[:] = -1
    for each in result, pickle.loads(stored), copy.deepcopy(result):
        assert each.lower_bound == each["lower_bound"] == each.get("lower_bound")
        assert each.lower_bound == pytest.approx(fit.minimum(-1, 1), rel=1e-6)


def test_results_that_a_callback_keeps_have_the_bound_of_their_time():
    fit, kept = Fit(0), []
    result = minimize(
        fit,
        fit.x0,
        jac=True,
        bounds=(-1, 1),
        callback=lambda intermediate_result: kept.append(intermediate_result),
    )
    bounds = [each.lower_bound for each in [*pickle.loads(pickle.dumps(kept)), result]]
    assert bounds == sorted(bounds) and -np.inf < bounds[0] < bounds[-2] <= fit.minimum(-1, 1)


def test_a_solver_s_bound_does_not_fall_when_cuts_are_dropped():
    fit, bounds = Fit(0), []
    solver = Solver(fit.x0, bounds=(-1, 1), bundle_size=4, maxfev=30)
    while not solver.done:
        solver.tell(*fit(solver.ask()))
        bounds.append(solver.result.lower_bound)
    assert bounds == sorted(bounds) and bounds[0] < bounds[-1] <= fit.minimum(-1, 1)


def test_no_bound_is_claimed_where_the_cuts_prove_none():
    fit, rng = Fit(0), np.random.default_rng(0)

    def ring(x):
        return abs(x @ x - 1), 2 * x * np.sign(x @ x - 1)

    def noisy(x):
        return fit(x)[0] + 1e-3 * rng.normal(), fit(x)[1]

    for result in (
        minimize(ring, [0.1, 0.2], jac=True, bounds=(-3, 3)),
        minimize(noisy, fit.x0, jac=True, bounds=(-1, 1), maxfev=200),
        minimize(lambda x: fit(x)[0], fit.x0, bounds=(-1, 1), maxfev=200),
        minimize(fit, fit.x0, jac=True, maxfev=3),
        Solver(fit.x0).result,
    ):
        assert result.lower_bound == -np.inf
    with pytest.raises(ValueError, match="gap needs cuts that are exact"):
        minimize(lambda x: fit(x)[0], fit.x0, gap=0.1)


@pytest.mark.parametrize("is_sum", [False, True])
def test_a_gap_ends_the_run_as_soon_as_it_is_proved(is_sum, tmp_path):
    fit = Fit(1, 60, 10)
    fun, given = sum_of(fit.terms) if is_sum else fit, {"jac": True, "bounds": (-1, 1), "gap": 0.03}
    result = minimize(fun, fit.x0, checkpoint=tmp_path / "run.npz", **given)
    assert result.status == Status.SUCCESS and result.evidence == "proof"
    assert result.lower_bound <= fit.minimum(-1, 1) <= result.fun
    assert result.fun - result.lower_bound <= result.accuracy <= 0.03 * result.fun
    assert result.primal is not None
    earlier = minimize(fun, fit.x0, maxfev=result.nfev - 1, **given)
    assert earlier.fun - earlier.lower_bound > 0.03 * earlier.fun
    again = Solver.load(tmp_path / "run.npz").result
    assert (again.evidence, again.accuracy) == ("proof", result.accuracy)


@pytest.mark.filterwarnings("error")
def test_a_pickled_parent_serves_children_whose_data_have_changed():
    fit = Fit(0, 60, 10)
    parent, calls = pickle.loads(pickle.dumps(minimize(fit, fit.x0, jac=True))), np.zeros(2)
    for _ in range(5):
        fit.b = Fit(0, 60, 10).b + 0.003 * fit.rng.normal(size=60)
        child = minimize(fit, parent.x, jac=True, warm_start=parent, reuse_cuts=fit.recut)
        assert child.success and child.fun == pytest.approx(fit.minimum(), rel=1e-6)
        assert -child.primal @ fit.b == pytest.approx(child.fun, rel=1e-4)
        calls += child.nfev, minimize(fit, parent.x, jac=True).nfev
    assert calls[0] < 0.7 * calls[1]


@pytest.mark.parametrize("keeps", [False, True])
def test_a_child_may_have_more_variables(keeps):
    small, large = Fit(0), Fit(0)
    small.A = small.A[:, :4]
    parent = minimize(small, np.zeros(4), jac=True)
    given = {"x0": np.append(parent.x, [0, 0]), "jac": True, "warm_start": parent}
    child = minimize(large, reuse_cuts=keeps and large.recut, **given)
    assert child.success and child.fun == pytest.approx(large.minimum(), rel=1e-6)
    with pytest.raises(ValueError, match="reuse_cuts must be a function"):
        minimize(large, reuse_cuts=True, **given)


@pytest.mark.parametrize("gap", [None, 1e-4])
@pytest.mark.parametrize("is_saved", [False, True])
def test_a_wrong_kept_cut_is_dropped_with_a_warning(gap, is_saved):
    old, new = Fit(0), Fit(0)
    parent, new.b = minimize(old, old.x0, jac=True), old.A @ np.ones(6) + 0.3 * old.b
    solver = Solver(np.ones(6), bounds=(-9, 9), warm_start=parent, reuse_cuts=True, gap=gap)
    solver = copy.deepcopy(solver) if is_saved else solver
    with pytest.warns(UserWarning, match="kept cut lies above") as caught:
        while not solver.done:
            solver.tell(*new(solver.ask()))
    result, best = solver.result, new.minimum(-9, 9)
    assert len(caught) == 1 and result.success and result.history.fun.size == result.nfev
    assert best * (1 - 2e-4) <= result.lower_bound <= best <= result.fun + 1e-9 <= best * (1 + 2e-4)


def test_the_function_sees_payloads_as_they_were_returned_and_no_means():
    fit, made, seen = Fit(0), {}, []
    Plan = namedtuple("Plan", "number cost")

    def fun(x):
        f, g, signs = fit(x)
        rows = sparse.csr_array(signs[None])
        made[len(made)] = {"plan": Plan(len(made), f), "rest": [signs > 0, signs.tolist(), rows]}
        return f, g, made[len(made) - 1]

    parent = minimize(fun, fit.x0, jac=True, bundle_size=5, maxfev=40)
    Solver(fit.x0, warm_start=parent, reuse_cuts=lambda term, payload, x: seen.append(payload))
    assert seen
    for payload in seen:
        original = made[payload["plan"].number]
        assert payload["plan"] == original["plan"] and type(payload["plan"].number) is int
        assert repr(payload["rest"]) == repr(original["rest"])


def test_kept_cuts_that_cannot_be_had_are_named():
    fit = Fit(0)
    parent = minimize(lambda x: fit(x)[:2], fit.x0, jac=True)
    with pytest.warns(UserWarning, match="needs payloads"):
        Solver(fit.x0, warm_start=parent, reuse_cuts=fit.recut)
    with pytest.raises(TypeError, match="reuse_cuts must be True, False or a function"):
        Solver(fit.x0, warm_start=parent, reuse_cuts="yes")


@pytest.mark.parametrize("form", ["pair", "jac", "values", "terms", "parts"])
def test_maximize_is_minimize_in_the_other_sign(form, capsys):
    fit, seen = Fit(0), []

    def arguments(sign):
        def pair(x):
            return sign * fit(x)[0], sign * fit(x)[1], fit(x)[2]

        def terms(x):
            return sign * fit.terms(x)[0], sign * fit.terms(x)[1], fit.terms(x)[2]

        parts = [lambda x, k=k: tuple(each[k] for each in terms(x)) for k in range(24)]
        fun, jac = {
            "pair": (pair, True),
            "jac": (lambda x: pair(x)[0], lambda x: list(pair(x)[1])),
            "values": (lambda x: pair(x)[0], None),
            "terms": (sum_of(terms), True),
            "parts": (sum_of(parts), True),
        }[form]
        rows = LinearConstraint(np.ones(6), 0.5)
        return {"fun": fun, "x0": fit.x0, "jac": jac, "bounds": (0, 1), "constraints": rows}

    def callback(intermediate_result):
        seen.append((intermediate_result.fun, intermediate_result.upper_bound))

    low = minimize(**arguments(1))
    high = maximize(**arguments(-1), callback=callback, options={"disp": True})
    assert_array_equal(high.x, low.x)
    assert_array_equal(high.history.best, -low.history.best)
    assert_array_equal(high.multipliers.bounds, -low.multipliers.bounds)
    assert_array_equal(high.multipliers.constraints, np.negative(low.multipliers.constraints))
    assert_array_equal(high.primal, low.primal)
    assert high.fun == -low.fun and f"{high.fun:.10g}" in capsys.readouterr().out
    assert_allclose(pickle.loads(pickle.dumps(high)).upper_bound, -low.lower_bound)
    assert "lower_bound" not in high and all(f <= high.fun <= bound for f, bound in seen)
    reached = maximize(**arguments(-1), target=1.01 * high.fun)
    assert reached.status == Status.TARGET_REACHED and reached.fun >= 1.01 * high.fun


def test_maximize_keeps_cuts_in_its_own_sign():
    fit = Fit(0)

    def dual(x):
        return -fit(x)[0], -fit(x)[1], fit(x)[2]

    def recut(*given):
        return [-each for each in fit.recut(*given)]

    parent = maximize(dual, fit.x0, jac=True)
    child = maximize(dual, parent.x, jac=True, warm_start=parent, reuse_cuts=recut, gap=1e-6)
    assert child.success and child.nfev <= 3 and child.fun == pytest.approx(-fit.minimum())
    assert "unbounded above" in maximize(lambda x: (x[0], [1]), [0], jac=True).message


def test_the_bar_and_the_plot_show_the_bound(capsys):
    pytest.importorskip("tqdm")
    figure = pytest.importorskip("matplotlib.figure").Figure()
    result = maximize(
        lambda x: (5 - x @ x, -2 * x), [1, 2], jac=True, bounds=(-3, 3), maxfev=4, progress=True
    )
    assert f"f={result.fun:.8g}, bound={result.upper_bound:.8g}" in capsys.readouterr().err
    lines = {line.get_label(): line for line in result.plot(ax=figure.add_subplot()).lines}
    line = lines[f"gap to the upper bound, {result.upper_bound:.8g}"]
    assert_allclose(line.get_ydata(), result.upper_bound - result.fun)
