"""The one noise estimator: each value's error, from a few values along a short line.

The idea is Moré and Wild's (SIAM J. Sci. Comput. 33, 2011). Over so short a line the function is a
parabola, so its third differences are noise. A kink or a jump spoils only two of the second
differences, so their median bounds the noise too. Equal values show that there are few digits.
"""

import numpy as np

from .._core.checks import Array
from .constants import LINE, MOST_ROUNDS, OFF_BY, STALE
from .differences import EPS, Differences, Mask, irregular, signs

_FEW, _MANY = 3, 7  # points that show a function to be exact, and that measure its noise
_PLACES = np.cumsum(irregular(2 * _MANY))  # the others stand in for undefined points
_BOUND_OVER_MEAN = 2.5
_SHORTER = 1e-2  # the next line


def _scatter(places: Array, line: Array, order: int) -> Array:
    """The mean of the divided differences, each scaled to a single value, and without outliers."""
    rows = np.eye(places.size)
    for k in range(1, order + 1):
        rows = np.diff(rows, axis=0) / (places[k:] - places[:-k])[:, None]
    sizes = abs(np.einsum("ij,jk", rows / np.linalg.norm(rows, axis=1)[:, None], line))
    return np.asarray(np.minimum(sizes, 3 * np.median(sizes, axis=0)).mean(axis=0))


def _along(region: Differences, x: Array, values: Array, move: Array, rounding: Array) -> Array:
    """It is 0 for mere rounding, and NaN for a value that has not changed."""
    step = (region.moved(x, _PLACES[-1] * move) - x) / _PLACES[-1]
    places, changes, used = [0.0], [np.zeros(values.size)], 0
    for wanted in (_FEW, _MANY):
        while (more := _PLACES[used : used + wanted + 1 - len(places)]).size:
            used += more.size
            points = (np.clip(x + t * step, region.lower, region.upper) for t in more)
            for t, there in zip(more, region.evaluate(points), strict=True):
                if np.isfinite(there).all():
                    places, changes = [*places, t], [*changes, there - values]
        if len(places) <= _FEW:
            return np.full(values.size, np.inf)
        line = np.array(changes)
        second, third = (_scatter(np.array(places), line, order) for order in (2, 3))
        noise = _BOUND_OVER_MEAN * np.minimum((second + third) / 2, 3 * np.minimum(second, third))
        # Rounding x alone changes a value by its terms times the precision.
        sized, spans = (x != 0) & (step != 0), np.ptp(line, axis=0)
        terms = spans * (
            np.median(abs(x[sized] / step[sized])) / places[-1] + 8 if sized.any() else 8
        )
        least = np.maximum(rounding, 8 * EPS * (abs(values) + terms))
        if (noise <= least).all() and wanted == _FEW:
            break
    gaps = np.diff(np.sort(line, axis=0), axis=0)
    last_digit = np.where(gaps > 0, gaps, np.inf).min(axis=0)
    noise = np.where((gaps == 0).any(axis=0), np.maximum(noise, last_digit / 2), noise)
    return np.where(spans > 0, np.where(noise > least, noise, 0.0), np.nan)


def line_for(sizes: Array, slopes: Array, change: float) -> Array:
    """A move that changes the function by so much, as far as its slopes are known."""
    usual = LINE * sizes
    return np.minimum(np.divide(change, slopes, out=usual.copy(), where=slopes > 0), 10 * usual)


def estimate(
    region: Differences,
    x: Array,
    values: Array,
    move: Array,
    rounding: Array | float = 0.0,
    expected: float = 0.0,
    shortest: Array | float = 0.0,
) -> Array:
    """A bound on each value's error, or 0 if it is within `rounding`, which three calls show.

    The first line has steps of about `move`, and none has any below `shortest`.
    """
    way, floor = signs(x.size, 7) * irregular(x.size), np.broadcast_to(rounding, values.shape)
    counts: Mask = floor < np.inf

    def along(factor: float) -> Array:
        steps = np.copysign(np.maximum(abs(factor) * move, shortest), factor)
        return _along(region, x, values, steps * way, floor)

    noise = along(1)
    for power in range(1, 2 * MOST_ROUNDS):
        # Curvature and kinks shrink with the line, and noise does not.
        if not (is_noisy := noise > 3 * expected).any():
            break
        closer = along((-_SHORTER) ** power)
        has_shrunk = (closer < noise * _SHORTER**0.5) | np.isinf(noise)
        if np.mean(has_shrunk[is_noisy]) < 0.9:
            noise = np.where((closer > 0) & (closer < np.inf), (noise + closer) / 2, noise)
            break
        noise = np.where(is_noisy, np.nan_to_num(closer, posinf=np.inf), noise)
    for power in range(1, 2 * MOST_ROUNDS):
        is_open = np.isnan(noise) & counts
        if np.mean(is_open[counts]) <= (0.25 if (noise > 0).any() else 0.9):
            break
        noise = np.where(is_open, along(OFF_BY**power), noise)
    noise[np.isinf(noise)] = 0
    usual = np.median(noise[noise >= 0]) if (noise >= 0).any() else 0.0
    return np.asarray(np.nan_to_num(noise, nan=usual) * counts)


def is_stale(then: float, now: float, is_noisy: bool, is_ending: bool = False) -> bool:
    """Noise follows the size of the values, and may have been hidden in their rounding."""
    factor = STALE[(0 if is_ending else 1) if is_noisy else 2]
    return not then / factor <= now <= then * factor


def unexplained(move: Array, change: Array, before: Array, after: Array) -> tuple[Array, Array]:
    """Over a short move, a value changes by the mean of what the Jacobians at the two ends say.

    It returns the miss, and the most that curvature or a kink can explain.
    """
    first, last = before @ move, after @ move
    return abs(change - (first + last) / 2), abs(last - first)
