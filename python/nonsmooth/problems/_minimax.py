"""The 25 unconstrained minimax problems of Lukšan and Vlček."""

from functools import partial

import numpy as np

from . import _models
from ._coefficients import coefficients
from ._jet import Jet, Term, cos, exp, sin, single_precision, sqrt, value_of
from ._models import Penalized
from ._pieces import minimax_problem
from ._problem import Problem

_rosen_suzuki = Penalized(_models.rosen_suzuki, 10)


def _wf(x: Term) -> Term:
    x1, x2 = x
    u, square = 10 * x1 / (x1 + 0.1), 2 * x2**2
    return [(x1 + u + square) / 2, (-x1 + u + square) / 2, (x1 - u + square) / 2]


def _spiral(x: Term) -> Term:
    x1, x2 = x
    square = x1**2 + x2**2
    r = sqrt(square)
    return [(x1 - r * cos(r)) ** 2 + 0.005 * square, (x2 - r * sin(r)) ** 2 + 0.005 * square]


def _evd52(x: Term) -> Term:
    x1, x2, x3 = x
    return [
        x1**2 + x2**2 + x3**2 - 1,
        x1**2 + x2**2 + (x3 - 2) ** 2,
        x1 + x2 + x3 - 1,
        x1 + x2 - x3 + 1,
        2 * (x1**3 + 3 * x2**2 + (5 * x3 - x1 + 1) ** 2),
        x1**2 - 9 * x3,
    ]


def _polak6(x: Term, published: bool) -> Term:
    x1, x2, x3, x4 = x
    u = x1 - (x4 + 1) ** 4
    quartic = u**4
    if published and isinstance(u, Jet):
        quartic = u.chain(quartic.value, 4 * u.value, 4.0)  # The slope lacks its cube.
    return _rosen_suzuki([u, x2 - quartic, x3, x4])


def _pbc3(x: Term) -> Term:
    x1, x2, x3 = x
    t = np.arange(21) / 2
    wave = 3 * np.sin(2 * t) + 11 * np.cos(2 * t)
    y = 3 / 20 * np.exp(-t) + 1 / 52 * np.exp(-5 * t) - 1 / 65 * np.exp(-2 * t) * wave
    return x3 / x2 * exp(x1 * -t) * sin(x2 * t) - y


def _bard(x: Term) -> Term:
    x1, x2, x3 = x
    (y,) = coefficients("mm-bard", "y")
    i = np.arange(1.0, 16.0)
    return y - x1 - i / ((16 - i) * x2 + np.minimum(i, 16 - i) * x3)


def _kowalik_osborne(x: Term) -> Term:
    x1, x2, x3, x4 = x
    y, u = coefficients("mm-kowalik-osborne", "y u")
    return y - x1 * u * (u + x2) / (u**2 + x3 * u + x4)


def _davidon2(x: Term) -> Term:
    x1, x2, x3, x4 = x
    t = 0.2 * np.arange(1, 21)
    return (x1 + x2 * t - np.exp(t)) ** 2 + (x3 + x4 * np.sin(t) - np.cos(t)) ** 2


def _oet5(x: Term) -> Term:
    x1, x2, x3, x4 = x
    t = 0.25 + 0.75 * np.arange(21) / 20
    return x4 - (x1 * t**2 + x2 * t + x3) ** 2 - np.sqrt(t)


def _oet6(x: Term) -> Term:
    x1, x2, x3, x4 = x
    t = -0.5 + np.arange(21) / 20
    return x1 * exp(x3 * t) + x2 * exp(x4 * t) - 1 / (1 + t)


def _gamma(x: Term) -> Term:
    x1, x2, x3, x4 = x
    t, y = coefficients("mm-gamma", "t y")
    return x1 * abs((t + x2 + 1 / (x3 * t + x4)) / ((t + 1) * y)) ** (t + 0.5) - 1


def _exp(x: Term) -> Term:
    x1, x2, x3, x4, x5 = x
    t = 0.1 * np.arange(21) - 1
    return (x1 + x2 * t) / (1 + x3 * t + x4 * t**2 + x5 * t**3) - np.exp(t)


def _pbc1(x: Term) -> Term:
    x1, x2, x3, x4, x5 = x
    t = -1 + 2 * np.arange(30) / 29
    y = np.sqrt((8 * t - 1) ** 2 + 1) * np.arctan(8 * t) / (8 * t)
    return (x1 + x2 * t + x3 * t**2) / (1 + x4 * t + x5 * t**2) - y


def _transformer(x: Term, published: bool) -> Term:
    """The reflection coefficients of three sections of line between impedances 1 and 10."""
    (frequencies,) = coefficients("mm-transformer", "w")
    voltage, current = 10.0, 1.0
    for section in (2, 1, 0):
        angle, impedance = np.pi / 2 * frequencies * x[2 * section], x[2 * section + 1]
        sine = sin(angle)
        entries = cos(angle), impedance * sine, sine / impedance
        direct, series, shunt = map(single_precision, entries) if published else entries
        voltage, current = (
            direct * voltage + 1j * series * current,
            1j * shunt * voltage + direct * current,
        )
    reflection: Term = 1 - 2 * current / (voltage + current)
    return sqrt(reflection.real**2 + reflection.imag**2)


