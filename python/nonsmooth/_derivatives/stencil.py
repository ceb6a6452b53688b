"""The changes of a function over the moves of a basis, and the Jacobian that they give."""

from collections.abc import Iterator

import numpy as np

from .._core.checks import Array
from .basis import Aim, dense
from .constants import GROWTH, MOST_ROUNDS, OFF_BY, SHORTEST
from .differences import EPS, Differences, Mask


def end_of(region: Differences, x: Array, moves: Array, j: int) -> Array:
    return region.moved(x, moves[j] if moves.shape[1] > 1 else np.eye(1, x.size, j)[0] * moves[j])


class Stencil:
    """Forward differences from x. `moves` are as the bounds and rounding have left them."""

    def __init__(
        self,
        region: Differences,
        x: Array,
        values: Array,
        aim: Aim,
        moves: Array,
        mends: bool = True,
    ) -> None:
        self.region, self.x, self.values, self.aim = region, x, values, aim
        self.moves, self.changes = moves.copy(), np.zeros((x.size, values.size))
        self._units = abs(moves).max(axis=0)  # of the variables, if the moves mix them
        self._measure(np.ones(x.size, bool))
        # A step that meets an undefined point, or a jump, is taken to the other side. It is also
        # shortened a little, in case that the function fails at scattered points.
        self._mend(~(self.sizes <= aim.unit + OFF_BY * aim.change) & mends, -1.0)
        for _ in range(MOST_ROUNDS * mends):
            self._mend(~np.isfinite(self.sizes), -0.8)

    def _measure(self, which: Mask) -> None:
        def ends() -> Iterator[Array]:
            for j in np.flatnonzero(which & self.moves.any(axis=1)).tolist():
                end = end_of(self.region, self.x, self.moves, j)
                self.moves[j] = end - self.x if self.moves.shape[1] > 1 else end[j] - self.x[j]
                if self.moves[j].any():
                    moved.append(j)
                    yield end

        moved: list[int] = []
        self.changes[which] = 0
        if answers := self.region.evaluate(ends()):
            self.changes[moved] = np.array(answers) - self.values

    def stretch(self, which: Mask, factors: Array | float) -> None:
        if which.any():
            self.moves *= np.where(which, factors, 1.0)[:, None]
            self._measure(which)

    def _mend(self, which: Mask, factor: float) -> None:
        if which.any():
            moves, changes, sizes = self.moves.copy(), self.changes.copy(), self.sizes
            self.stretch(which, factor)
            self._undo(np.isfinite(sizes) & ~(self.sizes <= sizes), moves, changes)

    def _undo(self, which: Mask, moves: Array, changes: Array) -> None:
        self.moves[which], self.changes[which] = moves[which], changes[which]

    def size_of(self, changes: Array) -> Array:
        return np.asarray(abs(changes * self.aim.weights).max(axis=-1))

    @property
    def sizes(self) -> Array:
        return self.size_of(self.changes)

    @property
    def can_shrink(self) -> Mask:
        """Which moves are still well above the rounding of x."""
        x = self.x if self.moves.shape[1] > 1 else self.x[:, None]
        return (abs(self.moves) > OFF_BY * SHORTEST * abs(x)).any(axis=1)

    def shorten(self, which: Mask) -> None:
        """Of these moves, those that change the function far more than they should."""
        change = self.aim.change
        for k in range(MOST_ROUNDS):
            if not (which := which & (self.sizes > OFF_BY * change) & self.can_shrink).any():
                break
            # The function may grow far faster than in proportion.
            self.stretch(which, np.maximum(3 * change / self.sizes, 1e-6 ** (2**k)))

    def lengthen(self, which: Mask) -> None:
        """Of these moves, those that show too little.

        What they then show may be curvature, another piece, or the rounding of far larger terms.
        So it counts only if a somewhat shorter move has the same slope.
        """
        change, error = self.aim.change, self.aim.error
        least, before = max(change / OFF_BY, 4 * error), (self.moves.copy(), self.changes.copy())
        is_short = is_open = which & (self.sizes <= least)
        # A variable like 1e-40 may only mean "not 0", and gets as far as one of ordinary size.
        rounds = MOST_ROUNDS + np.maximum(-np.log(self.aim.sizes) // np.log(GROWTH), 0)
        while (is_growing := is_open & (rounds > 0)).any():
            factors = np.minimum(change / np.maximum(self.sizes, error / OFF_BY), GROWTH)
            self.stretch(is_growing, factors)
            is_open, rounds = is_open & (self.sizes <= least), rounds - 1
        is_found, expected = is_short & ~is_open & (self.sizes < np.inf), 0.7 * self.changes
        self.stretch(is_found, 0.7)
        is_found &= self.size_of(self.changes - expected) <= self.sizes / 10 + 2 * error
        self._undo(is_short & ~is_found, *before)

    def centre(self, which: Mask = True) -> Array:
        """Make these differences central where there is room. It returns the second differences."""
        back = Stencil(
            self.region,
            self.x,
            self.values,
            self.aim,
            -self.moves * np.reshape(which, (-1, 1)),
            False,
        )
        is_opposite = (abs(self.moves + back.moves) <= abs(self.moves) / 2).all(axis=1)
        is_opposite |= (self.moves * np.sign(back.moves) <= 0).all(axis=1)
        is_opposite &= back.moves.any(axis=1) & np.isfinite(back.sizes)
        bends = np.where(is_opposite, self.size_of(self.changes + back.changes), 0.0)
        self._undo(is_opposite, (self.moves - back.moves) / 2, (self.changes - back.changes) / 2)
        return bends

    def turn(self, which: Mask, turn: Array) -> None:
        """Replace these moves by combinations of them."""
        if self.moves.shape[1] == 1:
            self.moves, self._units = dense(self.moves), abs(self.moves[:, 0])
        self.moves[which], self.changes[which] = (
            turn @ self.moves[which],
            turn @ self.changes[which],
        )

    def solve(self, right: Array, transposed: bool = False) -> Array:
        """For the slopes that give these changes, or the multiples of the moves that add to one."""
        if self.moves.shape[1] == 1 or not np.isfinite(right).all():
            lengths = self.moves if self.moves.shape[1] == 1 else np.ones((self.x.size, 1))
            return np.asarray(right / np.where(lengths != 0, lengths, np.inf))
        units = np.where(self._units > 0, self._units, 1.0)
        lengths = np.maximum(abs(self.moves / units).max(axis=1, keepdims=True), 1e-300)
        scaled = self.moves / units / lengths
        if transposed:
            return np.asarray(
                np.linalg.lstsq(scaled.T, right / units[:, None], rcond=None)[0] / lengths
            )
        return np.asarray(np.linalg.lstsq(scaled, right / lengths, rcond=None)[0] / units[:, None])

    def jacobian(self) -> Array:
        slopes = self.solve(self.changes)
        if self.moves.shape[1] > 1:  # the solve leaves its rounding where a slope is 0
            effects = abs(slopes) * abs(self.moves).max(axis=0)[:, None]
            slopes[effects < 1e4 * EPS * abs(self.changes).max(axis=0)] = 0
        return slopes.T
