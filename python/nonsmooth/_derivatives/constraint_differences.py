"""A constraint's Jacobian by short differences that keep clear of kinks.

Forward differences at a kink mix the slopes of several pieces, or see none. One more point, on the
other side of x, shows that. They are then taken again around a point nearby, which lies inside one
of the pieces that meet at x.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._core.checks import Array
from .differences import EPS, Differences, irregular
from .slopes import Slopes
from .stencil import Mask, along_variables

# How far from x the differences are taken, in steps, until no kink lies among their points.
_OFFSETS = (0, 30, -100, 300, -1000)
_NOISY_OFFSETS = (0, 2, -4)  # the steps are then long already
_DIGITS_KEPT = 2e4  # a step among kinks changes a value by this many of its errors
_CURVATURE = 1e-4  # of a change: curvature alone explains such a miss, away from a minimum
_BENT = 100  # errors of a value for each variable: curvature that spoils a slope
_EVEN = 1.3  # the factor within which it is the same along a short line
_LENGTHENING, _MOST_LENGTHENINGS = 1e3, 4
_LOST, _LEAP = 1e-11, 1e-5  # of a value: a change that is rounding, and one that is another piece


class Differenced(NamedTuple):
    jacobian: Array
    is_sound: bool  # no kink lay among its points
    errors: Array  # of the values
    shifts: Array  # by which the pieces that were differenced miss the values at x
    bends: Array  # over the steps, in errors, if those were far too long for the row; else 0


def terms_of(x: Array, values: Array, jacobian: Array) -> Array:
    """The size of the terms in each value."""
    return np.asarray(abs(values) + abs(jacobian) @ abs(x))


def variable_sizes(x: Array, reach: Array, values: Array, jacobian: Array | None) -> Array:
    """A small variable counts as large as it must be to matter in the values, by earlier slopes.

    Terms may cancel unseen, so where x tends to 0 the sizes keep some of its earlier `reach`.
    """
    largest = max(abs(x).max(), min(1e-3 * reach.max(), 1.0)) or 1.0
    if jacobian is None:
        return np.where(x != 0, abs(x), largest)
    with np.errstate(all="ignore"):
        moves = np.where(jacobian != 0, terms_of(x, values, jacobian)[:, None] / abs(jacobian), 0)
    mattering = np.nan_to_num(moves, nan=0).max(axis=0, initial=0) / x.size
    sizes = np.where(mattering > 0, np.maximum(mattering, 1e-3 * reach), largest)
    return np.asarray(np.maximum(abs(x), np.minimum(sizes, largest)))


def guarded(far: Callable[[], Array]) -> Array:
    """NaN if it raises: the run might never come to such far points, so they must not end it."""
    try:
        with np.errstate(all="ignore"):
            return far()
    except (ArithmeticError, ValueError):
        return np.array(np.nan)


def far_values(region: Differences, y: Array) -> Array:
    return guarded(lambda: region.evaluate([y])[0])


def forward(region: Differences, x: Array, values: Array, steps: Array) -> Array:
    return Slopes(region, x, values, along_variables(steps)).jacobian()


def recover_lost_rows(
    region: Differences, x: Array, values: Array, steps: Array, jacobian: Array
) -> None:
    """Take longer steps for the rows whose changes were lost in the rounding of their values."""
    lost = abs(jacobian) @ steps < _LOST * abs(values)
    for _ in range(_MOST_LENGTHENINGS):
        if not lost.any():
            break
        steps = _LENGTHENING * steps
        longer = forward(region, x, values, steps)
        changes = abs(longer) @ steps
        is_found = lost & (changes >= _LOST * abs(values)) & (changes <= _LEAP * abs(values))
        jacobian[is_found] = longer[is_found]
        lost &= changes < _LOST * abs(values)


def _bend_aside(region: Differences, x: Array, steps: Array) -> Array:
    """A second difference over the steps, away from x; 0 if it varies, as it does among kinks."""
    end = region.moved(x, _OFFSETS[1] * steps * irregular(x.size, 1))
    line = region.evaluate(end + k * (x - end) / _OFFSETS[1] for k in range(5))
    with np.errstate(invalid="ignore"):
        bends = abs(np.diff(line, 2, axis=0))
    return np.where(bends.max(axis=0) <= _EVEN * bends.min(axis=0), bends[0], 0.0)


def across_kinks(
    region: Differences, x: Array, values: Array, steps: Array, noise: Array, rows: Mask = True
) -> Differenced:
    """The gradients of pieces that are active at x or very nearly.

    If only some `rows` matter, the steps have been fitted to them, and `noise` is their rounding.
    """
    is_noisy = rows is True and noise.any()
    least_miss, best = np.inf, None
    bends = np.zeros(values.size)
    for attempt, offset in enumerate(_NOISY_OFFSETS if is_noisy else _OFFSETS):
        base = region.moved(x, offset * steps * irregular(x.size, attempt))
        level = region.evaluate([base])[0] if offset else values
        if not np.isfinite(level).all():
            continue
        jacobian = forward(region, base, level, steps)
        probe = region.moved(base, -steps * irregular(x.size))
        miss = abs(region.evaluate([probe])[0] - level - jacobian @ (probe - base)) * rows
        change, errors = abs(jacobian) @ steps, EPS * terms_of(x, level, jacobian) + noise
        allowed = _CURVATURE * change + 8 * np.sqrt(x.size) * errors
        worst = (miss / np.maximum(allowed, 1e-300)).max(initial=0)
        if not offset and (miss > _BENT * x.size * errors).any():
            bends = _bend_aside(region, x, steps) / np.maximum(errors, 1e-300) * rows
            bends[~(bends > _BENT * x.size) | (errors == 0)] = 0
        shifts = abs(values - level - jacobian @ (x - base))
        found = Differenced(jacobian, bool(worst <= 1), errors, shifts, bends)
        if found.is_sound:
            return found
        if worst < least_miss or best is None or np.isnan(best.jacobian).all():
            least_miss, best = np.nan_to_num(worst, nan=np.inf), found
        if not offset and np.isfinite(worst):
            # Among kinks, nearness to x counts for more than the last digits of the slopes.
            kinked = miss > allowed
            room = (errors * x.size)[kinked] / np.maximum(change, miss)[kinked]
            steps = steps * np.clip(_DIGITS_KEPT * room.max(), 1e-3, 1.0 if rows is True else 1e-2)
    assert best is not None  # the values at x are finite
    return best
