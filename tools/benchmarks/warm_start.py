"""Warm starts: the evaluations along a path of L1 regressions with a growing lasso penalty."""

from functools import partial
from typing import Any

import numpy as np
from families import Array, plain_l1
from timing import figure

import nonsmooth

N = 30
_misfit = plain_l1(200, N)


def _fun(x: Array, penalty: float) -> tuple[float, Array, Any]:
    """The payload is the misfit's cut and the signs of x, which give a cut for any penalty."""
    f, g = _misfit(x)
    return f + penalty * abs(x).sum(), g + penalty * np.sign(x), (f - g @ x, g, np.sign(x))


def _recut(penalty: float, term: int, payload: Any, x: Array) -> tuple[float, Array]:
    offset, g, signs = payload
    return offset + (g + penalty * signs) @ x, g + penalty * signs


def main() -> None:
    penalties = np.geomspace(1, 10, 21)
    first = nonsmooth.minimize(_fun, np.zeros(N), penalties[0], jac=True)
    ways = ["from 0", "from the last solution", "with warm_start"]
    ways += ["with reuse_cuts=True", "with a function as reuse_cuts"]
    for k, way in enumerate(ways):
        last, evaluations = first, 0
        for penalty in penalties[1:]:
            start = last.x if k else np.zeros(N)
            reuse = [False, False, False, True, partial(_recut, penalty)][k]
            warm = {"warm_start": last, "reuse_cuts": reuse} if k > 1 else {}
            last = nonsmooth.minimize(_fun, start, penalty, jac=True, **warm)
            assert last.success
            evaluations += last.nfev
        figure(f"20 penalties, {N} variables, {way}", evaluations)
