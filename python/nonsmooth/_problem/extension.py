"""Finite differences that keep to the constraints with `keep_feasible`.

A difference may need a point beyond them. The function is then continued there in a straight line,
from two points inside: F(y) = 2 F(y + u) - F(y + 2 u). Across a linear equality it counts as
constant, so only its slopes along the equality are measured.
"""

from collections.abc import Iterable
from functools import cached_property

import numpy as np

from .._core.checks import Array
from .._core.warn import warn
from .._derivatives.differences import EPS
from .domain import Domain, Sides, joined, near_sides, shortest_move
from .functions import VectorFunction

_DEPTHS = (0.1, 1.0, 10.0)  # how far inside the first point aims, over how far outside y lies
_NEAR = 100  # times that distance: constraints that the two points might cross


class Extension:
    """It stands in for the `evaluate` of a function's differences."""

    def __init__(self, domain: Domain, function: VectorFunction, with_curved: bool) -> None:
        """A constraint's own function is kept only to the linear rows."""
        self._domain, self._function, self._with_curved = domain, function, with_curved
        self._evaluate = function.region.evaluate

    def __call__(self, points: Iterable[Array]) -> list[Array]:
        each = [self._stand_ins(self._on_equalities(y)) for y in points]
        answers = iter(self._evaluate(y for stand_ins in each for y in stand_ins))
        values = []
        for stand_ins in each:
            if len(stand_ins) == 2:
                with np.errstate(invalid="ignore"):
                    values.append(2 * next(answers) - next(answers))
            else:
                undefined = np.full(self._function.size or 1, np.nan)
                values.append(next(answers) if stand_ins else undefined)
        return values

    def allows(self, y: Array) -> bool:
        bounds = self._domain.bounds
        is_bounded = bounds is None or bool(((bounds[0] <= y) & (y <= bounds[1])).all())
        return is_bounded and self._domain.allows(y, self._with_curved)

    @cached_property
    def _equalities(self) -> tuple[Array, Array, Array] | None:
        """Their normals and values, and the matrix that takes a miss to the move that mends it."""
        normals, targets = [], []
        for _, rows, (lower, upper) in self._domain.rows:
            chosen = rows[np.flatnonzero(lower == upper)]
            normals.append(chosen.toarray() if hasattr(chosen, "toarray") else chosen)
            targets.append(lower[lower == upper])
        if not any(target.size for target in targets):
            return None
        matrix, bounds = np.vstack(normals), self._domain.bounds
        is_free = True if bounds is None else bounds[0] < bounds[1]
        return matrix, np.concatenate(targets), np.linalg.pinv(matrix * is_free)

    def _on_equalities(self, y: Array) -> Array:
        if self._equalities is None:
            return y
        normals, targets, inverse = self._equalities
        y, bounds = y + inverse @ (targets - normals @ y), self._domain.bounds
        return y if bounds is None else np.where(bounds[0] < bounds[1], y, bounds[0])

    def _stand_ins(self, y: Array) -> list[Array]:
        """y itself, or the two points inside, or none if they cannot be found."""
        if self.allows(y):
            return [y]
        crossed = self._sides(y, np.zeros(y.size))
        lengths = abs(crossed.normals).sum(axis=1)
        distance = (-crossed.rooms / np.maximum(lengths, 1e-300)).max(initial=0)
        if (bounds := self._domain.bounds) is not None:
            distance = max(distance, (bounds[0] - y).max(), (y - bounds[1]).max())
        if not 0 < distance < np.inf:
            return []
        sides = self._sides(y, np.full(y.size, _NEAR * distance))
        for depth in _DEPTHS:
            if (move := self._inward(y, sides, depth)) is None:
                return self._without_inside(y)
            pair = [y + move, y + 2 * move]
            if bounds is not None:
                pair = [np.clip(point, *bounds) for point in pair]
            if all(map(self.allows, pair)):
                return pair
        return []

    def _without_inside(self, y: Array) -> list[Array]:
        """Linear inequalities that leave no room between them cannot be kept."""
        domain = self._domain
        if self._inward(y, domain.linear_sides(y, abs(y) + abs(y).max()), _DEPTHS[0]) is not None:
            return []
        for name, rows, (lower, upper) in domain.rows:
            is_crossed = ((lower < upper) & ((rows @ y < lower) | (rows @ y > upper))).any()
            if is_crossed and name not in domain.given_up:
                domain.given_up.add(name)
                warn(
                    f"{name}: keep_feasible cannot keep finite differences within rows that leave"
                    " no room between them. Write those as an equality, or give the derivatives."
                )
        if self._with_curved and domain.forbids(y):
            return []
        return [y if domain.bounds is None else np.clip(y, *domain.bounds)]

    def _sides(self, y: Array, reach: Array) -> Sides:
        """A curved constraint has its room at y, and its normal from the run's point."""
        each = [self._domain.linear_sides(y, reach)]
        for _, function, limits in self._domain.curved if self._with_curved else ():
            if function.model.is_known:
                values = function.values(y)
                lower, upper = np.broadcast_arrays(*limits, values)[:2]
                each.append(near_sides(function.model.jacobian, values, (lower, upper), reach))
        return joined(each)

    def _inward(self, y: Array, sides: Sides, depth: float) -> Array | None:
        def halved(rooms: Array) -> Array:
            """What one move may use of a room, so that two stay within it."""
            return np.minimum(rooms * (1 + depth), rooms / (2 + depth))

        normals = sides.normals
        upper = halved(sides.rooms) - 4 * EPS * abs(normals) @ abs(y)
        lower = np.full(upper.size, -np.inf)
        if self._equalities is not None:
            level = np.zeros(self._equalities[1].size)
            normals = np.vstack([normals, self._equalities[0]])
            lower, upper = np.concatenate([lower, level]), np.concatenate([upper, level])
        bounds = self._domain.bounds
        room = bounds and (-halved(y - bounds[0]), halved(bounds[1] - y))
        return shortest_move(normals, lower, upper, room)
