"""The 53 piecewise-smooth problems of Moré and Wild (SIAM J. Optim. 20, 2009): min sum |r(x)|.

Most of the residuals are Moré, Garbow and Hillstrom's (ACM TOMS 7, 1981). They accept a complex x,
so that a complex step gives their Jacobians exactly.
"""

import json
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from families import Array

Residuals = Callable[[Array], Array]
_SEEN = json.loads(Path(__file__).with_suffix(".json").read_text(encoding="utf-8"))


@dataclass(frozen=True)
class Fit:
    residuals: Residuals
    x0: Array

    def value(self, x: Array) -> float:
        return float(np.abs(self.residuals(x)).sum())

    def jacobian(self, x: Array) -> Array:
        step = 1e-30
        moved = x + step * 1j * np.identity(x.size)
        return np.column_stack([self.residuals(z).imag / step for z in moved])


def _linear_full_rank(x: Array) -> Array:
    rows = 45
    return np.pad(x, (0, rows - x.size)) - (2 / rows) * np.sum(x) - 1


def _linear_rank_1(x: Array) -> Array:
    return np.arange(1, 36) * np.dot(np.arange(1, x.size + 1), x) - 1


def _linear_rank_1_with_zeros(x: Array) -> Array:
    factors = np.arange(35)
    factors[-1] = 0
    return factors * np.dot(np.arange(2, x.size), x[1:-1]) - 1


def _rosenbrock(x: Array) -> Array:
    return np.stack([10 * (x[1] - x[0] * x[0]), 1 - x[0]])


def _helical_valley(x: Array) -> Array:
    angle = np.pi / 2 if x[0] == 0 else np.arctan(x[1] / x[0])
    if x[0].real < 0:
        angle = angle + np.pi
    radius = np.sqrt(x[0] ** 2 + x[1] ** 2)
    return np.stack([10 * x[2] - 50 * angle / np.pi, 10 * radius - 10, x[2]])


def _powell_singular(x: Array) -> Array:
    linear = x[0] + 10 * x[1], np.sqrt(5) * (x[2] - x[3])
    return np.stack([*linear, (x[1] - 2 * x[2]) ** 2, np.sqrt(10) * (x[0] - x[3]) ** 2])


def _freudenstein_roth(x: Array) -> Array:
    return x[0] + np.stack([np.polyval(c, x[1]) for c in ([-1, 5, -2, -13], [1, 1, -14, -29])])


def _bard(x: Array) -> Array:
    i = np.arange(1, 16)
    return _SEEN["bard"] - (x[0] + i / ((16 - i) * x[1] + np.minimum(i, 16 - i) * x[2]))


def _kowalik_osborne(x: Array) -> Array:
    v = np.array(_SEEN["kowalik_rates"])
    return _SEEN["kowalik"] - x[0] * (v**2 + v * x[1]) / (v**2 + v * x[2] + x[3])


def _meyer(x: Array) -> Array:
    return x[0] * np.exp(x[1] / (np.arange(50, 130, 5) + x[2])) - _SEEN["meyer"]


def _watson(x: Array) -> Array:
    t, polynomial = np.arange(1, 30) / 29, x[::-1]
    equation = np.polyval(np.polyder(polynomial), t) - np.polyval(polynomial, t) ** 2 - 1
    return np.r_[equation, x[0], x[1] - x[0] * x[0] - 1]


def _box(x: Array) -> Array:
    decays = np.exp(np.outer(np.linspace(-0.1, -1, 10), [x[0], x[1], 1, 10]))
    return decays @ np.array([1, -1, -x[2], x[2]])


def _jennrich_sampson(x: Array) -> Array:
    i = np.arange(1, 11)
    return 2 * (i + 1) - np.exp(i * x[0]) - np.exp(i * x[1])


def _brown_dennis(x: Array) -> Array:
    t = np.linspace(0.2, 4, 20)
    first, second = x[0] + x[1] * t - np.exp(t), x[2] + x[3] * np.sin(t) - np.cos(t)
    return first * first + second * second


def _chebyquad(x: Array) -> Array:
    u = 2 * x - 1
    lower, current, errors = np.ones_like(u), u, []
    for degree in range(1, x.size + 1):
        integral = 0 if degree % 2 else 1 / (1 - degree**2)
        errors.append(np.mean(current) - integral)
        lower, current = current, 2 * u * current - lower
    return np.array(errors)


def _brown_almost_linear(x: Array) -> Array:
    r = x + (np.sum(x) - (x.size + 1))
    r[-1] = np.prod(x) - 1
    return r


