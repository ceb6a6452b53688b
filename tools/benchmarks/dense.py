"""The dense methods: their own time per evaluation on L1 regressions."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.optimize
from families import Oracle, plain_l1
from timing import figure, own_seconds, seconds_per_call

import nonsmooth
from nonsmooth import classic


def _own(method: str, fun: Oracle, n: int, **options: Any) -> float:
    def solve(timed: Callable[..., object]) -> None:
        nonsmooth.minimize(timed, np.zeros(n), jac=True, method=method, **options)

    return own_seconds(solve, fun)


def _product(rows: int, n: int) -> float:
    matrix, x = np.random.default_rng(0).normal(size=(rows, n)), np.ones(n)
    return seconds_per_call(partial(np.dot, matrix, x))


def _proximal_bundle() -> None:
    n, fun = 400, plain_l1(2000, 400)
    oracle = seconds_per_call(partial(fun, np.ones(n)))
    settings = {"met": 2, "mtesx": 200, "mtesf": 200, "mit": 600, "mfv": 10_000}
    published = own_seconds(lambda timed: classic.pbunu(timed, np.zeros(n), **settings), fun)
    figure("classic.pbunu, 2000 x 400, in calls of the objective", published / oracle, "at most 12")
    modern = _own("pbun", fun, n, maxiter=600)
    figure("pbun, 2000 x 400, in calls of the objective", modern / oracle, "at most 3")


def _small() -> None:
    n, fun = 10, plain_l1(50, 10)

    def lbfgsb(timed: Callable[..., Any]) -> None:
        scipy.optimize.minimize(timed, np.zeros(n), jac=True, method="L-BFGS-B")

    times = [(_own("metric-bundle", fun, n), own_seconds(lbfgsb, fun)) for _ in range(300)]
    ours, theirs = np.min(times, axis=0)
    figure("metric-bundle, 50 x 10, over SciPy's L-BFGS-B", ours / theirs, "at most 0.5")


def main() -> None:
    _proximal_bundle()
    _small()
    own = _own("pvar", plain_l1(5000, 1000), 1000, maxfev=2000)
    label = "pvar, 5000 x 1000, in products with a 1000 x 1000 matrix"
    figure(label, own / _product(1000, 1000), "at most 6")
