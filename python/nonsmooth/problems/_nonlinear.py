"""Eight problems with nonlinear inequality constraints, each from a strictly feasible start."""

from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from . import _models
from ._jet import Term
from ._pieces import Pieces, nonsmooth_problem
from ._problem import Checked, NonlinearConstraint, Problem, vector

# From Newton's method on the Karush-Kuhn-Tucker equations of the active constraints.
_MULTIPLIERS: dict[str, tuple[float, ...]] = {
    "nl-disc": (0.5,),
    "nl-rosen-suzuki": (1, 0, 2),
    "nl-colville1": (0, 0, 5.174040728, 0, 3.061108688, 11.83954566, 0, 0, 0.1038961908, 0,
                     0, 0, 0, 0, 0),
    "nl-wong1": (1.139719959, 0, 0, 0.3686145172),
    "nl-wong2": (0.0205455551, 0.3120285089, 0, 0.2870493193, 1.716533153, 0.4745201542, 0,
                 1.375926664),
    "nl-wong3": (0.062787214, 0.04797151458, 0, 0.2873332308, 1.703809552, 0.4813765239, 0,
                 1.370178335, 0, 0.8965563137, 0.1518488886, 0, 0, 0.01848536125, 0.009394248752,
                 0.2055670602, 0.0005015820781),
    "nl-shell-dual": (0.3, 0.3334676065, 0.4, 0.4283101048, 0.2239648736, 0, 0, 0, 0, 0,
                      36.29524532, 3.494234953, 0, 1.395859494, 0, 0, 38.31425742, 56.7524797, 0,
                      0.6857425849),
    "nl-equil": (0, 0, 0, 0, 0, 0, 0, 0),
}  # fmt: skip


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
    *,
    convex: bool = False,
) -> Problem:
    n, weights = np.size(x0), vector(_MULTIPLIERS[slug])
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
        _problem("nl-disc", "Disc", _disc, (0, 0), -1, convex=True),
        _problem("nl-rosen-suzuki", "Rosen-Suzuki", _models.rosen_suzuki, (0, 0, 0, 0), -44,
                 convex=True),
        _problem("nl-colville1", "Colville 1", _colville, (0.1, 0.1, 0.1, 0.1, 1), colville),
        _problem("nl-wong1", "Wong 1", _models.wong1, _models.WONG1_START, _models.WONG1_MINIMUM),
        _problem("nl-wong2", "Wong 2", _models.wong2, _models.WONG2_START, _models.WONG2_MINIMUM,
                 convex=True),
        _problem("nl-wong3", "Wong 3", _models.wong3, _models.WONG3_START, _models.WONG3_MINIMUM,
                 convex=True),
        _problem("nl-shell-dual", "Shell Dual", _shell_dual, _models.SHELL_DUAL_START, -colville),
        _problem("nl-equil", "EQUIL", _equil, _models.EQUIL_START, 0),
    ]  # fmt: skip
