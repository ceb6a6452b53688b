"""Robust fits: quantile_regression beside lstsq and its peers, and least_absolute on curves."""

import shutil
import subprocess
import tempfile
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import more_wild
import numpy as np
from families import Array
from timing import clock, figure, seconds_per_call

import nonsmooth

SHAPES = (100_000, 20), (20_000, 100), (1_000_000, 10)
SMALL = 5000, 20  # for scikit-learn, whose time grows about as the square of the rows

# It prints the least time of Portnoy and Koenker's method and the interior one, and that fit.
R_PROGRAM = """
suppressMessages(library(quantreg))
given <- commandArgs(TRUE)
data <- matrix(readBin(given[1], "double", file.size(given[1]) / 8), as.integer(given[2]))
A <- data[, -1]; b <- data[, 1]; best <- Inf
for (method in c("pfn", "fn")) {
  seconds <- sum(system.time(fit <- rq.fit(A, b, 0.5, method))[1:2])
  if (seconds < best) { best <- seconds; x <- fit$coefficients }
}
cat(format(c(best, x), digits = 17))
"""


def _data(m: int, n: int, skewed: bool) -> tuple[Array, Array]:
    """Student's t for the errors. Skewed columns are lognormal, and the errors grow with one."""
    rng = np.random.default_rng(0)
    A = rng.lognormal(size=(m, n)) if skewed else rng.normal(size=(m, n))
    A[:, 0] = 1
    return A, A @ rng.normal(size=n) + rng.standard_t(3, m) * (A[:, 1] if skewed else 1)


def _timed(fit: Callable[[], Array]) -> tuple[float, Array]:
    begun = clock()
    with warnings.catch_warnings(action="ignore"):
        x = fit()
    return clock() - begun, x


def _by_r(A: Array, b: Array) -> tuple[float, Array] | None:
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "data"
        np.r_[b, A.ravel("F")].tofile(file)
        command = ["Rscript", "-e", R_PROGRAM, str(file), str(b.size)]
        answer = subprocess.run(command, capture_output=True, text=True)
    numbers = np.array(answer.stdout.split(), float)
    return None if answer.returncode else (numbers[0], numbers[1:])


def _peers(A: Array, b: Array) -> Iterator[tuple[str, tuple[float, Array]]]:
    """Those that are installed, each with its time and its fit."""
    if find_spec("statsmodels"):
        from statsmodels.regression.quantile_regression import QuantReg

        yield "statsmodels", _timed(lambda: QuantReg(b, A).fit().params)
    if find_spec("sklearn") and A.shape == SMALL:
        from sklearn.linear_model import QuantileRegressor

        model = QuantileRegressor(alpha=0, fit_intercept=False)
        yield "scikit-learn", _timed(lambda: model.fit(A, b).coef_)
    if shutil.which("Rscript") and (answer := _by_r(A, b)):
        yield "R's quantreg", answer


def _linear(m: int, n: int, skewed: bool) -> None:
    A, b = _data(m, n, skewed)
    label = f"{m:,} x {n}" + ", skewed" * skewed
    result = nonsmooth.quantile_regression(A, b)
    assert result.success
    unit = seconds_per_call(partial(np.linalg.lstsq, A, b), rounds=3)
    ours = seconds_per_call(partial(nonsmooth.quantile_regression, A, b), rounds=3)
    figure(f"{label}: time over lstsq's", ours / unit, "at most 3" * ((m, n) in SHAPES))
    for name, (seconds, x) in () if skewed else _peers(A, b):
        figure(f"    {name}: time over lstsq's", seconds / unit)
        figure(f"    {name}: loss above ours, relative", abs(b - A @ x).sum() / 2 / result.fun - 1)


def _fixed_effects(units: int, periods: int = 8) -> None:
    import clarabel
    from scipy import sparse

    m = units * periods
    X, b = _data(m, 6, skewed=False)
    dummies = sparse.kron(sparse.eye_array(units), np.ones((periods, 1)))
    A = sparse.hstack([X[:, 1:], dummies], format="csr")
    b += dummies @ np.random.default_rng(1).normal(size=units)
    ours, x = _timed(lambda: nonsmooth.quantile_regression(A, b, 0.25).x)

    settings, box = clarabel.DefaultSettings(), sparse.eye_array(m)
    settings.verbose = False
    dual = (
        *(sparse.csc_matrix((m, m)), -b, sparse.csc_matrix(sparse.vstack([A.T, box, -box]))),
        np.repeat([0, 0.25, 0.75], [A.shape[1], m, m]),
        [clarabel.ZeroConeT(A.shape[1]), clarabel.NonnegativeConeT(2 * m)],
    )
    theirs, slopes = _timed(lambda: np.array(clarabel.DefaultSolver(*dual, settings).solve().x))
    r = b - A @ x
    assert np.isclose(r @ (0.25 - (r < 0)), b @ slopes, rtol=1e-7)
    figure(f"{units:,} fixed effects: time over Clarabel's", ours / theirs, "at most 3")


def _as_if_nonlinear(m: int, n: int) -> None:
    A, b = _data(m, n, skewed=False)
    unit = seconds_per_call(partial(nonsmooth.quantile_regression, A, b), rounds=3)
    fit = partial(nonsmooth.least_absolute, lambda x: A @ x - b, np.zeros(n), jac=lambda _: A)
    label = f"{m:,} x {n}: least_absolute's time over quantile_regression's"
    figure(label, seconds_per_call(fit, rounds=2) / unit, "at most 10")


def _nonlinear() -> None:
    """Solved is Moré and Wild's test at its tightest, against the least value that is known."""
    solvers: dict[str, Callable[[more_wild.Fit], nonsmooth.Result]] = {
        "least_absolute": lambda p: nonsmooth.least_absolute(p.residuals, p.x0, jac=p.jacobian),
        "least_absolute without jac": lambda p: nonsmooth.least_absolute(p.residuals, p.x0),
        "minimize": lambda p: nonsmooth.minimize(
            p.value, p.x0, jac=lambda x: np.sign(p.residuals(x)) @ p.jacobian(x)
        ),
    }
    for name, solve in solvers.items():
        costs = []
        for slug, p in more_wild.fits().items():
            with np.errstate(all="ignore"):
                result, least = solve(p), more_wild.least_known(slug)
            if result.fun - least <= 1e-7 * (p.value(p.x0) - least):
                costs.append(result.nfev)
        is_goal = name == "least_absolute"
        figure(f"{name}: solved of Moré and Wild's 53", len(costs), "at least 50" * is_goal)
        figure(f"{name}: median evaluations", float(np.median(costs)), "at most 14" * is_goal)


def main() -> None:
    _nonlinear()
    _fixed_effects(20_000)
    for shape in SHAPES[1:]:
        _as_if_nonlinear(*shape)
    _linear(*SMALL, skewed=False)
    for shape in SHAPES:
        for skewed in (False, True):
            _linear(*shape, skewed)
