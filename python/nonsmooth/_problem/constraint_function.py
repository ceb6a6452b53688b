"""A nonlinear constraint's function, which knows how good its values and its Jacobian are."""

from typing import Any

import numpy as np

from .._core.checks import Array, Function
from .._core.state import State
from .._derivatives.constraint_differences import (
    Differenced,
    across_kinks,
    forward,
    recover_lost_rows,
    variable_sizes,
)
from .._derivatives.constraint_frame import ConstraintFrame
from .._derivatives.constraint_noise import ConstraintNoise, Linearization, is_unexplained
from .._derivatives.differences import irregular
from .._derivatives.linearity import LinearRows
from .functions import VectorFunction

_ERROR_OVER_STEP = 5  # of a gradient by short differences, both relative
_TINY = 1e-3  # of its size: a variable that is too small to give a relative step


class ConstraintFunction(VectorFunction):
    """After `jacobian`, `jacobian_error` has each row's error over its size; 0 if it is exact."""

    def __init__(self, fun: Function, jac: Any, args: Any, prefix: str) -> None:
        super().__init__(fun, jac, args, prefix)
        self.jacobian_error: Array | float = 0.0
        self.linearization: Linearization | None = None  # the last that was finite
        self._noise: ConstraintNoise | None = None
        self._linear: LinearRows | None = None
        self._frame: ConstraintFrame | None = None

    @property
    def noise(self) -> Array | float:
        """The error of each value, where that is more than rounding."""
        return self._noise.level if self._noise else 0.0

    def forget(self) -> None:
        super().forget()
        self.linearization = self._noise = self._linear = self._frame = None

    def jacobian(self, x: Array, state: State) -> Any:
        last = self.linearization
        if last is not None and np.array_equal(last[0], x):
            return last[2]
        values = self.values(x)
        noise = self._noise = self._noise or ConstraintNoise(self.region, values.size)
        jacobian = super().jacobian(x, state)
        if not (np.isfinite(values).all() and np.isfinite(jacobian).all()):
            return jacobian
        self.linearization = x.copy(), values, np.array(jacobian)
        if noise.level.any():
            noise.follow(x, values, self._sizes(x, values, state), jacobian)
        elif last and not self.by_differences and is_unexplained(x, values, jacobian, last):
            noise.sample(x, values, self._sizes(x, values, state))
        return jacobian

    def _sizes(self, x: Array, values: Array, state: State) -> Array:
        last = self.linearization
        return variable_sizes(x, state["reach"], values, last[2] if last else None)

    def _differences(self, x: Array, values: Array, state: State) -> Array:
        assert self._noise is not None
        sizes, noise, linear = self._sizes(x, values, state), self._noise, self._linear
        if self.linearization is None:
            noise.sample(x, values, sizes)
        if self.relative_step is not None:
            steps = abs(self.relative_step) * np.where(abs(x) < _TINY * sizes, sizes, abs(x))
            self.jacobian_error = max(float(abs(self.relative_step).max()), noise.share**0.5)
            return forward(self.region, x, values, steps)

        if linear is not None and linear.holds.any():
            # Values alone may agree by chance, as those of a product do while a factor is 0.
            probe = self.region.moved(x, noise.share**0.5 * sizes * irregular(x.size))
            if np.isfinite(nearby := self.region.evaluate([probe])[0]).all():
                linear.follow(probe, nearby)
            linear.follow(x, values)
        error = np.full(values.size, _ERROR_OVER_STEP * noise.share**0.5)
        if linear is None or linear.is_outgrown(x) or not linear.holds.all():
            found, sizes = self._short_differences(x, values, sizes, state)
            jacobian, error[:] = found.jacobian, _ERROR_OVER_STEP * noise.share**0.5
            if linear is None or linear.is_outgrown(x):
                linear = self._linear = LinearRows(self.region, x, values, noise.level)
                linear.measure(jacobian, noise.share**0.5 * sizes)
            if not noise.level.any():
                self._frame = self._frame or ConstraintFrame(self.region, values.size)
                error = np.minimum(error, self._frame.refine(x, values, sizes, found))
        else:
            jacobian = linear.slopes
        self.jacobian_error = np.where(linear.holds, np.minimum(linear.slope_errors, error), error)
        return np.where(linear.holds[:, None], linear.slopes, jacobian)

    def _short_differences(
        self, x: Array, values: Array, sizes: Array, state: State
    ) -> tuple[Differenced, Array]:
        """With the sizes used. They are repeated if they show that those were far too small."""
        assert self._noise is not None
        noise, better = self._noise, sizes
        for _ in range(3):
            sizes = better
            steps = noise.share**0.5 * sizes
            found = across_kinks(self.region, x, values, steps, noise.level)
            jacobian = found.jacobian
            if not (found.is_sound and jacobian.any()) and noise.sample(x, values, sizes):
                continue
            if self.linearization is None or not jacobian.any():
                recover_lost_rows(self.region, x, values, steps, jacobian)
            better = variable_sizes(x, state["reach"], values, jacobian)
            if not (_TINY * better > sizes).any() or not np.isfinite(jacobian).all():
                break
        return found, sizes
