"""A nonlinear constraint's function, with differences that know how good they are."""

from typing import Any

import numpy as np

from .._core.checks import Array, Function
from .._core.state import State
from .differences import ROOT_EPS, irregular
from .functions import VectorFunction
from .linearity import LinearRows

_DIFFERENCE_ERROR = 10 * ROOT_EPS  # of a gradient by short differences, over its size


class ConstraintFunction(VectorFunction):
    """After `jacobian`, `jacobian_error` has each row's error over its size; 0 if it is exact."""

    def __init__(self, fun: Function, jac: Any, args: Any, prefix: str) -> None:
        super().__init__(fun, jac, args, prefix)
        self.jacobian_error: Array | float = 0.0
        self._linear: LinearRows | None = None

    def jacobian(self, x: Array, state: State) -> Any:
        if callable(self.jac):
            return super().jacobian(x, state)
        values = self.values(x)
        if not (self.by_differences and np.isfinite(values).all()):
            return super().jacobian(x, state)
        linear, steps = self._linear, self.steps(state, x)
        if linear is not None and linear.holds.any():
            # Values alone may agree by chance, as those of a product do while a factor is 0.
            probe = self.region.moved(x, steps * irregular(x.size))
            if np.isfinite(nearby := self.region.evaluate([probe])[0]).all():
                linear.follow(probe, nearby)
            linear.follow(x, values)
        if linear is None or not linear.holds.all() or linear.is_outgrown(x):
            jacobian = super().jacobian(x, state)
            if linear is None or linear.is_outgrown(x):
                linear = self._linear = LinearRows(self.region, x, values, np.zeros(values.size))
                linear.measure(jacobian, steps)
            jacobian[linear.holds] = linear.slopes[linear.holds]
        else:
            jacobian = linear.slopes
        self.jacobian_error = np.where(linear.holds, linear.slope_errors, _DIFFERENCE_ERROR)
        return jacobian
