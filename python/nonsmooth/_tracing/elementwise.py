"""The first and second derivatives of elementwise functions, by the names of their ufuncs.

Each formula takes the arguments, and then the result y.
"""

from collections.abc import Callable, Mapping
from functools import cache
from importlib import import_module
from math import log, pi, sqrt
from typing import Any, NamedTuple

import numpy as np

Formula = Callable[..., Any]


class Rule(NamedTuple):
    first: tuple[Formula | None, ...]  # by each argument; None if that must be a constant
    second: Mapping[tuple[int, int], Formula] = {}  # those that are not 0
    has_kink: bool = False


def _unary(first: Formula, second: Formula | None = None) -> Rule:
    return Rule((first,), {(0, 0): second} if second else {})


def _binary(a: Formula, b: Formula, aa: Formula, ab: Formula, bb: Formula) -> Rule:
    return Rule((a, b), {(0, 0): aa, (0, 1): ab, (1, 1): bb})


def special() -> Any:
    """Whoever uses these ufuncs has SciPy."""
    return import_module("scipy.special")


@cache
def ufunc_named(name: str) -> Any:
    return getattr(np if isinstance(vars(np).get(name), np.ufunc) else special(), name)


def _times(factor: Any, value: Any) -> Any:
    """0 times anything is 0, as in the derivatives of a power at 0."""
    return np.where(factor == 0, 0.0, factor * value)


def _density(x: Any) -> Any:
    return np.exp(-x * x / 2) / sqrt(2 * pi)


def _hazard(x: Any, y: Any) -> Any:
    return np.exp(-x * x / 2 - y) / sqrt(2 * pi)


def _log_of_sum(unit: float) -> Rule:
    def both(a: Any, b: Any, y: Any) -> Any:
        return unit * np.exp(unit * (a + b - 2 * y))

    return _binary(
        lambda a, b, y: np.exp(unit * (a - y)),
        lambda a, b, y: np.exp(unit * (b - y)),
        both,
        lambda a, b, y: -both(a, b, y),
        both,
    )


def _times_log(shift: float, logarithm: Formula) -> Rule:
    return Rule(
        (lambda a, b, y: logarithm(b), lambda a, b, y: _times(a, 1 / (shift + b))),
        {
            (0, 1): lambda a, b, y: 1 / (shift + b),
            (1, 1): lambda a, b, y: _times(-a, 1 / (shift + b) ** 2),
        },
    )


def _divergence(shift: float) -> Rule:
    return _binary(
        lambda a, b, y: np.log(a / b) + 1 - shift,
        lambda a, b, y: shift - _times(a, 1 / b),
        lambda a, b, y: 1 / a,
        lambda a, b, y: -1 / b,
        lambda a, b, y: _times(a, 1 / b**2),
    )


def _bessel(name: str, order: int) -> Rule:
    def derivative(count: int) -> Formula:
        return lambda x, y: getattr(special(), name)(order, x, count)

    return _unary(derivative(1), derivative(2))


_ERF = 2 / sqrt(pi)

