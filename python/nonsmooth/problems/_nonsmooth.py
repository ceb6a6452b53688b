"""The small problems among the 25 nonsmooth ones of Lukšan and Vlček, and the list of all 25."""

from functools import cache, partial

import numpy as np

from . import _models, _structured
from ._coefficients import coefficients
from ._jet import Term, exp, first_max, positive_part, sqrt, value_of
from ._pieces import nonsmooth_problem
from ._problem import Array, Problem

_STEINER_END = (5.5, -1.0)


def _rosenbrock(x: Term) -> Term:
    x1, x2 = x
    return 100 * (x2 - x1**2) ** 2 + (1 - x1) ** 2


def _crescent(x: Term) -> Term:
    x1, x2 = x
    return x2 + abs(x1**2 + (x2 - 1) ** 2 - 1)


def _cb3(x: Term) -> Term:
    x1, x2 = x
    return [x1**4 + x2**2, (2 - x1) ** 2 + (2 - x2) ** 2, 2 * exp(x2 - x1)]


def _dem(x: Term) -> Term:
    x1, x2 = x
    return [5 * x1 + x2, -5 * x1 + x2, x1**2 + x2**2 + 4 * x2]


def _ql(x: Term) -> Term:
    x1, x2 = x
    square = x1**2 + x2**2
    return [square, square + 10 * (-4 * x1 - x2 + 4), square + 10 * (-x1 - 2 * x2 + 6)]


def _lq(x: Term) -> Term:
    x1, x2 = x
    linear = -x1 - x2
    return [linear, linear + (x1**2 + x2**2 - 1)]


def _mifflin1(x: Term) -> Term:
    x1, x2 = x
    return -x1 + 20 * first_max(x1**2 + x2**2 - 1, 0)


def _mifflin2(x: Term) -> Term:
    x1, x2 = x
    excess = x1**2 + x2**2 - 1
    return -x1 + 2 * excess + 1.75 * abs(excess)


def _wolfe(x: Term) -> Term:
    x1, x2 = x
    if value_of(x1) > abs(value_of(x2)):
        return 5 * sqrt(9 * x1**2 + 16 * x2**2)
    wedge = 9 * x1 + 16 * abs(x2)
    return wedge if value_of(x1) > 0 else wedge - x1**9


def _wolfe_deviation(x: Array, hessians: Array) -> None:
    if x[0] < 0:
        hessians[0, 0, 0] = -72 * x[0] ** 8


def _rosen_suzuki(x: Term) -> Term:
    q, conditions = _models.rosen_suzuki(x)
    return q + 10 * first_max(0, *conditions)


def _shor(x: Term) -> Term:
    centres, weights = coefficients("shor", "a b")
    return weights * sum((xj - column) ** 2 for xj, column in zip(x, centres.T, strict=True))


def _colville1(x: Term) -> Term:
    q, conditions = _models.colville(x)
    return q + 50 * first_max(0, conditions[value_of(conditions).argmax()])


def _hs78(x: Term) -> Term:
    x1, x2, x3, x4, x5 = x
    c1 = (x**2).sum() - 10
    c2 = x2 * x3 - 5 * x4 * x5
    c3 = x1**3 + x2**3 + 1
    return x1 * x2 * x3 * x4 * x5 + 10 * (abs(c1) + abs(c2) + abs(c3))


def _el_attar(x: Term) -> Term:
    return abs(_models.el_attar(x)).sum()


def _el_attar_deviation(_: Array, hessians: Array) -> None:
    hessians[0, 4, 4] = hessians[0, 4, 5]


def _gill(x: Term) -> Term:
    first, second, residuals = _models.watson(x, 10)
    return [
        ((x - 1) ** 2).sum() + 0.001 * ((x**2).sum() - 0.25) ** 2,
        (residuals**2).sum() + first**2 + second**2,
        (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[1:]) ** 2).sum(),
    ]


