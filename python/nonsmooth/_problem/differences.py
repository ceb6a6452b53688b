"""Derivatives by finite differences that stay within the bounds and keep clear of kinks.

Forward differences at a kink mix the slopes of several pieces, or see none. One more point, on the
other side of x, shows that. The differences are then taken again around a point nearby, which lies
inside one of the pieces that meet at x.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from .._core.checks import Array
from .._core.state import State

EPS = float(np.finfo(np.float64).eps)
ROOT_EPS = EPS**0.5

# How far from x the differences are taken, in steps, until no kink lies among their points.
_OFFSETS = (0, 30, -100, 300, -1000)
_DIGITS_KEPT = 2e4  # a step among kinks changes f by this many rounding errors
_GOLDEN = (5**0.5 - 1) / 2
# A change in a value, relative to it, that a first step must reach and should not pass.
_LEAST_CHANGE, _MOST_CHANGE = 1e-11, 1e-5

Evaluate = Callable[[Iterable[Array]], list[Array]]


class OutOfBudget(Exception):
    """The differences need more evaluations than are left."""


def _plain_steps(state: State, x: Array) -> tuple[Array, Array]:
    size = np.maximum(abs(x), state["reach"])
    return size, ROOT_EPS * np.where(size > 0, size, 1.0)


def objective_steps(state: State, x: Array) -> Array:
    """Steps that change f by the geometric mean of its unit and its rounding error."""
    size, plain = _plain_steps(state, x)
    slopes, best = state["largest_slopes"], abs(float(state["best_f"]))
    unit, best = float(state["f_scale"]), best if best < np.inf else 0.0
    change = np.sqrt(EPS * unit * max(unit, best + slopes @ abs(x)))
    if not change < np.inf:
        return plain
    steps = np.divide(change, slopes, out=plain, where=slopes > 0)
    # A slope that happens to be small, or a unit of f that is still unknown, must not mislead.
    least = 1e3 * EPS * best / np.where(slopes > 0, slopes, np.inf)
    steps = np.minimum(steps, np.where(size > 0, 1e-4 * size, np.inf))
    return np.asarray(np.maximum(steps, np.maximum(least, 1e3 * EPS * abs(x))))


def constraint_steps(state: State, x: Array) -> Array:
    """Steps in proportion to the variables, also for one that is all but zero."""
    size, _ = _plain_steps(state, x)
    # A run that has come from far away is no longer on that scale.
    size = np.minimum(size, np.maximum(abs(x).max(), 1e-3 * size))
    floor = np.minimum(objective_steps(state, x), ROOT_EPS * (size.max() or 1.0))
    return np.asarray(np.maximum(ROOT_EPS * size, floor))


def irregular(n: int, seed: int = 0) -> Array:
    """Numbers between 1/2 and 3/2, no two of them in a simple ratio."""
    return 0.5 + (_GOLDEN * np.arange(1 + seed, n + 1 + seed) ** 2) % 1


@dataclass
class Differences:
    """The Jacobian of a vector function, of which `evaluate` gives the values at many points."""

    evaluate: Evaluate
    lower: Array | float
    upper: Array | float

    def moved(self, x: Array, move: Array) -> Array:
        """x + move, turned back in the variables that have more room on the other side."""
        ahead = np.where(move > 0, self.upper - x, x - self.lower)
        behind = np.where(move > 0, x - self.lower, self.upper - x)
        turned = np.where(ahead < np.minimum(abs(move), behind), -move, move)
        return np.clip(x + turned, self.lower, self.upper)

    def _changes(self, x: Array, values: Array, ends: Array, columns: Array) -> Array:
        def shifted(i: int) -> Array:
            y = x.copy()
            y[i] = ends[i]
            return y

        changes = np.zeros((values.size, x.size))
        if (chosen := np.flatnonzero(columns & (ends != x))).size:
            answers = np.transpose(self.evaluate(map(shifted, chosen.tolist())))
            with np.errstate(invalid="ignore"):
                changes[:, chosen] = answers - values[:, None]
        return changes

    def _calibrate(self, x: Array, values: Array, steps: Array, changes: Array) -> None:
        """Look for steps whose changes are neither lost in rounding nor large."""
        size = abs(values).max()
        seen = abs(changes).max(axis=0) / size
        # Only a variable that is zero gives no hint of its unit.
        longer, shorter = seen < _LEAST_CHANGE, (seen > _MOST_CHANGE) & (x == 0)
        if not longer.all():
            longer &= x == 0
        tried, wrong = steps.copy(), longer | shorter
        for _ in range(5):
            tried[wrong] *= np.where(longer, 1e3, 1e-3)[wrong]
            found = self._changes(x, values, self.moved(x, tried), wrong)
            seen = abs(found).max(axis=0) / size
            # A leap from no change to a large one is another piece, not a slope.
            fits = wrong & (seen >= _LEAST_CHANGE) & (seen <= _MOST_CHANGE)
            steps[fits], changes[:, fits] = tried[fits], found[:, fits]
            wrong &= np.where(longer, seen < _LEAST_CHANGE, seen > _MOST_CHANGE)

    def forward(self, x: Array, values: Array, steps: Array, calibrate: bool = False) -> Array:
        """With `calibrate`, nothing is known about the units, and `steps` is corrected in place."""
        ends = self.moved(x, steps)
        changes = self._changes(x, values, ends, np.ones(x.size, bool))
        if calibrate and values.any():
            self._calibrate(x, values, steps, changes)
            ends = self.moved(x, steps)
        if (undefined := ~np.isfinite(changes).all(axis=0)).any():
            ends = np.where(undefined, np.clip(2 * x - ends, self.lower, self.upper), ends)
            undefined &= ends != x
            changes[:, undefined] = self._changes(x, values, ends, undefined)[:, undefined]
        return changes / np.where(ends != x, ends - x, 1.0)

    def across_kinks(self, x: Array, values: Array, steps: Array, calibrate: bool = False) -> Array:
        """The gradients of pieces that are active at x, or very nearly."""
        least_miss, best = np.inf, np.full((values.size, x.size), np.nan)
        for attempt, offset in enumerate(_OFFSETS):
            base = self.moved(x, offset * steps * irregular(x.size, attempt))
            level = self.evaluate([base])[0] if offset else values
            if not np.isfinite(level).all():
                continue
            jacobian = self.forward(base, level, steps, calibrate and not offset)
            probe = self.moved(base, -steps * irregular(x.size))
            miss = abs(self.evaluate([probe])[0] - level - jacobian @ (probe - base))
            change, noise = abs(jacobian) @ steps, EPS * (abs(level) + abs(jacobian) @ abs(x))
            # Curvature alone explains a miss of this share of the changes, away from a minimum.
            allowed = 1e-4 * change + 8 * np.sqrt(x.size) * noise
            worst = (miss / np.maximum(allowed, 1e-300)).max(initial=0)
            if worst <= 1:
                return jacobian
            if worst < least_miss or np.isnan(best).all():
                least_miss, best = np.nan_to_num(worst, nan=np.inf), jacobian
            if not offset and np.isfinite(worst):
                # Among kinks, nearness to x counts for more than the last digits of the slopes.
                kinked = miss > allowed
                room = (noise * x.size)[kinked] / np.maximum(change, miss)[kinked]
                steps = steps * np.clip(_DIGITS_KEPT * room.max(), 1e-3, 1.0)
        return best