RULES: dict[str, Rule] = {
    "add": Rule((lambda a, b, y: 1.0, lambda a, b, y: 1.0)),
    "subtract": Rule((lambda a, b, y: 1.0, lambda a, b, y: -1.0)),
    "multiply": Rule((lambda a, b, y: b, lambda a, b, y: a), {(0, 1): lambda a, b, y: 1.0}),
    "divide": Rule(
        (lambda a, b, y: 1 / b, lambda a, b, y: -y / b),
        {(0, 1): lambda a, b, y: -1 / b**2, (1, 1): lambda a, b, y: 2 * y / b**2},
    ),
    "power": _binary(
        lambda a, b, y: _times(b, a ** (b - 1)),
        lambda a, b, y: _times(y, np.log(a)),
        lambda a, b, y: _times(b * (b - 1), a ** (b - 2)),
        lambda a, b, y: _times(a ** (b - 1), 1 + b * np.log(a)),
        lambda a, b, y: _times(y, np.log(a) ** 2),
    ),
    "arctan2": _binary(
        lambda a, b, y: b / (a * a + b * b),
        lambda a, b, y: -a / (a * a + b * b),
        lambda a, b, y: -2 * a * b / (a * a + b * b) ** 2,
        lambda a, b, y: (a * a - b * b) / (a * a + b * b) ** 2,
        lambda a, b, y: 2 * a * b / (a * a + b * b) ** 2,
    ),
    "logaddexp": _log_of_sum(1.0),
    "logaddexp2": _log_of_sum(log(2)),
    "negative": _unary(lambda x, y: -1.0),
    "square": _unary(lambda x, y: 2 * x, lambda x, y: 2.0),
    "sqrt": _unary(lambda x, y: 0.5 / y, lambda x, y: -0.25 / (x * y)),
    "cbrt": _unary(lambda x, y: 1 / (3 * y * y), lambda x, y: -2 / (9 * x * y * y)),
    "exp": _unary(lambda x, y: y, lambda x, y: y),
    "exp2": _unary(lambda x, y: log(2) * y, lambda x, y: log(2) ** 2 * y),
    "expm1": _unary(lambda x, y: np.exp(x), lambda x, y: np.exp(x)),
    "log": _unary(lambda x, y: 1 / x, lambda x, y: -1 / x**2),
    "log2": _unary(lambda x, y: 1 / (log(2) * x), lambda x, y: -1 / (log(2) * x**2)),
    "log10": _unary(lambda x, y: 1 / (log(10) * x), lambda x, y: -1 / (log(10) * x**2)),
    "log1p": _unary(lambda x, y: 1 / (1 + x), lambda x, y: -1 / (1 + x) ** 2),
    "sin": _unary(lambda x, y: np.cos(x), lambda x, y: -y),
    "cos": _unary(lambda x, y: -np.sin(x), lambda x, y: -y),
    "tan": _unary(lambda x, y: 1 + y * y, lambda x, y: 2 * y * (1 + y * y)),
    "arcsin": _unary(lambda x, y: (1 - x * x) ** -0.5, lambda x, y: x * (1 - x * x) ** -1.5),
    "arccos": _unary(lambda x, y: -((1 - x * x) ** -0.5), lambda x, y: -x * (1 - x * x) ** -1.5),
    "arctan": _unary(lambda x, y: 1 / (1 + x * x), lambda x, y: -2 * x / (1 + x * x) ** 2),
    "sinh": _unary(lambda x, y: np.cosh(x), lambda x, y: y),
    "cosh": _unary(lambda x, y: np.sinh(x), lambda x, y: y),
    "tanh": _unary(lambda x, y: np.cosh(x) ** -2, lambda x, y: -2 * y * np.cosh(x) ** -2),
    "arcsinh": _unary(lambda x, y: (x * x + 1) ** -0.5, lambda x, y: -x * (x * x + 1) ** -1.5),
    "arccosh": _unary(lambda x, y: (x * x - 1) ** -0.5, lambda x, y: -x * (x * x - 1) ** -1.5),
    "arctanh": _unary(lambda x, y: 1 / (1 - x * x), lambda x, y: 2 * x / (1 - x * x) ** 2),
    # At a tie these take the first piece whole: a mean of the two could pass for a minimum.
    "absolute": Rule((lambda x, y: 1.0 - 2.0 * (x < 0),), has_kink=True),
    "maximum": Rule((lambda a, b, y: a >= b, lambda a, b, y: a < b), has_kink=True),
    "minimum": Rule((lambda a, b, y: a <= b, lambda a, b, y: a > b), has_kink=True),
    # SciPy's.
    "expit": _unary(
        lambda x, y: y * special().expit(-x), lambda x, y: y * special().expit(-x) * (1 - 2 * y)
    ),
    "log_expit": _unary(lambda x, y: -np.expm1(y), lambda x, y: np.expm1(y) * np.exp(y)),
    "logit": _unary(lambda x, y: 1 / (x - x * x), lambda x, y: (2 * x - 1) / (x - x * x) ** 2),
    "erf": _unary(lambda x, y: _ERF * np.exp(-x * x), lambda x, y: -2 * _ERF * x * np.exp(-x * x)),
    "erfc": _unary(lambda x, y: -_ERF * np.exp(-x * x), lambda x, y: 2 * _ERF * x * np.exp(-x * x)),
    "erfcx": _unary(lambda x, y: 2 * x * y - _ERF, lambda x, y: 2 * y + 2 * x * (2 * x * y - _ERF)),
    "erfinv": _unary(
        lambda x, y: np.exp(y * y) / _ERF, lambda x, y: 2 * y * np.exp(2 * y * y) / _ERF**2
    ),
    "ndtr": _unary(lambda x, y: _density(x), lambda x, y: -x * _density(x)),
    "ndtri": _unary(lambda x, y: 1 / _density(y), lambda x, y: y / _density(y) ** 2),
    "log_ndtr": _unary(_hazard, lambda x, y: -_hazard(x, y) * (x + _hazard(x, y))),
    "gammaln": _unary(lambda x, y: special().psi(x), lambda x, y: special().polygamma(1, x)),
    "gamma": _unary(
        lambda x, y: y * special().psi(x),
        lambda x, y: y * (special().psi(x) ** 2 + special().polygamma(1, x)),
    ),
    "psi": _unary(lambda x, y: special().polygamma(1, x), lambda x, y: special().polygamma(2, x)),
    "entr": _unary(lambda x, y: -1 - np.log(x), lambda x, y: -1 / x),
    "xlogy": _times_log(0.0, np.log),
    "xlog1py": _times_log(1.0, np.log1p),
    "rel_entr": _divergence(0.0),
    "kl_div": _divergence(1.0),
    "huber": Rule(
        (None, lambda width, r, y: np.clip(r, -width, width)),
        {(1, 1): lambda width, r, y: 1.0 * (abs(r) <= width)},
    ),
    "i0": _bessel("ivp", 0),
    "i1": _bessel("ivp", 1),
    "j0": _bessel("jvp", 0),
    "j1": _bessel("jvp", 1),
}
