"""Derivatives by finite differences that stay within the bounds."""

from collections.abc import Callable

import numpy as np

from ._checks import Array

EPS = float(np.finfo(np.float64).eps)


class OutOfBudget(Exception):
    """The differences need more evaluations than are left."""


def jacobian(
    evaluate: Callable[[Array], Array], x: Array, values: Array, bounds: tuple[Array, Array] | None
) -> Array:
    lower, upper = bounds or (-np.inf, np.inf)
    h = np.sqrt(EPS) * np.maximum(1, abs(x))
    ends = np.clip(np.where(upper - x >= np.minimum(h, x - lower), x + h, x - h), lower, upper)
    result = np.zeros((values.size, x.size))
    for i in np.flatnonzero(ends != x):
        y = x.copy()
        y[i] = ends[i]
        result[:, i] = (evaluate(y) - values) / (y[i] - x[i])
    return result
