"""Rows of a constraint that are seen to be linear, with slopes that are good to rounding.

Short differences keep only half the digits, so dependent rows would seem independent and an
equality would drift. A linear row allows long ones, and needs them only once. It counts as linear
for as long as its values agree with those slopes.
"""

import numpy as np
from numpy.typing import NDArray

from .._core.checks import Array
from .constraint_differences import far_values, forward, guarded, terms_of
from .differences import EPS, Differences, irregular

_LONG_STEP = 2.0**-6  # as a share of a variable's size
_LIKE_SHORT = 1e-4  # of a long change: short differences predict it so well, if it is linear
_ALLOWANCE = 8  # of the errors that rounding or noise can explain
_OUTGROWN = 1e3  # times the size of x at which the slopes were measured


class LinearRows:
    """`holds` marks the rows that have been linear so far."""

    def __init__(self, region: Differences, x: Array, values: Array, noise: Array) -> None:
        self._region, self._point, self._values, self._noise = region, x.copy(), values, noise
        self.holds: NDArray[np.bool_] = np.zeros(values.size, bool)
        self.slopes = np.zeros((values.size, x.size))
        self._steps = np.zeros(x.size)
        self._errors = np.zeros(values.size)  # of the values from which the slopes come

    def _rounding(self, x: Array, values: Array, slopes: Array) -> Array:
        return np.asarray(EPS * terms_of(x, values, slopes) + self._noise)

    def _long_steps(self, rough: Array) -> Array:
        """Away from 0, and for a variable that is small, long enough to show in the values."""
        x = self._point
        with np.errstate(all="ignore"):
            terms = terms_of(x, self._values, rough)
            wanted = np.where(rough != 0, terms[:, None] / (x.size * abs(rough)), 0).max(axis=0)
        usual = abs(x).max() or 1.0
        size = np.maximum(abs(x), np.minimum(np.where(wanted > 0, wanted, usual), max(usual, 1.0)))
        return np.where(x < 0, -_LONG_STEP, _LONG_STEP) * size

    def measure(self, rough: Array, short_steps: Array) -> None:
        """Find the linear rows, from the Jacobian by short differences. One call shows none."""
        x, values, region = self._point, self._values, self._region
        steps = self._long_steps(rough)
        probe = region.moved(x, steps * irregular(x.size) / 2)
        change = far_values(region, probe) - values
        move, rounding = abs(probe - x), self._rounding(x, values, rough)
        allowed = _LIKE_SHORT * abs(rough) @ move + rounding * (move / short_steps).sum()
        if not (abs(change - rough @ (probe - x)) <= allowed).any():
            return
        slopes = guarded(lambda: forward(region, x, values, steps))
        if slopes.ndim == 0:
            return
        self.slopes, self._steps = np.nan_to_num(slopes), abs(region.moved(x, steps) - x)
        self._errors = self._rounding(abs(x) + self._steps, values, self.slopes)
        self.holds[:] = np.isfinite(slopes).all(axis=1)
        self.follow(probe, values + change)
        self.follow(x, values)

    def follow(self, x: Array, values: Array) -> None:
        """Give up the rows whose values here do not agree with the last ones and the slopes."""
        move = x - self._point
        spans = np.divide(abs(move), self._steps, out=np.zeros(x.size), where=self._steps > 0)
        rounding = self._rounding(abs(x) + abs(move), abs(values) + abs(self._values), self.slopes)
        allowed = self._errors * spans.sum() + rounding
        with np.errstate(invalid="ignore"):
            self.holds &= abs(values - self._values - self.slopes @ move) <= _ALLOWANCE * allowed
        self.holds &= np.isfinite(values)
        self._point, self._values = x.copy(), values

    def is_outgrown(self, x: Array) -> bool:
        """The variables have become so large that the steps are no longer long."""
        return bool(self.holds.any() and _LONG_STEP * abs(x).max() > _OUTGROWN * self._steps.max())

    @property
    def slope_errors(self) -> Array:
        """Of each row's slopes, over their size."""
        changes = abs(self.slopes) @ self._steps
        share = np.count_nonzero(self.slopes, axis=1) * self._errors
        return np.asarray(np.divide(share, changes, out=np.zeros(share.size), where=changes > 0))