@cache
def _steiner_edges() -> tuple[Array, Array, Array]:
    """The 13 edges as `incidence @ points - fixed`, and their weights."""
    anchors, tie_weights, link_weights = coefficients("steiner2", "a w v")
    each = np.eye(6)
    incidence = np.vstack([each[0], each[5], each, each[:-1] - each[1:]])
    fixed = np.vstack([(0, 0), _STEINER_END, anchors, np.zeros((5, 2))])
    return incidence, fixed, np.concatenate([(1, 1), tie_weights, link_weights])


def _steiner2(x: Term) -> Term:
    incidence, fixed, weights = _steiner_edges()
    across, up = incidence @ x[:6] - fixed[:, 0], incidence @ x[6:] - fixed[:, 1]
    return (weights * sqrt(across**2 + up**2)).sum()


def _steiner_start() -> Array:
    anchors = np.vstack([*coefficients("steiner2", "a"), _STEINER_END])
    points = [np.zeros(2)]
    for j in range(6):
        points.append((points[-1] + anchors[j] + anchors[j + 1]) / 3)
    return np.array(points[1:]).T.ravel()


def _shell_dual(x: Term) -> Term:
    cubic, rest, conditions = _models.shell_dual(x)
    return abs(cubic) + rest + 100 * positive_part(conditions).sum() + 100 * positive_part(-x).sum()


def collection(published: bool) -> list[Problem]:
    """The problems in the order of ACM Algorithm 811."""
    convex, nonconvex = partial(nonsmooth_problem, convex=True), nonsmooth_problem
    wolfe_deviation = _wolfe_deviation if published else None
    el_attar_deviation = _el_attar_deviation if published else None
    colville = _models.COLVILLE_MINIMUM
    return [
        nonconvex("rosenbrock", "Rosenbrock", _rosenbrock, (-1.2, 1), 0),
        nonconvex("crescent", "Crescent", _crescent, (-1.5, 2), 0),
        convex("cb2", "CB2", _models.cb2, (1, -0.1), _models.CB2_MINIMUM),
        convex("cb3", "CB3", _cb3, (2, 2), 2),
        convex("dem", "DEM", _dem, (1, 1), -3),
        convex("ql", "QL", _ql, (-1, 5), 7.2),
        convex("lq", "LQ", _lq, (-0.5, -0.5), -np.sqrt(2)),
        convex("mifflin1", "Mifflin 1", _mifflin1, (0.8, 0.6), -1),
        convex("mifflin2", "Mifflin 2", _mifflin2, (-1, -1), -1),
        convex("wolfe", "Wolfe", _wolfe, (3, 2), -8, deviation=wolfe_deviation),
        convex("rosen-suzuki", "Rosen-Suzuki", _rosen_suzuki, (0, 0, 0, 0), -44),
        convex("shor", "Shor", _shor, (0, 0, 0, 0, 1), 22.60016209577),
        nonconvex("colville1", "Colville 1", _colville1, (0, 0, 0, 0, 1), colville),
        nonconvex("hs78", "HS78", _hs78, (-2, 1.5, 2, -1, -1), -2.919700408964, xmax=1.0),
        nonconvex("el-attar", "El-Attar", _el_attar, _models.EL_ATTAR_START, 0.559813065361,
                  xmax=2.0, deviation=el_attar_deviation),
        _structured.maxquad(),
        nonconvex("gill", "Gill", _gill, np.full(10, -0.1), 9.785772080818, xmax=10.0),
        convex("steiner2", "Steiner 2", _steiner2, _steiner_start(), 16.70383755368),
        _structured.maxq(),
        _structured.maxl(),
        _structured.tr48(),
        _structured.goffin(),
        _structured.mxhilb(50),
        _structured.l1hilb(50),
        nonconvex("shell-dual", "Shell Dual", _shell_dual, _models.SHELL_DUAL_START, -colville),
    ]  # fmt: skip
