"""Eight problems with nonlinear inequality constraints, each from a strictly feasible start."""

from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from . import _models
from ._jet import Term
from ._pieces import Pieces, nonsmooth_problem
from ._problem import Checked, NonlinearConstraint, Problem, vector


def _disc(x: Term) -> tuple[Term, list[Term]]:
    x1, x2 = x
    return -x1, [x1**2 + x2**2 - 1]


def _colville(x: Term) -> tuple[Term, list[Term]]:
    q, conditions = _models.colville(x)
    return q, [conditions, -x]


def _shell_dual(x: Term) -> tuple[Term, list[Term]]:
    cubic, rest, conditions = _models.shell_dual(x)
    return cubic + rest, [conditions, -x]


def _equil(x: Term) -> tuple[Term, list[Term]]:
    # The demands are homogeneous of degree 0, so the prices need no normalization.
    return _models.equil(x), [1e-8 - x]


def _part(program: _models.Program, index: int, x: Term) -> Term:
    return program(x)[index]


def _problem(
    slug: str,
    name: str,
    program: _models.Program,
    x0: ArrayLike,
    best: float,
    multipliers: ArrayLike,
    *,
    convex: bool = False,
) -> Problem:
    n, weights = np.size(x0), vector(multipliers)
    conditions = Pieces(partial(_part, program, 1))
    constraint = NonlinearConstraint(
        fun=Checked(conditions.values, n),
        jac=Checked(conditions.jacobian, n),
        lb=np.full(weights.size, -np.inf),
        ub=np.zeros(weights.size),
    )
    objective = partial(_part, program, 0)
    return nonsmooth_problem(
        slug,
        name,
        objective,
        x0,
        best,
        constraints=[constraint],
        multipliers=weights,
        convex=convex,
    )


def collection(published: bool) -> list[Problem]:
    """The problems; no published run used them, so they have no variants."""
    colville = _models.COLVILLE_MINIMUM
    return [
        _problem("nl-disc", "Disc", _disc, (0, 0), -1, [0.5], convex=True),
        _problem("nl-rosen-suzuki", "Rosen-Suzuki", _models.rosen_suzuki, (0, 0, 0, 0), -44,
                 (1, 0, 2), convex=True),
        _problem("nl-colville1", "Colville 1", _colville, (0.1, 0.1, 0.1, 0.1, 1), colville,
                 np.zeros(15)),
        _problem("nl-wong1", "Wong 1", _models.wong1, _models.WONG1_START, _models.WONG1_MINIMUM,
                 np.zeros(4)),
        _problem("nl-wong2", "Wong 2", _models.wong2, _models.WONG2_START, _models.WONG2_MINIMUM,
                 np.zeros(8), convex=True),
        _problem("nl-wong3", "Wong 3", _models.wong3, _models.WONG3_START, _models.WONG3_MINIMUM,
                 np.zeros(17), convex=True),
        _problem("nl-shell-dual", "Shell Dual", _shell_dual, _models.SHELL_DUAL_START, -colville,
                 np.zeros(20)),
        _problem("nl-equil", "EQUIL", _equil, _models.EQUIL_START, 0, np.zeros(8)),
    ]  # fmt: skip
