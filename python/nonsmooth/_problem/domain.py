"""Where functions may be called: within the constraints that have `keep_feasible`."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .. import _driver
from .._core.checks import Array
from .._core.methods import LIMITED_MEMORY
from .._core.state import Sizes, State
from .._derivatives.differences import EPS
from .constraint_function import ConstraintFunction

Limits = tuple[Array, Array]

_ROUNDING_ROOM = 4  # units in the last place of each variable, between a point and a kept row


@dataclass
class Sides:
    """Inequalities normals @ move <= rooms on a move from some point."""

    normals: Array
    rooms: Array


def joined(each: list[Sides]) -> Sides:
    return Sides(np.vstack([s.normals for s in each]), np.concatenate([s.rooms for s in each]))


def near_sides(normals: Any, values: Array, limits: Limits, reach: Array) -> Sides:
    """Those of the two-sided rows that a move of at most `reach` in each variable could cross."""
    span = abs(normals) @ reach
    rooms = np.concatenate([limits[1] - values, values - limits[0]])
    near = np.flatnonzero(rooms <= np.tile(span, 2))
    rows = normals[near % values.size]
    rows = rows.toarray() if hasattr(rows, "toarray") else rows
    return Sides(np.where(near < values.size, 1.0, -1.0)[:, None] * rows, rooms[near])


def shortest_move(
    normals: Array, lower: Array, upper: Array, bounds: Limits | None
) -> Array | None:
    """The shortest move within these limits, if there is one. The driver finds it as a start."""
    n = normals.shape[1]
    state = State(Sizes(LIMITED_MEMORY.number, n, bounds is not None, lower.size))
    state["normals"], state["row_lower"], state["row_upper"] = normals, lower, upper
    if bounds is not None:
        state["lower"], state["upper"] = bounds
    return state["x"].copy() if _driver.step(state.memory) else None


@dataclass
class Domain:
    """Rows that are not to be kept have infinite limits here."""

    bounds: Limits | None
    rows: list[tuple[str, Any, Limits]] = field(default_factory=list)
    curved: list[tuple[str, ConstraintFunction, Limits]] = field(default_factory=list)
    given_up: set[str] = field(default_factory=set)  # the names that have had their warning

    def __bool__(self) -> bool:
        return bool(self.rows or self.curved)

    def forbids(self, x: Array) -> bool:
        """A nonlinear inequality that is to be kept does not hold, or is undefined."""
        for _, function, (lower, upper) in self.curved:
            values = function.values(x)
            is_kept = (lower > -np.inf) | (upper < np.inf)
            if (is_kept & ~((lower <= values) & (values <= upper))).any():
                return True
        return False

    def admits(self, x: Array, state: State) -> bool:
        """Whether f may be called at the run's point x, which this may move by rounding errors."""
        if self.rows:
            self._pull_inside(x)
        if self.forbids(x):
            return False
        for _, function, _ in self.curved:
            function.jacobian(x, state)  # f's differences come first, and need it
        return True

    def _pull_inside(self, x: Array) -> None:
        """Undo the rounding errors by which a point of the run may violate a linear inequality."""
        reach = _ROUNDING_ROOM * EPS * np.maximum(abs(x), EPS * abs(x).max())
        sides = self.linear_sides(x, 64 * x.size * reach)
        wanted = sides.rooms - abs(sides.normals) @ reach
        if (sides.rooms >= abs(sides.normals) @ reach / 2).all():
            return
        bounds = self.bounds and (self.bounds[0] - x, self.bounds[1] - x)
        move = shortest_move(sides.normals, np.full(wanted.size, -np.inf), wanted, bounds)
        if move is not None:
            x[:] = np.clip(x + move, *self.bounds) if self.bounds else x + move

    def allows(self, x: Array, with_curved: bool) -> bool:
        """All its inequalities hold, or only the linear ones."""
        is_inside = bool((self.linear_sides(x, np.zeros(x.size)).rooms >= 0).all())
        return is_inside and not (with_curved and self.forbids(x))

    def linear_sides(self, x: Array, reach: Array) -> Sides:
        each = [Sides(np.zeros((0, x.size)), np.zeros(0))]
        for _, normals, (lower, upper) in self.rows:
            is_equality = lower == upper
            limits = np.where(is_equality, -np.inf, lower), np.where(is_equality, np.inf, upper)
            each.append(near_sides(normals, normals @ x, limits, reach))
        return joined(each)
