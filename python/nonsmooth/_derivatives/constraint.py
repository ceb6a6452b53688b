"""The errors and the differences of a nonlinear constraint.

A row that is smooth gets forward differences. One that has a kink at x, or bends far more than its
size suggests, as after a shift or a shear, gets shorter ones along the axes of its gradients. One
that is linear gets long ones, once: with half the digits, dependent rows would seem independent.
"""

from dataclasses import replace

import numpy as np

from .._core.checks import Array
from . import noise, scheme
from .basis import Aim, combined, dense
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
from .differences import EPS, Differences, Mask, irregular, signs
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
        self.gradients, self.owners = np.zeros(0), np.zeros(0, int)  # recent ones, and their rows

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
        terms = (
            terms_of(sizes, values, jacobian) if jacobian.size else abs(values) + self.noise / LINE
        )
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
        self.noise = noise.estimate(
            Differences(region.evaluate, *box), x, values, LINE * sizes, rounding
        )
        self.vain_samples += not self.noise.any()
        self.sampled_at = 0.0
        return bool((self.noise > 3 * before).any())

    def follow(
        self, reach: Array, x: Array, values: Array, jacobian: Array, is_given: bool
    ) -> None:
        """Noise that was found far away must not loosen the constraint here."""
        is_due = False
        if self.noise.any():
            now = float(
                self.noise
                @ (1 / self._aim(reach, x, values, jacobian).weights)
                / max(self.noise.sum(), 1e-300)
            )
            self.sampled_at = self.sampled_at or now
            is_due = noise.is_stale(self.sampled_at, now, True)
        elif is_given and self.is_known and abs(x - self.x).max() <= TINY * abs(x).max():
            miss, bend = noise.unexplained(
                x - self.x, values - self.values, self.jacobian, jacobian
            )
            is_due = any(miss > bend + ROUNDING * EPS * terms_of(x, values, jacobian))
        self.x, self.values, self.jacobian = x.copy(), values, np.array(jacobian)
        if is_due:
            self._sample(reach, x, values, jacobian)
            self._aim(reach, x, values, jacobian)

    def differences(
        self, reach: Array, x: Array, values: Array, relative_step: Array | None
    ) -> Array:
        region, jacobian = self._region, self.jacobian
        if self.sampled_at < 0:
            self._sample(reach, x, values, jacobian)
        aim = self._aim(reach, x, values, jacobian)
        if relative_step is not None:
            steps = abs(relative_step) * np.where(abs(x) < TINY * aim.sizes, aim.sizes, abs(x))
            self.jacobian_error = np.array(max(abs(relative_step).max(), aim.change))
            return Stencil(region, x, values, aim, steps[:, None]).jacobian()
        is_due = not (self.is_known and self.is_linear.size)  # the test for linear rows
        if not is_due and self.is_linear.any():
            # Values alone may agree by chance, as those of a product do while a factor is 0.
            probe = region.moved(x, aim.change * aim.sizes * irregular(x.size))
            if np.isfinite(nearby := region.evaluate([probe])[0]).all():
                self.is_linear &= self._agrees(self.x, self.values, jacobian, probe, nearby)
            self.is_linear &= self._agrees(self.x, self.values, jacobian, x, values)
            is_due = any(TINY * abs(x) > self.long_sizes)
        errors, slopes = np.full(values.size, 5 * aim.change), jacobian
        if is_due or not self.is_linear.all():
            aim, jacobian, errors = self._short_differences(reach, x, values, aim)
            if is_due:
                slopes = self._long_differences(x, values, aim, jacobian)
        if self.is_linear.any():
            shares = (
                np.count_nonzero(slopes, axis=1)
                * self.long_errors
                / (abs(slopes) @ self.long_steps)
            )
            errors = np.where(self.is_linear, np.fmin(shares, errors), errors)
            jacobian = np.where(self.is_linear[:, None], slopes, jacobian)
        self.jacobian_error = errors
        return jacobian

    def _short_differences(
        self, reach: Array, x: Array, values: Array, aim: Aim
    ) -> tuple[Aim, Array, Array]:
        """They are repeated if they show that the noise or the sizes were far too small."""
        region = self._region
        for _ in range(ATTEMPTS):
            found, steps = scheme.at_x(region, x, values, aim), aim.change * aim.sizes
            jacobian, is_rough = found.jacobian, found.misses > _allowed(aim)
            if not np.isfinite(jacobian).all():
                return aim, jacobian, np.zeros(values.size)
            is_lost = abs(jacobian) @ steps < TINY * aim.change * abs(values)
            if is_lost.any() and not self.is_known:
                lost = replace(aim, weights=aim.weights * is_lost, slopes=0 * x, is_thorough=True)
                jacobian[is_lost] = scheme.smooth(region, x, values, lost).jacobian()[is_lost]
            is_suspect = (found.misses > SUSPECT).any() or not jacobian.any()
            is_noisier = is_suspect and self._sample(reach, x, values, self.jacobian)
            aim = self._aim(
                reach, x, values, self.jacobian if is_suspect and self.is_known else jacobian
            )
            if not (is_noisier or (aim.change * aim.sizes > OFF_BY * steps).any()):
                break
        errors = np.full(values.size, 5 * aim.change)
        if is_rough.any():
            span = min(aim.change / min(found.misses[is_rough].max(), 1), 1)
            fine = replace(
                aim, weights=aim.weights * is_rough, span=span, slopes=aim.slopes / x.size
            )
            found = self._along_axes(x, values, fine, found)
            jacobian[is_rough] = found.jacobian[is_rough]
            changes = abs(jacobian) @ abs(dense(found.stencil.moves)).max(axis=0)
            errors = np.where(
                is_rough, np.fmin(errors, self._errors(x, values, jacobian) / changes), errors
            )
        return aim, jacobian, errors

    def _along_axes(
        self, x: Array, values: Array, aim: Aim, found: scheme.Differenced
    ) -> scheme.Differenced:
        """Where the rows still bend over the moves, a gradient from further out shows which way."""
        region, miss = self._region, found.misses.max()
        self._remember(x, values, aim, found.jacobian * (miss < SUSPECT))
        for seed in range(x.size if miss < SUSPECT else 0):
            found = scheme.at_x(region, x, values, aim)
            if (miss := found.misses.max()) <= HARMLESS:
                if miss > _allowed(aim):
                    found.stencil.centre()
                self._remember(x, values, aim, jacobian := found.stencil.jacobian())
                return found._replace(jacobian=jacobian)
            move = (
                combined(found.stencil.moves, signs(x.size, seed))
                * (aim.span / aim.change / miss) ** 0.5
            )
            y = region.moved(x, move * min(LONGEST / abs(move / aim.sizes).max(), 1))
            if (
                aim.gradients is None
                or miss > 1 / 2
                or not np.isfinite(there := region.evaluate([y])[0]).all()
            ):
                break
            self._remember(
                x, values, aim, Stencil(region, y, there, aim, found.stencil.moves).jacobian()
            )
        aim.span = aim.error**0.5  # that of the ordinary steps, within which a kink lies
        for left in reversed(range(ATTEMPTS)):
            is_new = aim.gradients is not None and not aim.gradients.any()
            found = scheme.among_kinks(
                region,
                x,
                values,
                aim if left else replace(aim, gradients=None),
                left + len(self.owners),
                False,
            )
            self._remember(x, values, aim, found.jacobian * (found.misses.max() < SUSPECT))
            # A long move, along which one piece is flat, may lead to a piece that is not active.
            if not (is_new or (found.shifts * aim.weights).max() > aim.span):
                break
        return found

    def _remember(self, x: Array, values: Array, aim: Aim, jacobian: Array) -> None:
        """Give the aim the recent gradients of its rows. The steepest sets a row's error."""
        if x.size > MOST_ROTATED or not np.isfinite(jacobian).all():
            return
        rows, most = np.flatnonzero(aim.weights), 4 * x.size + 8
        self.gradients = np.r_[jacobian[rows], self.gradients.reshape(-1, x.size)][
            : most * rows.size
        ]
        self.owners = np.r_[rows, self.owners][: most * rows.size]
        np.minimum.at(
            aim.weights, self.owners, 1 / terms_of(x, values[self.owners], self.gradients)
        )
        aim.gradients = (
            self.gradients * aim.weights[self.owners, None] * (rows.size / self.owners.size) ** 0.5
        )

    def _long_differences(self, x: Array, values: Array, aim: Aim, rough: Array) -> Array:
        """Find the linear rows, from the Jacobian by short differences. One call shows none."""
        region, slopes, self.is_linear = self._region, rough, np.zeros(values.size, bool)
        steps, self.long_sizes = np.where(x < 0, -LONG_STEP, LONG_STEP) * aim.sizes, aim.sizes
        probe = region.moved(x, steps * irregular(x.size) / 2)
        self.long_steps, self.long_errors = aim.change * aim.sizes, self._errors(x, values, rough)
        try:
            with region.quietly():
                there = region.evaluate([probe])[0]
                if self._agrees(x, values, rough, probe, there).any():
                    stencil = Stencil(region, x, values, aim, steps[:, None], mends=False)
                    slopes, self.long_steps = stencil.jacobian(), abs(stencil.moves[:, 0])
                    self.long_errors = self._errors(abs(x) + self.long_steps, values, slopes)
                    self.is_linear = self._agrees(x, values, slopes, probe, there)
        except (ArithmeticError, ValueError):
            pass  # the run might never come to such far points, so they must not end it
        return slopes

    def _errors(self, x: Array, values: Array, slopes: Array) -> Array:
        return EPS * terms_of(x, values, slopes) + self.noise

    def _agrees(self, x: Array, values: Array, slopes: Array, y: Array, there: Array) -> Mask:
        """Which values at y follow from these slopes, as far as their errors allow."""
        spans = np.divide(abs(y - x), self.long_steps, out=0 * x, where=self.long_steps > 0).sum()
        allowed = self.long_errors * spans + self._errors(
            abs(x) + abs(y), abs(values) + abs(there), slopes
        )
        return (
            (abs(there - values - slopes @ (y - x)) <= 8 * allowed)
            & (allowed < np.inf)
            & (self.noise == 0)
        )
