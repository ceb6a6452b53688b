"""The error of each smooth piece, from its values along a short line.

Over so short a line a piece is a cubic, and what a fit leaves of it is noise (Moré and Wild, SIAM
J. Sci. Comput. 33, 2011). Without kinks to avoid, the line can be far longer than a scalar
objective's, and so shows a variable that is rounded as well as a value that is.
"""

from functools import cache

import numpy as np

from .._core.checks import Array
from .differences import EPS, Differences, irregular
from .stencil import Mask

_FEW, _MANY = 3, 7  # points that show the pieces to be exact, and that measure their noise
_PLACES = np.r_[0, np.cumsum(irregular(_MANY))]
_BOUND_OVER_SPREAD = 2.0
_LONGER, _SHORTER = 30.0, 1e-2  # the next line
_MOST_LINES = 6  # in either direction


@cache
def _misfit(first: int, last: int, degree: int) -> Array:
    """Orthonormal combinations of the values at these places, which vanish for such polynomials."""
    powers = np.vander(_PLACES[first : last + 1] / _PLACES[last], degree + 1)
    return np.asarray(np.linalg.qr(powers, mode="complete")[0][:, degree + 1 :].T)


def _along(region: Differences, x: Array, values: Array, move: Array, rounding: Array) -> Array:
    """Each piece's error. It is 0 for mere rounding, and NaN if the piece has not changed."""
    step = (region.moved(x, _PLACES[-1] * move) - x) / _PLACES[-1]

    def changes(places: Array) -> Array:
        points = (np.clip(x + t * step, region.lower, region.upper) for t in places)
        return np.array(region.evaluate(points))

    with np.errstate(invalid="ignore", over="ignore"):
        line = changes(_PLACES[1 : _FEW + 1]) - values
        rounding = rounding + 32 * EPS * abs(line[-1])
        errors = abs(_misfit(0, _FEW, _FEW - 1)[0, 1:] @ line)
        if (errors > rounding).any():
            line = np.r_[line, changes(_PLACES[_FEW + 1 :]) - values]
            # x itself is left out: it was chosen for its low value, or may lie on a jump.
            misses = _misfit(1, _MANY, 3) @ line
            errors = _BOUND_OVER_SPREAD * np.hypot.reduce(misses, axis=0) / len(misses) ** 0.5
    errors = np.where(np.isfinite(errors) & (errors > rounding), errors, 0.0)
    return np.where(np.ptp(np.nan_to_num(line), axis=0) > 0, errors, np.nan)


def sample_errors(
    region: Differences, x: Array, values: Array, move: Array, rounding: Array, counts: Mask
) -> Array:
    """A bound on each piece's error, or 0 if it is within `rounding`, which three calls show.

    `move` should change the pieces by some millionths. Only those in the mask `counts` are sampled.
    """
    rounding = np.where(counts, rounding, np.inf)
    errors = _along(region, x, values, move, rounding)
    for power in range(1, _MOST_LINES):
        # Curvature and kinks shrink with the line, and noise does not.
        if not (is_noisy := errors > 0).any():
            break
        closer = _along(region, x, values, move * _SHORTER**power, rounding)
        if np.mean(closer[is_noisy] < errors[is_noisy] * _SHORTER**0.75) < 0.9:
            errors = np.where(closer > 0, (errors + closer) / 2, errors)
            break
        errors = np.where(is_noisy, np.nan_to_num(closer), errors)
    for power in range(1, _MOST_LINES):
        is_open = np.isnan(errors) & counts
        if np.mean(is_open[counts]) <= (0.25 if (errors > 0).any() else 0.9):
            break
        errors = np.where(
            is_open, _along(region, x, values, move * _LONGER**power, rounding), errors
        )
    errors = np.nan_to_num(errors, nan=np.median(errors[errors >= 0]) if (errors >= 0).any() else 0)
    return np.asarray(errors * counts)