def _osborne_1(x: Array) -> Array:
    t = np.arange(0, 330, 10)
    return _SEEN["osborne_1"] - (x[0] + x[1] * np.exp(-x[3] * t) + x[2] * np.exp(-x[4] * t))


def _osborne_2(x: Array) -> Array:
    t = np.linspace(0, 6.4, 65)
    bumps = sum(x[k] * np.exp(-x[k + 4] * (t - x[k + 7]) ** 2) for k in (1, 2, 3))
    return _SEEN["osborne_2"] - (x[0] * np.exp(-x[4] * t) + bumps)


def _bdqrtic(x: Array) -> Array:
    quartic = np.convolve(x[:-1] ** 2, [4, 3, 2, 1], "valid") + 5 * x[-1] ** 2
    return np.r_[3 - 4 * x[: x.size - 4], quartic]


def _cube(x: Array) -> Array:
    r = 10 * (x - np.roll(x, 1) ** 3)
    r[0] = x[0] - 1
    return r


def _mancino(x: Array) -> Array:
    r = 1400 * x + (np.arange(1, x.size + 1) - 50.0) ** 3
    for j in range(1, x.size + 1):
        root = np.sqrt(x * x + np.arange(1, x.size + 1) / j)
        phase = np.log(root)
        r = r + root * (np.sin(phase) ** 5 + np.cos(phase) ** 5)
    return r


def _heart_dipole(x: Array) -> Array:
    a, b, t, v = x[0:2], x[2:4], x[4:6], x[6:8]
    powers = [
        (1, 0),
        (t, v),
        (t * t - v * v, 2 * t * v),
        (t**3 - 3 * t * v * v, 3 * t * t * v - v**3),
    ]
    sums = [np.sum(part) for re, im in powers for part in (a * re - b * im, a * im + b * re)]
    return np.add(sums, [0.69, 0.044, 1.57, 1.31, 2.65, -2, 12.6, -9.48])


# The paper evaluates these at max(x, 0).
_CLIPPED = _bard, _kowalik_osborne, _jennrich_sampson, _brown_almost_linear, _osborne_1, _osborne_2


def least_known(name: str) -> float:
    """The least sum that any solver is known to have reached from that problem's start."""
    return float(_SEEN["least"][name])


def fits() -> dict[str, Fit]:
    """By name and size. Those marked "far" start at ten times the usual point."""
    found = {}

    def add(residuals: Residuals, start: object, *, also_far: bool = False) -> None:
        x0 = np.array(start, float)
        name = f"{residuals.__name__[1:]}-{x0.size}"
        fun = residuals
        if residuals in _CLIPPED:
            fun = lambda x: residuals(np.where(x.real < 0, 0, x))  # noqa: E731
        found[name] = Fit(fun, x0)
        if also_far:
            found[name + " far"] = Fit(fun, 10 * x0)

    add(_linear_full_rank, [1] * 9, also_far=True)
    add(_linear_rank_1, [1] * 7, also_far=True)
    add(_linear_rank_1_with_zeros, [1] * 7, also_far=True)
    add(_rosenbrock, [-1.2, 1], also_far=True)
    add(_helical_valley, [-1, 0, 0], also_far=True)
    add(_powell_singular, [3, -1, 0, 1], also_far=True)
    add(_freudenstein_roth, [0.5, -2], also_far=True)
    add(_bard, [1, 1, 1], also_far=True)
    add(_kowalik_osborne, [0.25, 0.39, 0.415, 0.39])
    add(_meyer, [0.02, 4000, 250])
    for n in 6, 9, 12:
        add(_watson, [0.5] * n, also_far=True)
    add(_box, [0, 10, 20])
    add(_jennrich_sampson, [0.3, 0.4])
    add(_brown_dennis, [25, 5, -5, -1], also_far=True)
    for n in range(6, 12):
        add(_chebyquad, np.linspace(0, 1, n + 2)[1:-1])
    add(_brown_almost_linear, [0.5] * 10)
    add(_osborne_1, [0.5, 1.5, 1, 0.01, 0.02])
    add(_osborne_2, [1.3, 0.65, 0.65, 0.7, 0.6, 3, 5, 7, 2, 4.5, 5.5], also_far=True)
    for n in 8, 10, 11, 12:
        add(_bdqrtic, [1] * n)
    for n in 5, 6, 8:
        add(_cube, [0.5] * n)
    for n in 5, 8, 10, 12:
        add(_mancino, -8.710996e-4 * _mancino(np.zeros(n)), also_far=n in (5, 12))
    add(_heart_dipole, [-0.3, -0.39, 0.3, -0.344, -1.2, 2.69, 1.59, -1.5], also_far=True)
    return found
