"""The errors and the differences of a nonlinear constraint.

A row that is smooth gets forward differences. One that has a kink at x, or bends far more than its
size suggests, as after a shift or a shear, gets shorter ones along the axes of its gradients. One
that is linear gets long ones, once: with half the digits, dependent rows would seem independent.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from .._core.checks import Array
from . import noise, scheme
from .basis import Aim, dense
from .constants import (
    ATTEMPTS,
    HARMLESS,
    LINE,
    LONG_STEP,
    LONGEST,
    MOST_NOISE,
    MOST_ROTATED,
    OFF_BY,
    ROUNDING,
    SUSPECT,
    TINY,
)
from .differences import EPS, Differences, Mask, irregular
from .model import Model
from .scheme import terms_of
from .stencil import Stencil


def _allowed(aim: Aim) -> float:
    """The miss of a row that is smooth, and bends as expected."""
    share = aim.change / aim.span
    return min(OFF_BY * share, max(share, HARMLESS))


class ConstraintModel(Model):
    """`jacobian_error` has each row's error over its size; 0 if the Jacobian is given."""

    def __init__(self, region: Differences) -> None:
        super().__init__(region)
        self.jacobian_error: Array = np.zeros(())
        self.is_linear: Mask = np.zeros(0, bool)
        self.long_sizes = self.long_steps = self.long_errors = np.zeros(0)  # of their differences
        self.cuts, self.owners = np.zeros(0), np.zeros(0, int)  # recent ones, and their rows

    def _sizes(self, reach: Array, x: Array, values: Array, jacobian: Array) -> Array:
        """A small variable counts as large as it must be to matter in the values.

        Terms may cancel unseen, so where x tends to 0 the sizes keep some of its earlier reach.
        """
        least = TINY * reach
        largest = max(abs(x).max(), min(least.max(), 1.0)) or 1.0
        if not jacobian.size:
            return np.where(x != 0, abs(x), largest)
        moves = np.where(jacobian != 0, terms_of(x, values, jacobian)[:, None] / abs(jacobian), 0)
        mattering = np.nan_to_num(moves).max(axis=0, initial=0) / x.size
        sizes = np.where(mattering > 0, np.maximum(mattering, least), largest)
        return np.asarray(np.maximum(abs(x), np.minimum(sizes, largest)))

    def _aim(self, reach: Array, x: Array, values: Array, jacobian: Array) -> Aim:
        """Each value is weighted by its terms, so a step is the same share of every variable."""
        sizes = self._sizes(reach, x, values, jacobian)
        guess = abs(values) + self.noise / LINE
        terms = terms_of(sizes, values, jacobian) if jacobian.size else guess
        weights = 1 / np.maximum(terms, 1e-150)
        self.noise = np.where(self.noise * weights <= MOST_NOISE, self.noise, 0)
        error = float((self.noise * weights).max(initial=EPS))
        return Aim(weights, self.noise, error, 1.0, 1.0, sizes, 1 / sizes)

    def _sample(self, reach: Array, x: Array, values: Array, jacobian: Array) -> bool:
        """Measure the noise anew, and tell whether it is much more than was thought."""
        if self.vain_samples >= 5 and not self.noise.any():
            return False
        region, before, sizes = self._region, self.noise, self._sizes(reach, x, values, jacobian)
        # A row that happens to be constant must not lead the lines far away.
        box = np.maximum(region.lower, x - sizes / 10), np.minimum(region.upper, x + sizes / 10)
        rounding = ROUNDING * EPS * terms_of(sizes, values, jacobian) if jacobian.size else 0.0
        nearby = Differences(region.evaluate, *box)
        self.noise = noise.estimate(nearby, x, values, LINE * sizes, rounding)
        self.vain_samples += not self.noise.any()
        self.sampled_at = 0.0
        return bool((self.noise > 3 * before).any())

    def follow(self, reach: Array, x: Array, values: Array, slopes: Array, is_given: bool) -> None:
        """Noise that was found far away must not loosen the constraint here."""
        is_due, move = False, x - self.x if self.is_known else x
        if self.noise.any():
            terms = 1 / self._aim(reach, x, values, slopes).weights
            now = float(self.noise @ terms / max(self.noise.sum(), 1e-300))
            self.sampled_at = self.sampled_at or now
            is_due = noise.is_stale(self.sampled_at, now, True)
        elif is_given and self.is_known and abs(move).max() <= TINY * abs(x).max():
            miss, bend = noise.unexplained(move, values - self.values, self.jacobian, slopes)
            is_due = any(miss > bend + ROUNDING * self._errors(x, values, slopes))
        self.x, self.values, self.jacobian = x.copy(), values, np.array(slopes)
        if is_due:
            self._sample(reach, x, values, slopes)
            self._aim(reach, x, values, slopes)  # it drops what is too large for noise

    def differences(self, reach: Array, x: Array, values: Array, given: Array | None) -> Array:
        """`given` are the user's relative steps."""
        region, jacobian = self._region, self.jacobian
        if self.sampled_at < 0:
            self._sample(reach, x, values, jacobian)
        aim = self._aim(reach, x, values, jacobian)
        if given is not None:
            steps = abs(given) * np.where(abs(x) < TINY * aim.sizes, aim.sizes, abs(x))
            self.jacobian_error = np.array(max(abs(given).max(), aim.change))
            return Stencil(region, x, values, aim, steps[:, None]).jacobian()
        is_due = not (self.is_known and self.is_linear.size)  # the test for linear rows
        if not is_due and self.is_linear.any():
            # Values alone may agree by chance, as those of a product do while a factor is 0.
            probe = region.moved(x, aim.change * aim.sizes * irregular(x.size))
            if np.isfinite(nearby := region.evaluate([probe])[0]).all():
                self.is_linear &= self._agrees(self.x, self.values, jacobian, probe, nearby)
            self.is_linear &= self._agrees(self.x, self.values, jacobian, x, values)
            is_due = any(TINY * abs(x) > self.long_sizes)
        slopes, reached = jacobian, np.zeros(jacobian.shape)  # the latter by each row's steps
        if is_due or not self.is_linear.all():
            aim, jacobian, reached = self._short_differences(reach, x, values, aim)
        if is_due:
            slopes = self._long_differences(x, values, aim, jacobian)
        jacobian = np.where(self.is_linear[:, None], slopes, jacobian) if slopes.size else jacobian
        reached = np.where(self.is_linear[:, None], self.long_steps / x.size, reached)
        errors = np.where(self.is_linear, self.long_errors, self._errors(x, values, jacobian))
        shares = errors / (abs(jacobian) * reached).sum(axis=1)
        self.jacobian_error = np.fmin(shares, 5 * aim.change)
        return jacobian

    def _short_differences(
        self, reach: Array, x: Array, values: Array, aim: Aim
    ) -> tuple[Aim, Array, Array]:
        """They are repeated if they show that the noise or the sizes were far too small."""
        region, reached = self._region, np.zeros((values.size, x.size))
        for _ in range(ATTEMPTS):
            found, steps = scheme.at_x(region, x, values, aim), aim.change * aim.sizes
            jacobian, is_rough = found.jacobian, found.misses > _allowed(aim)
            if not np.isfinite(jacobian).all():
                return aim, jacobian, reached
            is_lost = abs(jacobian) @ steps < TINY * aim.change * abs(values)
            if is_lost.any() and not self.is_known:
                lost = replace(aim, weights=aim.weights * is_lost, slopes=0 * x, is_thorough=True)
                jacobian[is_lost] = scheme.smooth(region, x, values, lost).jacobian()[is_lost]
            is_suspect = (found.misses > SUSPECT).any() or not jacobian.any()
            is_noisier = is_suspect and self._sample(reach, x, values, self.jacobian)
            guide = self.jacobian if is_suspect and self.is_known else jacobian
            aim = self._aim(reach, x, values, guide)
            if not (is_noisier or (aim.change * aim.sizes > OFF_BY * steps).any()):
                break
        if is_rough.any():
            miss = min(found.misses[is_rough].max(), 1)
            fine = replace(aim, weights=aim.weights * is_rough, slopes=aim.slopes / x.size)
            self._remember(x, values, fine, jacobian * (miss < SUSPECT))
            bent = miss < SUSPECT and self._if_bent(x, values, fine, min(aim.change / miss, 1))
            stencil = bent or self._among_kinks(x, values, fine)
            jacobian[is_rough] = stencil.jacobian()[is_rough]
            reached[is_rough] = abs(dense(stencil.moves)).max(axis=0)
        return aim, jacobian, reached

    def _if_bent(self, x: Array, values: Array, aim: Aim, span: float) -> Stencil | None:
        """Central differences, unless the miss is more than curvature."""
        aim.span = span
        stencil, _, misses, _ = scheme.at_x(self._region, x, values, aim)
        if misses.max() > HARMLESS:
            return None
        stencil.centre()
        self._remember(x, values, aim, stencil.jacobian())
        return stencil

    def _among_kinks(self, x: Array, values: Array, aim: Aim) -> Stencil:
        aim.span = aim.error**0.5  # that of the ordinary steps, within which a kink lies
        for left in reversed(range(ATTEMPTS + 1)):
            is_guided = aim.gradients is None or aim.gradients.any()
            tried = aim if left else replace(aim, gradients=None)
            found = scheme.among_kinks(self._region, x, values, tried, left + self.owners.size)
            sound = found.jacobian * (found.misses.max() < SUSPECT)
            weights = 1 / terms_of(x, values, sound)
            if any(OFF_BY * weights < aim.weights):  # a far steeper piece, with errors to match
                aim.weights = np.fmin(aim.weights, weights)
                self._remember(x, values, aim, 0 * sound)
                continue
            self._remember(x, values, aim, sound)
            # A long move, along which one piece is flat, may lead to a piece that is not active.
            if is_guided and not any(found.shifts * aim.weights > aim.span):
                break
        return found.stencil

    def _remember(self, x: Array, values: Array, aim: Aim, jacobian: Array) -> None:
        """Give the aim the recent gradients of its rows. The steepest sets a row's error."""
        if x.size > MOST_ROTATED or not np.isfinite(jacobian).all():
            return
        rows = np.flatnonzero(aim.weights)
        cuts = np.r_[
            np.c_[jacobian, values - jacobian @ x][rows], self.cuts.reshape(-1, x.size + 1)
        ]
        owners, kept = np.r_[rows, self.owners], cuts[:, :-1]
        terms = terms_of(x, values[owners], kept)
        is_near = abs(kept @ x + cuts[:, -1] - values[owners]) <= LONGEST * terms
        near = np.flatnonzero(is_near)[: (4 * x.size + 8) * rows.size]
        self.cuts, self.owners = cuts[near], owners[near]
        np.minimum.at(aim.weights, self.owners, 1 / terms[near])
        aim.gradients = kept[near] * aim.weights[self.owners, None] * (rows.size / near.size) ** 0.5

    def _long_differences(self, x: Array, values: Array, aim: Aim, rough: Array) -> Array:
        """Find the linear rows, from the Jacobian by short differences. One call shows none."""
        region, slopes, self.is_linear = self._region, rough, np.zeros(values.size, bool)
        steps, self.long_sizes = np.where(x < 0, -LONG_STEP, LONG_STEP) * aim.sizes, aim.sizes
        probe = region.moved(x, steps * irregular(x.size) / 2)
        self.long_steps, self.long_errors = aim.change * aim.sizes, self._errors(x, values, rough)
        # The run might never come to such far points, so they must not end it.
        with suppress(ArithmeticError, ValueError), region.quietly():
            there = region.evaluate([probe])[0]
            if self._agrees(x, values, rough, probe, there).any():
                stencil = Stencil(region, x, values, aim, steps[:, None], mends=False)
                slopes, self.long_steps = stencil.jacobian(), abs(stencil.moves[:, 0])
                self.long_errors = self._errors(abs(x) + self.long_steps, values, slopes)
                self.is_linear = self._agrees(x, values, slopes, probe, there)
        return slopes

    def _errors(self, x: Array, values: Array, slopes: Array) -> Array:
        return EPS * terms_of(x, values, slopes) + self.noise

    def _agrees(self, x: Array, values: Array, slopes: Array, y: Array, there: Array) -> Mask:
        """Which values at y follow from these slopes, to rounding. Noise would hide curvature."""
        spans = np.divide(abs(y - x), self.long_steps, out=0 * x, where=self.long_steps > 0).sum()
        rounding = self._errors(abs(x) + abs(y), abs(values) + abs(there), slopes)
        excess = abs(there - values - slopes @ (y - x)) - 8 * (self.long_errors * spans + rounding)
        return (excess <= 0) & np.isfinite(excess) & (self.noise == 0)
