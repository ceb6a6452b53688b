"""The ten problems of any size of Haarala, Miettinen and Mäkelä (2004).

A chained function is a sum of terms in u = x[i] and v = x[i + 1].
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from . import _structured
from ._problem import Array, Checked, Problem, sign

CUSTOMARY_SIZE = 1000

_Terms = tuple[Array, Array | float, Array | float]
"""The terms of a chained function, and their derivatives in u and in v."""

_CHAINED_MIFFLIN2_MINIMA = {
    2: -1.0,
    10: -6.514614211,
    20: -13.58311787,
    50: -34.79518141,
    100: -70.15018778,
    200: -140.8607072,
    500: -352.9926486,
    1000: -706.5460086,
}


def _total(terms: _Terms) -> tuple[float, Array]:
    values, by_u, by_v = terms
    gradient = np.zeros(values.size + 1)
    gradient[:-1] = by_u
    gradient[1:] += by_v
    return float(values.sum()), gradient


def _sum_of_maxima(
    choices: Callable[[Array, Array], list[_Terms]], x: Array
) -> tuple[float, Array]:
    (values, by_u, by_v), *others = choices(x[:-1], x[1:])
    for other_values, other_by_u, other_by_v in others:
        larger = other_values > values
        values = np.maximum(values, other_values)
        by_u, by_v = np.where(larger, other_by_u, by_u), np.where(larger, other_by_v, by_v)
    return _total((values, by_u, by_v))


def _maximum_of_sums(
    choices: Callable[[Array, Array], list[_Terms]], x: Array
) -> tuple[float, Array]:
    return _total(max(choices(x[:-1], x[1:]), key=lambda terms: terms[0].sum()))


def _lq(u: Array, v: Array) -> list[_Terms]:
    linear = -u - v
    return [(linear, -1.0, -1.0), (linear + (u * u + v * v - 1), 2 * u - 1, 2 * v - 1)]


def _cb3(u: Array, v: Array) -> list[_Terms]:
    square, growth = u * u, 2 * np.exp(v - u)
    return [
        (square * square + v * v, 4 * square * u, 2 * v),
        ((2 - u) ** 2 + (2 - v) ** 2, 2 * u - 4, 2 * v - 4),
        (growth, -growth, growth),
    ]


def _crescent(u: Array, v: Array) -> list[_Terms]:
    square = u * u + (v - 1) ** 2
    return [(square + v - 1, 2 * u, 2 * v - 1), (-square + v + 1, -2 * u, 3 - 2 * v)]


def _mifflin2(x: Array) -> tuple[float, Array]:
    u, v = x[:-1], x[1:]
    excess = u * u + v * v - 1
    slope = 4 + 3.5 * sign(excess)
    return _total((-u + 2 * excess + 1.75 * np.abs(excess), slope * u - 1, slope * v))


def _brown_power(base: Array, other: Array) -> tuple[Array, Array, Array]:
    """|base|^(other^2 + 1), and its derivatives in `base` and in `other`."""
    size, exponent = np.abs(base), other * other
    lower_power = size**exponent
    power = lower_power * size
    logarithm = np.log(np.where(size == 0, 1.0, size))
    return power, (exponent + 1) * lower_power * sign(base), 2 * other * power * logarithm


def _brown2(x: Array) -> tuple[float, Array]:
    u, v = x[:-1], x[1:]
    first, first_by_u, first_by_v = _brown_power(u, v)
    second, second_by_v, second_by_u = _brown_power(v, u)
    by_v = np.where((u == 0) & (v == 0), 0.0, first_by_v + second_by_v)  # The authors' choice.
    return _total((first + second, first_by_u + second_by_u, by_v))


def _active_faces(x: Array) -> tuple[float, Array]:
    i, opposite = np.abs(x).argmax(), -x.sum()
    if abs(opposite) > abs(x[i]):
        size = abs(opposite)
        return float(np.log1p(size)), np.full(x.size, -sign(opposite) / (size + 1))
    size = abs(x[i])
    return float(np.log1p(size)), _structured.unit(x.size, i, sign(x[i]) / (size + 1))


def _problem(
    slug: str,
    name: str,
    fun: Callable[[Array], tuple[float, Array]],
    start: ArrayLike | Callable[[int], Array],
    minimum: Callable[[int], float | None],
    n: int,
    *,
    convex: bool = True,
) -> Problem:
    """`start` is a function of n, or a pattern to repeat."""
    x0 = start(n) if callable(start) else np.tile(np.array(start, float), n)[:n].copy()
    return Problem(slug=slug, name=name, x0=x0, fun=Checked(fun, n), best=minimum(n), convex=convex)


def _zero(_: int) -> float:
    return 0.0


_DEFINITIONS = [
    partial(_problem, "gen-maxq", "Generalized MAXQ", _structured.largest_square,
            _structured.maxq_start, _zero),
    partial(_problem, "gen-mxhilb", "Generalized MXHILB", _structured.largest_hilbert_residual,
            1, _zero),
    partial(_problem, "chained-lq", "Chained LQ", partial(_sum_of_maxima, _lq),
            -0.5, lambda n: -(n - 1) * 2**0.5),
    partial(_problem, "chained-cb3-1", "Chained CB3 I", partial(_sum_of_maxima, _cb3),
            2, lambda n: 2.0 * (n - 1)),
    partial(_problem, "chained-cb3-2", "Chained CB3 II", partial(_maximum_of_sums, _cb3),
            2, lambda n: 2.0 * (n - 1)),
    partial(_problem, "active-faces", "Number of active faces", _active_faces,
            1, _zero, convex=False),
    partial(_problem, "brown2", "Nonsmooth Brown 2", _brown2, (-1, 1), _zero, convex=False),
    partial(_problem, "chained-mifflin2", "Chained Mifflin 2", _mifflin2,
            -1, _CHAINED_MIFFLIN2_MINIMA.get),
    partial(_problem, "chained-crescent1", "Chained Crescent I",
            partial(_maximum_of_sums, _crescent), (-1.5, 2), _zero, convex=False),
    partial(_problem, "chained-crescent2", "Chained Crescent II",
            partial(_sum_of_maxima, _crescent), (-1.5, 2), _zero, convex=False),
]  # fmt: skip

BY_SIZE: dict[str, Callable[[int], Problem]] = {build.args[0]: build for build in _DEFINITIONS}


def collection(published: bool) -> list[Problem]:
    """The problems at their customary size; they have no variants."""
    return [build(CUSTOMARY_SIZE) for build in BY_SIZE.values()]
