"""How accurate a function's values are, from a few of them along a short line.

The idea is Moré and Wild's (SIAM J. Sci. Comput. 33, 2011). Over so short a line the function is
straight, so what is left of a value beside the chord of its neighbours is noise. A kink spoils only
two such residuals, and their median is taken. Equal values show that the function has few digits.
"""

from dataclasses import dataclass

import numpy as np

from .._core.checks import Array
from .differences import EPS, Differences, irregular

_FEW, _MANY = 3, 7  # points that show a function to be exact, and that measure its noise
_MOST_LINES = 10
_BOUND_OVER_MEDIAN = 2.6  # for uniform errors
_PLACES = np.r_[0, np.cumsum(irregular(_MANY))]


def _residuals(line: Array) -> Array:
    """Each has the spread of a single value's error."""
    places = _PLACES[: len(line)]
    share = ((places[1:-1] - places[:-2]) / (places[2:] - places[:-2]))[:, None]
    misses = line[1:-1] - line[:-2] - share * (line[2:] - line[:-2])
    return np.asarray(abs(misses) / np.sqrt(1 + share**2 + (1 - share) ** 2))


@dataclass
class NoiseSampler:
    """Lines from x. Their length is adjusted by the values in `row`."""

    region: Differences
    x: Array
    values: Array
    row: int = 0
    terms: float = 0.0  # sum |slope x|, if it is known

    def estimate(self, move: Array, expected: float = 0.0, shortest: Array | float = 0.0) -> Array:
        """A bound on each value's error, or 0 for mere rounding, which takes three calls to see.

        `move` is a guess at a step that changes the value by a few times its error. No step is
        shorter than `shortest`.
        """
        found: Array | None = None
        shortening = 1e-3
        for _ in range(_MOST_LINES):
            noise = self._along(np.copysign(np.maximum(abs(move), shortest), move))
            if noise is None and found is None:
                move, shortening = move * (10 if expected else 100), 0.1
                continue
            if noise is None:
                break
            # Curvature and kinks shrink with the line, and noise does not.
            if found is not None and np.inf > noise[self.row] > found[self.row] * shortening**0.5:
                return (noise + found) / 2
            found = noise
            if noise[self.row] <= 3 * expected:
                break
            move = shortening * move
        return np.zeros(self.values.size) if found is None else np.nan_to_num(found, posinf=0)

    def _along(self, move: Array) -> Array | None:
        """None if the line is too short for any digit to change."""
        x, evaluate = self.x, self.region.evaluate
        step = (self.region.moved(x, _PLACES[-1] * move) - x) / _PLACES[-1]
        line = np.array([self.values, *evaluate(x + t * step for t in _PLACES[1 : _FEW + 1])])
        if np.isfinite(line).all():
            if not np.diff(line[:, self.row]).any():
                return None
            if (_residuals(line) <= self._rounding(line, step)).all():
                return np.zeros(self.values.size)
            line = np.array([*line, *evaluate(x + t * step for t in _PLACES[_FEW + 1 :])])
        if not np.isfinite(line).all():
            return np.full(self.values.size, np.inf)
        noise = _BOUND_OVER_MEDIAN * np.median(_residuals(line), axis=0)
        gaps = np.diff(np.sort(line, axis=0), axis=0)
        last_digit = np.where(gaps > 0, gaps, np.inf).min(axis=0)
        is_coarse = (gaps == 0).any(axis=0) & (last_digit < np.inf)
        return np.where(is_coarse, np.maximum(noise, last_digit / 2), noise)

    def _rounding(self, line: Array, step: Array) -> Array:
        """Rounding x alone changes a value by the terms times the precision."""
        terms, sized = self.terms, (self.x != 0) & (step != 0)
        if not terms and sized.any():
            terms = np.ptp(line, axis=0) * np.median(abs(self.x[sized] / step[sized]))
        return 4 * EPS * (abs(self.values) + terms)
