"""Formulas that appear in more than one collection.

A *program* returns an objective and a list of functions that must not be positive. The collections
pose it with constraints, or as an exact penalty.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from ._coefficients import coefficients
from ._jet import Term, cos, exp
from ._problem import Array

Program = Callable[[Term], tuple[Term, list[Term]]]

EL_ATTAR_START = (2, 2, 7, 0, -2, 1)
EL_ATTAR_TIMES = np.arange(51) / 10
EQUIL_START = (0.125,) * 8
SHELL_DUAL_START = (1e-4,) * 11 + (60,) + (1e-4,) * 3
WONG1_START = (1, 2, 0, 4, 0, 1, 1)
WONG2_START = (2, 3, 5, 5, 1, 2, 7, 3, 6, 10)
WONG3_START = (*WONG2_START, 2, 2, 6, 15, 1, 2, 1, 2, 1, 3)

CB2_MINIMUM = 1.952224493871
COLVILLE_MINIMUM = -32.34867896572
WONG1_MINIMUM = 680.6300573744
WONG2_MINIMUM = 24.30620906818
WONG3_MINIMUM = 133.7282761678


@dataclass(frozen=True)
class Penalized:
    """The pieces q and q + weight * c, whose maximum is the exact penalty function of a program.

    `omitted` numbers the conditions, from 1, that the problem states as constraints instead.
    """

    program: Program
    weight: float
    omitted: tuple[int, ...] = ()

    def __call__(self, x: Term) -> list[Term]:
        q, conditions = self.program(x)
        kept = (c for number, c in enumerate(conditions, 1) if number not in self.omitted)
        return [q, *(q + self.weight * c for c in kept)]


def cb2(x: Term) -> list[Term]:
    x1, x2 = x
    return [x1**2 + x2**4, (2 - x1) ** 2 + (2 - x2) ** 2, 2 * exp(x2 - x1)]


def rosen_suzuki(x: Term) -> tuple[Term, list[Term]]:
    x1, x2, x3, x4 = x
    s1, s2, s3, s4 = x1**2, x2**2, x3**2, x4**2
    return s1 + s2 + 2 * s3 + s4 - 5 * x1 - 5 * x2 - 21 * x3 + 7 * x4, [
        s1 + s2 + s3 + s4 + x1 - x2 + x3 - x4 - 8,
        s1 + 2 * s2 + s3 + 2 * s4 - x1 - x4 - 10,
        s1 + s2 + s3 + 2 * x1 - x2 - x4 - 5,
    ]


def colville(x: Term) -> tuple[Term, Term]:
    """The objective of Colville's first problem, and the vector of its linear conditions."""
    a, b, c, d, e = coefficients("colville1", "A b C d e")
    return e @ x + (x * (c @ x)).sum() + d @ x**3, b - a @ x


def shell_dual(x: Term) -> tuple[Term, Term, Term]:
    """The dual of `colville`: the cubic part of its objective, the rest, and its conditions."""
    a, b, c, d, e = coefficients("colville1", "A b C d e")
    y, z = x[:5], x[5:]
    cy = c @ y
    return 2 * (d @ y**3), (y * cy).sum() - b @ z, a.T @ z - 2 * cy - 3 * d * y**2 - e


@cache
def _el_attar_target() -> Term:
    t = EL_ATTAR_TIMES
    decay = 0.5 * np.exp(-t) - np.exp(-2 * t) + 0.5 * np.exp(-3 * t)
    return decay + 1.5 * np.exp(-1.5 * t) * np.sin(7 * t) + np.exp(-2.5 * t) * np.sin(5 * t)


def el_attar(x: Term) -> Term:
    """The residuals of a third-order model of an impulse response."""
    x1, x2, x3, x4, x5, x6 = x
    t = EL_ATTAR_TIMES
    return x1 * exp(x2 * -t) * cos(x3 * t + x4) + x5 * exp(x6 * -t) - _el_attar_target()


@cache
def _polynomial_basis(n: int) -> tuple[Array, Array]:
    """The powers 0 to n - 1 of 29 points of (0, 1], and their derivatives."""
    t, degree = np.arange(1, 30)[:, None] / 29, np.arange(n)
    return t**degree, degree * t ** (degree - 1)


def watson(x: Term, n: int) -> list[Term]:
    """The residuals of a polynomial with n coefficients in p' = p^2 + 1, p(0) = 0."""
    powers, slopes = _polynomial_basis(n)
    return [x[0], x[1] - x[0] ** 2 - 1, slopes @ x - (powers @ x) ** 2 - 1]


