"""The moves along which a function is differenced.

Each is meant to change the function by the same amount. They follow the principal axes of its
recent gradients, so that a flat valley gets a long one and its slope is measured as well as any
other. Without such gradients, with many variables, or beside a bound, they follow the variables.

A basis is an array with a row for each move. One that follows the variables has a single column.
"""

from dataclasses import dataclass

import numpy as np

from .._core.checks import Array
from .._core.state import State
from .constants import LEAST_CHANGE, LONGEST, OFF_BY, SHORTEST
from .differences import EPS, Differences


def sizes_of(state: State, x: Array) -> Array:
    """A guess at each variable's unit, where no slope tells."""
    sizes = np.maximum(abs(x), np.minimum(state["reach"], 1e3 * abs(x).max()))
    return np.where(sizes > 0, sizes, sizes.max() or 1.0)


def units_of(sizes: Array, slopes: Array, unit: float) -> Array:
    """A variable is at least so large that it can answer for its share of the function's unit."""
    return np.maximum(sizes, unit / sizes.size / np.where(slopes > 0, slopes, np.inf))


@dataclass
class Aim:
    """What differences start from. Scalars and slopes refer to the values times `weights`."""

    weights: Array
    errors: Array  # of each value
    error: float  # of a typical one
    span: float  # the change over which the slopes must hold, or the function is straight
    unit: float  # the change over a move by the variables' sizes
    sizes: Array
    slopes: Array  # each variable's largest; 0 if none has been seen
    gradients: Array | None = None  # recent ones, as rows, over the root of their number
    given_steps: Array | None = None
    is_central: bool = False
    is_thorough: bool = False  # a variable that has never had an effect gets longer steps

    @property
    def change(self) -> float:
        """Over a step. It balances the values' errors against those from curvature or kinks."""
        power = 1 / 3 if self.is_central else 1 / 2
        return float(max(self.error**power * self.span ** (1 - power), LEAST_CHANGE * self.error))

    def unless_planned(self, planned: "Aim | None") -> "Aim":
        """Differences that are already under way will do, if their steps are not far off."""
        is_near = (
            planned
            and planned.is_central == self.is_central
            and 1 / 3 < planned.error / self.error < LEAST_CHANGE
        )
        return planned if planned and is_near and planned.change > self.change / OFF_BY else self


def dense(moves: Array) -> Array:
    return np.diag(moves[:, 0]) if moves.shape[1] == 1 else moves


def combined(moves: Array, factors: Array) -> Array:
    return factors * moves[:, 0] if moves.shape[1] == 1 else factors @ moves


def principal_axes(changes: Array) -> tuple[Array, Array]:
    """Orthonormal combinations of the moves, as rows, and the length of each one's change."""
    _, lengths, turn = np.linalg.svd(np.linalg.qr(changes.T, mode="r"))
    return turn, lengths


def choose(region: Differences, x: Array, aim: Aim, spread: float = 1) -> tuple[Array, Array]:
    """The moves, and each one's expected change over that aimed at. `spread` of them must fit."""
    steepness, change, seen = np.ones(x.size), aim.change, aim.slopes > 0
    if aim.given_steps is not None:
        shortest = SHORTEST * abs(x)
        return np.copysign(np.maximum(abs(aim.given_steps), shortest), aim.given_steps)[
            :, None
        ], steepness
    # A slope that happens to be small must not lead to a step over which the function bends.
    longest = min(3 * change / aim.span, LONGEST) * aim.sizes
    steps = np.divide(change, aim.slopes, out=change / aim.unit * aim.sizes, where=seen)
    steps = np.maximum(np.minimum(steps, longest), SHORTEST * abs(x))
    room = np.minimum(region.upper - x, x - region.lower)
    free = seen & (room > spread * steps)
    if aim.gradients is None or np.count_nonzero(free := free & aim.gradients.any(axis=0)) < 2:
        return steps[:, None], steepness
    longest = np.maximum(np.minimum(longest, room / spread), steps)[free]
    changes = (aim.gradients[:, free] * longest / change).T
    turn, gains = principal_axes(np.c_[changes, np.eye(longest.size)])
    axes = turn * longest / gains[:, None]
    # Rounding x + move must leave the moves independent.
    shares = np.linalg.norm(axes / np.maximum(abs(x[free]), longest), axis=1)
    moves = np.diag(steps)
    moves[np.ix_(free, free)] = axes * np.maximum(SHORTEST / np.maximum(shares, EPS**2), 1)[:, None]
    steepness[free] = np.sqrt(np.maximum(1 - gains**-2.0, 0))
    return moves, steepness