def _filter(x: Term) -> Term:
    """The error in the amplitude response of a recursive filter of two sections."""
    (t,) = coefficients("mm-filter", "t")
    cosine, sine = np.cos(np.pi * t), np.sin(np.pi * t)
    gains = [
        (x[j] + (1 + x[j + 1]) * cosine) ** 2 + ((1 - x[j + 1]) * sine) ** 2 for j in (0, 2, 4, 6)
    ]
    response = x[8]
    for zeros, poles in (gains[:2], gains[2:]):
        response = response * sqrt(zeros / (poles + 1e-30 * (value_of(poles) == 0)))
    return response - np.abs(1 - 2 * t)


def _polak2(x: Term) -> Term:
    common = np.array([1e-8, 0, 1, 4, 1, 1, 1, 1, 1, 1]) @ x**2
    return [exp(common + (x[1] + 2) ** 2), exp(common + (x[1] - 2) ** 2)]


def _polak3(x: Term) -> Term:
    i = np.arange(1.0, 11.0)
    return sum((i + j - 1) * exp((xj - np.sin(i + 2 * j - 3)) ** 2) for j, xj in enumerate(x, 1))


def _osborne2(x: Term) -> Term:
    (y,) = coefficients("mm-osborne2", "y")
    t = 0.1 * np.arange(65)
    residuals = y - x[0] * exp(x[4] * -t)
    for peak in (1, 2, 3):
        residuals = residuals - x[peak] * exp(-x[peak + 4] * (t - x[peak + 7]) ** 2)
    return residuals


def collection(published: bool) -> list[Problem]:
    """The problems in the order of ACM Algorithm 811."""
    largest, uniform = minimax_problem, partial(minimax_problem, absolute=True)
    return [
        largest("mm-cb2", "CB2", _models.cb2, (2, 2), _models.CB2_MINIMUM, convex=True),
        largest("mm-wf", "WF", _wf, (3, 1), 0),
        largest("mm-spiral", "SPIRAL", _spiral, (1.41831, -4.79462), 0, xmax=1.0),
        largest("mm-evd52", "EVD52", _evd52, (1, 1, 1), 3.5997192998),
        largest("mm-rosen-suzuki", "Rosen-Suzuki", _rosen_suzuki, (0, 0, 0, 0), -44, convex=True),
        largest("mm-polak6", "Polak 6", partial(_polak6, published=published), (0, 0, 0, 0), -44),
        uniform("mm-pbc3", "PBC3", _pbc3, (1, 1, 1), 0.0042021426722),
        uniform("mm-bard", "Bard", _bard, (1, 1, 1), 0.050816326531),
        uniform("mm-kowalik-osborne", "Kowalik-Osborne", _kowalik_osborne,
                (0.25, 0.39, 0.415, 0.39), 0.008084368386),
        uniform("mm-davidon2", "Davidon 2", _davidon2, (25, 5, -5, -1), 115.70643952, convex=True),
        uniform("mm-oet5", "OET5", _oet5, (1, 1, 1, 1), 0.0026359734974),
        uniform("mm-oet6", "OET6", _oet6, (1, 1, -3, -1), 0.0020160753794, xmax=0.1),
        uniform("mm-gamma", "GAMMA", _gamma, (1, 1, 10, 1), 1.19871e-7),
        uniform("mm-exp", "EXP", _exp, (0.5, 0, 0, 0, 0), 0.00012237125115),
        uniform("mm-pbc1", "PBC1", _pbc1, (0, -1, 10, 1, 10), 0.022340496048),
        uniform("mm-evd61", "EVD61", _models.el_attar, _models.EL_ATTAR_START, 0.034904926536),
        largest("mm-transformer", "Transformer", partial(_transformer, published=published),
                (0.8, 1.5, 1.2, 3, 0.8, 6), 0.19729062692),
        uniform("mm-filter", "Filter", _filter,
                (0, 1, 0, -0.15, 0, -0.68, 0, -0.72, 0.37), 0.0061852847775),
        largest("mm-wong1", "Wong 1", Penalized(_models.wong1, 10),
                _models.WONG1_START, _models.WONG1_MINIMUM),
        largest("mm-wong2", "Wong 2", Penalized(_models.wong2, 10),
                _models.WONG2_START, _models.WONG2_MINIMUM, convex=True),
        largest("mm-wong3", "Wong 3", Penalized(_models.wong3, 10),
                _models.WONG3_START, _models.WONG3_MINIMUM, convex=True),
        largest("mm-polak2", "Polak 2", _polak2, (100,) + (0.1,) * 9, np.exp(4),
                xmax=10.0, convex=True),
        largest("mm-polak3", "Polak 3", _polak3, np.ones(11), 261.08258061, convex=True),
        uniform("mm-watson", "Watson", partial(_models.watson, n=20), np.zeros(20), 3.96e-11),
        uniform("mm-osborne2", "Osborne 2", _osborne2,
                (1.3, 0.65, 0.65, 0.7, 0.6, 3, 5, 7, 2, 4.5, 5.5), 0.048027400713, xmax=10.0),
    ]  # fmt: skip
