"""Warm starts: the evaluations along a path of L1 regressions with a growing lasso penalty."""

import numpy as np
from families import Array, plain_l1
from timing import figure

import nonsmooth

N = 30
_misfit = plain_l1(200, N)


def _fun(x: Array, penalty: float) -> tuple[float, Array]:
    f, g = _misfit(x)
    return f + penalty * abs(x).sum(), g + penalty * np.sign(x)


def main() -> None:
    penalties = np.geomspace(1, 10, 21)
    first = nonsmooth.minimize(_fun, np.zeros(N), penalties[0], jac=True)
    ways = "from 0", "from the last solution", "from the last solution, with warm_start"
    for way in ways:
        last, evaluations = first, 0
        for penalty in penalties[1:]:
            start = np.zeros(N) if way == ways[0] else last.x
            earlier = last if way == ways[2] else None
            last = nonsmooth.minimize(_fun, start, penalty, jac=True, warm_start=earlier)
            assert last.success
            evaluations += last.nfev
        figure(f"20 penalties, {N} variables, {way}", evaluations)
