"""Robust fits: quantile_regression beside lstsq and its peers, and least_absolute on curves."""

import shutil
import subprocess
import tempfile
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from families import Array
from timing import clock, figure, seconds_per_call

import nonsmooth
from nonsmooth import problems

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


def _nonlinear() -> None:
    """The residuals of the catalogue's Chebyshev fits, beside `minimize` on their sum."""
    fits = [problems.get(slug) for slug in problems.slugs("minimax")]
    ours, general = [], []
    for p in fits:
        if not (isinstance(p, problems.MinimaxProblem) and p.absolute):
            continue

        def total(x: Array, p: problems.MinimaxProblem = p) -> tuple[float, Array]:
            return abs(r := p.pieces(x)).sum(), np.sign(r) @ p.jac(x)

        with np.errstate(all="ignore"):
            ours.append(nonsmooth.least_absolute(p.pieces, p.x0, jac=p.jac))
            general.append(nonsmooth.minimize(total, p.x0, jac=True))
    for name, results in (("least_absolute", ours), ("minimize", general)):
        figure(f"{name}: successes on {len(results)} curves", sum(r.success for r in results))
        figure(f"{name}: median evaluations", float(np.median([r.nfev for r in results])))
    higher = sum(a.fun > b.fun * (1 + 1e-6) for a, b in zip(ours, general, strict=True))
    figure("curves on which least_absolute ends higher", higher)


def main() -> None:
    _nonlinear()
    _linear(*SMALL, skewed=False)
    for shape in SHAPES:
        for skewed in (False, True):
            _linear(*shape, skewed)
