"""The true Hessian on the face of a subproblem's solution.

The subproblem has a convex Hessian in place of the true one. Where they differ, a Newton step on
the face gives back the fast convergence, and negative curvature there shows a saddle.
"""

import numpy as np
from scipy import sparse

from .._core.checks import Array
from .cones import NONNEGATIVE, SECOND_ORDER, face
from .curvature import factor, least_shift
from .graph import gram, scaled
from .subproblem import Step, Subproblem

_STIFFNESS = 1e6  # of the penalty that keeps a change on the face, over the Hessian's size
_FLAT = 1e-8  # a curvature that counts as 0, on the same scale
_FIRM = 100.0  # a multiplier over its slack, from which a limit surely binds


class Face:
    def __init__(self, subproblem: Subproblem, step: Step, is_firm: bool = False) -> None:
        """With `is_firm`, limits that hardly bind are left out, since a descent may leave them."""
        self._subproblem, self._step = subproblem, step
        found = face(subproblem.cones, step.s, step.y, _FIRM if is_firm else 1.0)
        self._is_tight = found.is_tight
        tangents = found.tangents @ subproblem.matrix
        self._hessian = subproblem.hessian + gram(tangents, scaled(tangents, found.bends))
        self._size = abs(subproblem.hessian).sum(1).max() or _FLAT
        self._normals = found.normals @ subproblem.matrix
        self._stiff = self._hessian + _STIFFNESS * self._size * gram(self._normals, self._normals)

    def improved(self, damping: float) -> Step:
        """The step, continued towards the minimum of the true model on the face."""
        subproblem, step = self._subproblem, self._step
        shift = damping * subproblem.on_x + _FLAT * self._size
        if not (solve := factor(self._stiff, shift)):
            return step
        slope = -(subproblem.missing @ step.z)
        change = solve(-slope)
        for _ in range(2):  # as in the method of multipliers
            change -= solve(_STIFFNESS * self._size * (self._normals.T @ (self._normals @ change)))
        share = self._share(-(subproblem.matrix @ change))
        bend = change @ (self._hessian + sparse.diags_array(shift)) @ change
        gain = -step.z @ slope / 2 - share * (slope @ change) - share**2 * bend / 2
        return subproblem.extended(step, share * change, gain)

    def _share(self, change: Array) -> float:
        """Of that change of the slacks, as much as no other limit bars."""
        cones, s = self._subproblem.cones, self._step.s
        kinds, lengths = cones.kinds.repeat(cones.lengths), cones.lengths
        falls = (kinds == NONNEGATIVE) & ~self._is_tight & (change < 0)
        heads = (lengths.cumsum() - lengths)[cones.kinds == SECOND_ORDER]
        falls[heads] = ~self._is_tight[heads] & (change[heads] < 0)
        falls &= s < -change
        return float((s[falls] / -change[falls]).min(initial=1.0))

    def weakest(self, seed: int) -> tuple[Array, float] | None:
        """A direction of length 1 whose curvature is 0 or less, if there is one, and that."""
        flat, on_x = _FLAT * self._size, self._subproblem.on_x
        if factor(self._stiff, np.where(on_x, -flat, flat)):
            return None
        solve = factor(self._stiff, flat) or least_shift(self._stiff, flat, 2 * self._size)[1]
        direction = np.random.default_rng(seed).normal(size=on_x.size)
        for _ in range(20 if solve else 0):
            direction = solve(direction * on_x)  # type: ignore[misc]
            direction /= np.linalg.norm(direction[on_x])
        return direction, float(direction @ self._hessian @ direction)
