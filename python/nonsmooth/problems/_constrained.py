"""The 15 linearly constrained minimax problems of Lukšan and Vlček.

The constraints keep the order, orientation and scaling of ACM Algorithm 811, since these steer an
active-set method.
"""

from functools import partial

import numpy as np
from numpy import inf
from numpy.typing import ArrayLike

from . import _models
from ._coefficients import coefficients
from ._jet import Term, cos, exp, log, sin, sinh, sqrt
from ._models import Penalized
from ._pieces import Pieces, minimax_problem
from ._problem import Array, Bounds, LinearConstraint, Problem, vector


def _linear(rows: ArrayLike, lb: ArrayLike = -inf, ub: ArrayLike = inf) -> list[LinearConstraint]:
    """The constraints lb <= rows @ x <= ub, where one number may stand for all limits of a side."""
    matrix = np.atleast_2d(vector(rows))
    zero = np.zeros(len(matrix))
    return [LinearConstraint(matrix, zero + vector(lb), zero + vector(ub))]


def _box(lb: ArrayLike, ub: ArrayLike = inf) -> Bounds:
    lower = vector(lb)
    return Bounds(lower, np.zeros(lower.size) + vector(ub))


def _mad1(x: Term) -> Term:
    x1, x2 = x
    return [x1**2 + x2**2 + x1 * x2 - 1, sin(x1), -cos(x2)]


def _mad4(x: Term) -> Term:
    x1, x2 = x
    return [-exp(x1 - x2), sinh(x1 - 1) - 1, -log(x2) - 1]


def _pentagon_pieces(x: Term) -> Term:
    following = x[[2, 3, 4, 5, 0, 1]]
    squares = (x - following) ** 2
    return -sqrt(squares[0::2] + squares[1::2])


def _pentagon_deviation(_: Array, hessians: Array) -> None:
    hessians[0, 2, 3] = hessians[0, 3, 2] = hessians[0, 1, 1]


def _pentagon(published: bool) -> Problem:
    angles = 2 * np.pi * np.arange(5) / 5
    sides = np.kron(np.eye(3), np.column_stack([np.sin(angles), np.cos(angles)]))
    return minimax_problem(
        "pentagon", "PENTAGON", _pentagon_pieces, (-1, 0, 0, -1, 1, 1), -1.8596186959,
        constraints=_linear(sides, ub=1), deviation=_pentagon_deviation if published else None,
    )  # fmt: skip


def _side_lobes(x: Term) -> Term:
    s = 2 * np.pi * np.sin(np.pi * (8.5 + 0.5 * np.arange(1, 164)) / 180)
    return (1 + 2 * sum(cos(s * position) for position in x)) / 15


def _mad6() -> Problem:
    each = np.eye(7)
    spacings = np.vstack([each[1:] - each[:-1], each[5] - each[3]])
    return minimax_problem(
        "mad6", "MAD6", _side_lobes, np.arange(1, 8) / 2, 0.10183088876, absolute=True,
        bounds=_box([0.4] + [-inf] * 5 + [3.5], [inf] * 6 + [3.5]),
        constraints=_linear(spacings, [0.4] * 6 + [1], [inf] * 6 + [1]),
    )  # fmt: skip


def _equil_deviation(x: Array, hessians: Array) -> None:
    """One term of entry (j, j) of piece i is divided by x[i] where x[j] is right."""
    a, w, b = coefficients("equil", "a w b")
    shares = a / x ** b[:, None]
    weights = (w @ x) * b * (1 - b) / (shares @ x) ** 2
    diagonal = np.arange(x.size)
    hessians[:, diagonal, diagonal] += (shares.T * weights) @ shares * (1 / x[:, None] - 1 / x)


def _equil(published: bool) -> Problem:
    return minimax_problem(
        "equil", "EQUIL", _models.equil, _models.EQUIL_START, 0,
        bounds=_box(np.full(8, 1e-8)), constraints=_linear(np.ones(8), 1, 1),
        deviation=_equil_deviation if published else None,
    )  # fmt: skip


def _wong_deviation(_: Array, hessians: Array) -> None:
    hessians[4, 0, 0] = 12


def _wong(number: int, published: bool) -> Problem:
    """Wong's second or third problem, with its linear conditions as constraints."""
    program, start, best, moved = {
        2: (_models.wong2, _models.WONG2_START, _models.WONG2_MINIMUM, (5, 6, 8)),
        3: (_models.wong3, _models.WONG3_START, _models.WONG3_MINIMUM, (5, 6, 8, 9)),
    }[number]
    conditions = Pieces(lambda x: [program(x)[1][k - 1] for k in moved])
    origin = np.zeros(len(start))
    return minimax_problem(
        f"lc-wong{number}", f"Wong {number}", Penalized(program, 10, moved), start, best,
        constraints=_linear(conditions.jacobian(origin), ub=-conditions.values(origin)),
        convex=True, deviation=_wong_deviation if published else None,
    )  # fmt: skip


