"""Longer differences of smooth pieces along the directions in which they hardly change.

Differences along the variables give each column of the Jacobian to half the digits of the values.
If a combination of the columns is smaller than that, as with time stamps or plain powers, nothing
is left of it, and a run would succeed at the minimum of a wrong model. So the stencil is turned to
its principal axes, and the weak ones grow for as long as that makes their slopes more accurate.
"""

import numpy as np

from .._core.checks import Array
from .basis import dense, principal_axes
from .constants import LEAST_CHANGE, MOST_ROUNDS, OFF_BY, WEAKEST
from .differences import EPS, ROOT_EPS
from .stencil import Stencil


class WeakDirections:
    """Changes are weighted so that a difference's error has a length of 1."""

    def __init__(self, stencil: Stencil, clarity: float) -> None:
        """`clarity` is the least change that a move in any direction must make."""
        aim = stencil.aim
        self._stencil, self._clarity, self._far = stencil, clarity, np.maximum(aim.sizes, 1)
        self.weights = aim.weights / np.maximum(aim.weights * aim.errors, aim.error)
        self.weights /= max(int(np.count_nonzero(aim.weights)), 1) ** 0.5
        self.jacobian, self.has_gained = stencil.jacobian(), False

    def refine(self) -> None:
        stencil, clarity, aim = self._stencil, self._clarity, self._stencil.aim
        used = np.flatnonzero(stencil.moves)
        growth, is_spent = max((aim.unit / aim.error) ** 0.25, OFF_BY), np.zeros(used.size, bool)
        for _ in range(2 * MOST_ROUNDS if used.size else 0):
            changes = stencil.changes[used] * self.weights
            gram = changes @ changes.T  # far cheaper than the decomposition
            if np.linalg.eigvalsh(gram)[-min(changes.shape)] > clarity**2 + 1e-14 * gram.max():
                break
            turn, lengths = principal_axes(changes)
            stencil.turn(used, turn)
            is_spent = turn**2 @ is_spent > 0.5
            if not (weak := np.flatnonzero((lengths < clarity) & ~is_spent[: lengths.size])).size:
                break
            for k in weak:
                factor = min(LEAST_CHANGE * clarity / max(lengths[k], 1), growth)
                is_spent[k] = self._lengthen(used[k], factor)
            self.jacobian = stencil.jacobian()
        # What the turns leave of a slope of 0 is their rounding.
        reach = abs(dense(stencil.moves)).max(axis=0)
        self.jacobian[abs(self.jacobian) * np.outer(self.weights, reach) < ROOT_EPS] = 0

    def _lengthen(self, j: int, factor: float) -> bool:
        """Move j grows by the gain in accuracy. True if no more is to be had."""
        stencil, best, aim = self._stencil, 1.0, self._stencil.aim
        move, region = stencil.moves[j].copy(), stencil.region
        room = np.nanmin(np.subtract(region.upper, region.lower) / abs(move)) / 2
        factor = min(factor, room)
        for is_retry in (False, True):
            if factor < 2:
                break
            change, error = self._central(factor * move, factor)
            reach = float((factor * abs(move) / self._far).max())
            # A run would follow the errors of a slope of 0 to where f has no digits left.
            is_flat = reach >= 1 and self._length(change) <= 2 * error < np.inf
            if factor / error > best:
                best = factor / error
                stencil.moves[j], stencil.changes[j] = best * move, change * (not is_flat) / error
                self.has_gained |= bool(stencil.changes[j].any())
            if error**2 <= factor and not is_retry:
                return bool(factor == room or (is_flat and reach * WEAKEST >= aim.error / aim.unit))
            factor = factor**0.5 if error > factor else 0
        return True

    def _central(self, move: Array, doubt: float) -> tuple[Array, float]:
        """The change over a move, and its error. Beside a bound, it is taken further inside.

        `doubt` is the error of the change that the Jacobian predicts.
        """
        region, x, level = self._stencil.region, self._stencil.x, self._stencil.values
        base = np.clip(x, region.lower + abs(move), region.upper - abs(move))
        if is_shifted := not np.array_equal(base, x):
            level = region.evaluate([base])[0]

        def pair(step: Array) -> tuple[Array, float]:
            ends = np.clip([base + step, base - step], region.lower, region.upper)
            ahead, behind = region.evaluate(ends)
            rounded_off = self.jacobian @ (step - (ends[0] - ends[1]) / 2)
            return (ahead - behind) / 2 + rounded_off, self._length(
                ahead - level + (behind - level)
            )

        change, bend = pair(move)
        if not bend < np.inf:
            return change, np.inf
        length, noise = (
            self._length(change),
            1 + EPS * (self._length(abs(self.jacobian) @ abs(move)) + bend),
        )
        bend = max(bend - 2 * noise, 0)
        # The terms of the Taylor series are taken to fall off by a constant ratio.
        shift, third = 2 * bend * is_shifted, bend * (bend / max(length, bend, noise))
        # An odd function does not bend, and its terms may have outgrown their slopes at x.
        is_far = (abs(move) > self._far).any() and length > noise
        is_expected = not is_far and self._length(change - self.jacobian @ move) <= doubt
        if is_expected and third <= max(noise, shift, length / self._clarity):
            return change, noise + third + shift
        half = pair(move / 2)[0]
        if not (third := self._length(change - 2 * half)) < np.inf:
            return change, np.inf
        return (8 * half - change) / 3, 2 * noise + third * (third / max(bend, third, 1)) + shift

    def _length(self, change: Array) -> float:
        return float(np.linalg.norm(self.weights * change))