def equil(x: Term) -> Term:
    """The excess demands in Scarf's exchange economy at the prices x."""
    traders = zip(*coefficients("equil", "a w b"), strict=True)
    return sum(a * (w @ x) / (x**b * (a @ x ** (1 - b))) - w for a, w, b in traders)


def wong1(x: Term) -> tuple[Term, list[Term]]:
    x1, x2, x3, x4, x5, x6, x7 = x
    q = (x1 - 10) ** 2 + 5 * (x2 - 12) ** 2 + x3**4 + 3 * (x4 - 11) ** 2 + 10 * x5**6
    return q + 7 * x6**2 + x7**4 - 4 * x6 * x7 - 10 * x6 - 8 * x7, [
        2 * x1**2 + 3 * x2**4 + x3 + 4 * x4**2 + 5 * x5 - 127,
        7 * x1 + 3 * x2 + 10 * x3**2 + x4 - x5 - 282,
        23 * x1 + x2**2 + 6 * x6**2 - 8 * x7 - 196,
        4 * x1**2 + x2**2 - 3 * x1 * x2 + 2 * x3**2 + 5 * x6 - 11 * x7,
    ]


def _wong_base(x: Term) -> tuple[Term, list[Term]]:
    x1, x2, x3, x4, x5, x6, x7, x8, x9, x10 = x
    p = x1**2 + x2**2 + x1 * x2 - 14 * x1 - 16 * x2 + (x3 - 10) ** 2 + 4 * (x4 - 5) ** 2
    p = p + (x5 - 3) ** 2 + 2 * (x6 - 1) ** 2 + 5 * x7**2 + 7 * (x8 - 11) ** 2
    return p + 2 * (x9 - 10) ** 2 + (x10 - 7) ** 2, [
        3 * (x1 - 2) ** 2 + 4 * (x2 - 3) ** 2 + 2 * x3**2 - 7 * x4 - 120,
        5 * x1**2 + 8 * x2 + (x3 - 6) ** 2 - 2 * x4 - 40,
        0.5 * (x1 - 8) ** 2 + 2 * (x2 - 4) ** 2 + 3 * x5**2 - x6 - 30,
        x1**2 + 2 * (x2 - 2) ** 2 - 2 * x1 * x2 + 14 * x5 - 6 * x6,
        4 * x1 + 5 * x2 - 3 * x7 + 9 * x8 - 105,
        10 * x1 - 8 * x2 - 17 * x7 + 2 * x8,
        -3 * x1 + 6 * x2 + 12 * (x9 - 8) ** 2 - 7 * x10,
        -8 * x1 + 2 * x2 + 5 * x9 - 2 * x10 - 12,
    ]


def wong2(x: Term) -> tuple[Term, list[Term]]:
    p, conditions = _wong_base(x)
    return p + 45, conditions


def wong3(x: Term) -> tuple[Term, list[Term]]:
    p, conditions = _wong_base(x[:10])
    x1, x2 = x[:2]
    x11, x12, x13, x14, x15, x16, x17, x18, x19, x20 = x[10:]
    q = p + (x11 - 9) ** 2 + 10 * (x12 - 1) ** 2 + 5 * (x13 - 7) ** 2 + 4 * (x14 - 14) ** 2
    q = q + 27 * (x15 - 1) ** 2 + x16**4 + (x17 - 2) ** 2 + 13 * (x18 - 2) ** 2
    return q + (x19 - 3) ** 2 + x20**2 + 95, [
        *conditions,
        x1 + x2 + 4 * x11 - 21 * x12,
        x1**2 + 15 * x11 - 8 * x12 - 28,
        4 * x1 + 9 * x2 + 5 * x13**2 - 9 * x14 - 87,
        3 * x1 + 4 * x2 + 3 * (x13 - 6) ** 2 - 14 * x14 - 10,
        14 * x1**2 + 35 * x15 - 79 * x16 - 92,
        15 * x2**2 + 11 * x15 - 61 * x16 - 54,
        5 * x1**2 + 2 * x2 + 9 * x17**4 - x18 - 68,
        x1**2 - x2 + 19 * x19 - 20 * x20 + 19,
        7 * x1**2 + 5 * x2**2 + x19**2 - 30 * x20,
    ]
