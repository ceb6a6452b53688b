"""A nonlinear constraint's function, which knows how good its values and its Jacobian are."""

from typing import Any

import numpy as np

from .._core.checks import Array, Function
from .._core.state import State
from .._derivatives.constraint import ConstraintModel
from .functions import VectorFunction


class ConstraintFunction(VectorFunction):
    """Its `model` has the last linearization that was finite."""

    def __init__(self, fun: Function, jac: Any, args: Any, prefix: str) -> None:
        super().__init__(fun, jac, args, prefix)
        self.model = ConstraintModel(self.region)

    def forget(self) -> None:
        super().forget()
        self.model = ConstraintModel(self.region)

    def jacobian(self, x: Array, state: State) -> Any:
        if np.array_equal(self.model.x, x):
            return self.model.jacobian
        values, jacobian = self.values(x), super().jacobian(x, state)
        if np.isfinite(values).all() and np.isfinite(jacobian).all():
            with self.region.quietly():
                self.model.follow(state["reach"], x, values, jacobian, not self.by_differences)
        return jacobian

    def _differences(self, x: Array, values: Array, state: State) -> Array:
        return self.model.differences(state["reach"], x, values, self.relative_step)