def _mad8(x: Term) -> Term:
    piece = np.arange(38)
    own = x[(piece + 1) // 2]
    return x.sum() - 1 + own * ((2 - piece % 2) * own - 1)


def _attenuation(x: Term) -> Term:
    """Of a band-pass filter: at 61 frequencies of the pass band, and at one on either side."""
    band = 0.987423 + np.arange(61) * (1.012577 - 0.987423) / 60
    w = np.concatenate([[0.96732], band, [1.03268]])
    poles = sum(log((x[k + 4] ** 2 - w**2) ** 2 + w**2 * x[k] ** 2) for k in range(4))
    level = 0.5 * poles - 4 * np.log(w) - x[8]
    return [level[0] + 3.0164, level[1:62], -level[1:62], level[62] + 3.0164]


def _bp_filter() -> Problem:
    start = (0.0398, 0.0000968, 0.000103, 0.0389, 1.01, 0.968, 1.03, 0.988, -11.6)
    return minimax_problem(
        "bp-filter", "BP filter", _attenuation, start, 0.000276077237, absolute=True,
        bounds=_box([0] * 8 + [-inf]), constraints=_linear(1e4 * np.eye(4, 9) - np.eye(4, 9, 4), 0),
    )  # fmt: skip


def _alkylation(x: Term) -> tuple[Term, list[Term]]:
    x1, x2, x3, x4, x5, x6, x7, x8, x9, _ = x
    u = 1.12 * x1 + 0.13167 * x1 * x8 - 0.00667 * x1 * x8**2
    v = 57.425 + 1.098 * x8 - 0.038 * x8**2 + 0.325 * x6
    strength = 98000 * x3 / (x4 * x9 + 1000 * x3) - x6
    ratio = (x2 + x5) / x1 - x8
    return 5.04 * x1 + 0.035 * x2 + 10 * x3 + 3.36 * x5 - 0.063 * x4 * x7, [
        *(u - x4 / 0.99, 0.99 * x4 - u, v - x7 / 0.99, 0.99 * x7 - v),
        *(strength, -strength, ratio, -ratio),
    ]


def _hs114() -> Problem:
    x1, _, _, x4, x5, _, x7, _, x9, x10 = np.eye(10)
    rows = [
        0.9 * x9 + 0.222 * x10,
        x9 / 0.9 + 0.222 * x10,
        3 * x7 - 0.99 * x10,
        3 * x7 - x10 / 0.99,
        -x1 + 1.22 * x4 - x5,
    ]
    return minimax_problem(
        "hs114", "HS114", Penalized(_alkylation, 500),
        (1745, 12000, 110, 3048, 1974, 89.2, 92.8, 8, 3.6, 145), -1768.8069637,
        bounds=_box([1e-5] * 5 + [85, 90, 3, 1.2, 140],
                   [2000, 16000, 120, 5000, 2000, 93, 95, 12, 4, 160]),
        constraints=_linear(rows, [-inf, 35.82, 133, -inf, 0], [35.82, inf, inf, 133, 0]),
    )  # fmt: skip


def _dembo3_coefficients() -> dict[int, float]:
    return dict(enumerate(coefficients("dembo3", "a")[0].tolist(), 1))


def _dembo3_program(x: Term) -> tuple[Term, list[Term]]:
    x1, x2, x3, x4, x5, x6, x7 = x
    a = _dembo3_coefficients()
    return a[1] * x1 + a[2] * x1 * x6 + a[3] * x3 + a[4] * x2 + a[5] + a[6] * x3 * x5, [
        a[7] * x6**2 + a[8] * x3 / x1 + a[9] * x6 - 1,
        (a[10] + a[11] * x6 + a[12] * x6**2) * x1 / x3 - 1,
        a[13] * x6**2 + a[14] * x5 + a[15] * x4 + a[16] * x6 - 1,
        (a[17] + a[18] * x6 + a[19] * x4 + a[20] * x6**2) / x5 - 1,
        a[21] * x7 + (a[22] / x4 + a[23]) * x2 / x3 - 1,
        (a[24] + (a[25] + a[26] / x4) * x2 / x3) / x7 - 1,
        (a[27] + a[28] * x7) / x5 - 1,
        (a[33] * x1 + a[34]) / x3 - 1,
        (a[35] / x4 + a[36]) * x2 / x3 - 1,
        (a[37] + a[38] * x3 / x2) * x4 - 1,
        a[39] * x1 * x6 + a[40] * x1 + a[41] * x3 - 1,
        (a[42] * x3 + a[43]) / x1 + a[44] * x6 - 1,
    ]


def _dembo3() -> Problem:
    x1, _, x3, _, x5, _, x7 = np.eye(7)
    a = _dembo3_coefficients()
    return minimax_problem(
        "dembo3", "Dembo 3", Penalized(_dembo3_program, 1e5),
        (1745, 110, 3048, 89, 92, 8, 145), 1227.2260757,
        bounds=_box([1, 1, 1, 85, 90, 3, 145], [2000, 120, 5000, 93, 95, 12, 162]),
        constraints=_linear([a[29] * x5 + a[30] * x7, a[32] * x1 + a[31] * x3], ub=1),
    )  # fmt: skip


def _heat_exchanger(x: Term) -> tuple[Term, list[Term]]:
    x1, x2, x3, x4, x5, x6, x7, x8 = x
    return x1 + x2 + x3, [
        (833.33252 * x4 / x1 + 100 - 83333.333 / x1) / x6 - 1,
        (1250 * (x5 - x4) / x2 + x4) / x7 - 1,
        ((1250000 - 2500 * x5) / x3 + x5) / x8 - 1,
    ]


def _dembo5() -> Problem:
    x4, x5, x6, x7, x8 = np.eye(8)[3:]
    return minimax_problem(
        "dembo5", "Dembo 5", Penalized(_heat_exchanger, 1e5),
        (5000, 5000, 5000, 200, 350, 150, 225, 425), 7049.2480205,
        bounds=_box([100, 1000, 1000] + [10] * 5, [10000] * 3 + [1000] * 5),
        constraints=_linear([0.0025 * (x4 + x6), 0.0025 * (x5 + x7 - x4), 0.01 * (x8 - x5)], ub=1),
    )  # fmt: skip


def _membrane(x: Term) -> tuple[Term, list[Term]]:
    x1, x2, x3, x4, x5, x6, x7, x8, x9, x10, x11, x12, x13, x14, x15, x16 = x
    stages = x[:5] * (0.975 + (0.03475 - 0.00975 * x[:5]) / x[5:10]) - 1
    return 1.262626 * x[11:].sum() - 1.23106 * (x[:5] * x[11:]).sum(), [
        stages,
        (x6 + (x1 - x6) * x12 / x11) / x7 - 1,
        (x7 + 0.002 * (x7 - x1) * x12) / x8 + 0.002 * x13 * (x2 / x8 - 1) - 1,
        x8 + x9 + 0.002 * x13 * (x8 - x2) + 0.002 * x14 * (x3 - x9) - 1,
        (x9 + ((x4 - x8) * x15 + 500 * (x10 - x9)) / x14) / x3 - 1,
        x10 / x4 + (x5 / x4 - 1) * x16 / x15 + 500 * (1 - x10 / x4) / x15 - 1,
        0.9 / x4 + 0.002 * x16 * (1 - x5 / x4) - 1,
        x[[11, 3, 2, 1, 0, 8, 7]] / x[[10, 4, 3, 2, 1, 9, 8]] - 1,
    ]


def _dembo7() -> Problem:
    x11, x12 = np.eye(16)[10:12]
    start = (
        0.8,
        0.83,
        0.85,
        0.87,
        0.9,
        0.1,
        0.12,
        0.19,
        0.25,
        0.29,
        512,
        13.1,
        71.8,
        640,
        650,
        5.7,
    )
    return minimax_problem(
        "dembo7", "Dembo 7", Penalized(_membrane, 2000), start, 174.78699441,
        bounds=_box([0.1] * 4 + [0.9, 1e-4] + [0.1] * 4 + [1, 1e-6, 1, 500, 500, 1e-6],
                   [0.9] * 4 + [1, 0.1] + [0.9] * 4 + [1e4, 5e3, 5e3, 1e4, 1e4, 5e3]),
        constraints=_linear(0.002 * (x11 - x12), ub=1),
    )  # fmt: skip


def collection(published: bool) -> list[Problem]:
    """The problems in the order of ACM Algorithm 811."""
    free, above = minimax_problem, partial(minimax_problem, bounds=_box([-inf, 0.01]))
    return [
        free("mad1", "MAD1", _mad1, (1, 2), -0.3896595161, constraints=_linear([1, 1], 0.5)),
        free("mad2", "MAD2", _mad1, (-2, -1), -0.33035714286, constraints=_linear([3, 1], ub=-2.5)),
        above("mad4", "MAD4", _mad4, (-1, 0.01), -0.44891078611,
              constraints=_linear([0.05, -1], -0.5)),
        above("mad5", "MAD5", _mad4, (-1, 3), -0.42928061462, constraints=_linear([-0.9, 1], 1)),
        _pentagon(published),
        _mad6(),
        _equil(published),
        _wong(2, published),
        _wong(3, published),
        minimax_problem("mad8", "MAD8", _mad8, np.full(20, 100), 0.50694799572, absolute=True,
                        bounds=_box([0.5] * 10 + [-inf] * 10)),
        _bp_filter(),
        _hs114(),
        _dembo3(),
        _dembo5(),
        _dembo7(),
    ]  # fmt: skip
