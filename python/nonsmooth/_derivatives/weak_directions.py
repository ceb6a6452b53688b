"""Differences of smooth pieces along the directions in which they hardly change.

Differences along the variables give each column of the Jacobian to half the digits of the values.
If a combination of the columns is smaller than that, as with time stamps or plain powers, nothing
is left of it, and a run would succeed at the minimum of a wrong model. So such directions get
longer steps of their own, for as long as that makes their slopes more accurate.
"""

from dataclasses import dataclass

import numpy as np

from .._core.checks import Array
from .differences import EPS, Differences

_MOST_PASSES = 8
_MARGIN = 10.0  # by which a longer step aims beyond the clarity that is needed
_LEAST_GAIN = 2.0  # in accuracy, for which a step is worth lengthening


@dataclass
class WeakDirections:
    """All changes of the pieces are weighted, so that a difference's error has a length of 1."""

    region: Differences
    x: Array
    values: Array
    weights: Array
    clarity: float  # the least change that a step in any direction must make
    growth: float  # the most by which one pass lengthens a step
    far: Array  # a move of each variable, beyond which no change means no slope
    beyond: float  # so many times further, where noise may hide a slope, the search for one ends
    has_gained: bool = False

    def refine(self, jacobian: Array, steps: Array) -> Array:
        """Correct in place a Jacobian that was differenced with these steps.

        It returns independent moves, as rows, over which its errors are then 1.
        """
        used = np.flatnonzero(steps)
        moves, duals = np.diag(steps)[used], np.eye(steps.size)[used] / steps[used, None]
        is_spent = np.zeros(used.size, bool)
        for _ in range(_MOST_PASSES if used.size else 0):
            changes = self.weights[:, None] * (jacobian @ moves.T)
            gram = changes.T @ changes  # far cheaper than the decomposition
            if np.linalg.eigvalsh(gram)[-min(changes.shape)] > self.clarity**2 + 1e-14 * gram.max():
                break
            _, sizes, turn = np.linalg.svd(np.linalg.qr(changes, mode="r"))
            moves, duals, is_spent = turn @ moves, turn @ duals, turn**2 @ is_spent > 0.5
            weak = np.flatnonzero((sizes < self.clarity) & ~is_spent[: sizes.size])
            if not weak.size:
                break
            for k in weak:
                wanted = min(_MARGIN * self.clarity / max(sizes[k], 1), self.growth)
                gain, slopes, is_spent[k] = self._lengthen(moves[k], wanted, jacobian)
                if gain > 1:
                    jacobian += np.outer(slopes - jacobian @ moves[k], duals[k])
                    self.has_gained |= bool(slopes.any())
                    moves[k] *= gain
                    duals[k] /= gain
        return moves

    def _lengthen(self, move: Array, factor: float, jacobian: Array) -> tuple[float, Array, bool]:
        """The gain in accuracy, the change over the present move, and if no more is to be had."""
        with np.errstate(divide="ignore", invalid="ignore"):
            room = np.nanmin(np.subtract(self.region.upper, self.region.lower) / abs(move)) / 2
        factor = min(factor, room)
        best = 1.0, np.zeros(0)
        for is_retry in (False, True):
            if factor < _LEAST_GAIN:
                break
            change, error = self._central(factor * move, jacobian, factor)
            reach = float((factor * abs(move) / self.far).max())
            is_flat = reach >= 1 and self._length(change) <= _LEAST_GAIN * error < np.inf
            if factor / error > best[0]:
                # A run would follow the errors of a slope of 0 to where f has no digits left.
                best = factor / error, change * (0 if is_flat else 1 / factor)
            if error**2 <= factor and not is_retry:
                return *best, bool((is_flat and reach >= self.beyond) or factor == room)
            factor = factor**0.5 if error > factor else 0
        return *best, True

    def _central(self, move: Array, jacobian: Array, doubt: float) -> tuple[Array, float]:
        """The change over a move, and its error. Beside a bound, it is taken further inside.

        `doubt` is the error of the change that the Jacobian predicts.
        """
        region, x, level = self.region, self.x, self.values
        base = np.clip(x, region.lower + abs(move), region.upper - abs(move))
        if is_shifted := not np.array_equal(base, x):
            level = region.evaluate([base])[0]

        def pair(step: Array) -> tuple[Array, float]:
            ends = np.clip([base + step, base - step], region.lower, region.upper)
            ahead, behind = region.evaluate(ends)
            with np.errstate(invalid="ignore", over="ignore"):
                rounded_off = jacobian @ (step - (ends[0] - ends[1]) / 2)
                bend = self._length(ahead - level + (behind - level))
                return (ahead - behind) / 2 + rounded_off, bend

        change, bend = pair(move)
        if not bend < np.inf:
            return change, np.inf
        noise = 1 + EPS * (self._length(abs(jacobian) @ abs(move)) + bend)
        bend = max(bend - 2 * noise, 0)
        shift = 2 * bend * is_shifted
        # The terms of the Taylor series are taken to fall off by a constant ratio.
        third = bend**2 / max(self._length(change), bend, noise)
        # An odd function does not bend, and its terms may have outgrown their slopes at x.
        is_far = (abs(move) > self.far).any() and self._length(change) > noise
        is_expected = not is_far and self._length(change - jacobian @ move) <= doubt
        if is_expected and third <= max(noise, shift, self._length(change) / self.clarity):
            return change, noise + third + shift
        half = pair(move / 2)[0]
        third = self._length(change - 2 * half)
        if not third < np.inf:
            return change, np.inf
        return (8 * half - change) / 3, 2 * noise + third * (third / max(bend, third, 1)) + shift

    def _length(self, change: Array) -> float:
        with np.errstate(invalid="ignore", over="ignore"):
            return float(np.linalg.norm(self.weights * change))
