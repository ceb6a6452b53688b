"""The objective of `minimize`: (f, g) or (f, g, payload) from `fun` and `jac` in any form."""

from collections.abc import Callable
from math import isfinite
from typing import Any

import numpy as np

from .._core.checks import Array, real
from .._core.state import State
from .._derivatives.basis import Aim
from .._derivatives.objective import ObjectiveDifferences
from .functions import VectorFunction

Oracle = Callable[[Array], Any]


class Objective(VectorFunction):
    """`lowest` is the best of all calls, those of the differences included."""

    size: int | None
    lowest: tuple[float, Array] | None = None

    def _checked(self, answer: Any, x: Array) -> Array:
        if isinstance(answer, tuple | list) and len(answer) in (2, 3):
            raise TypeError("fun returned several items; if they are (f, g), pass jac=True")
        f = real("the value of fun", answer)
        self.size = 1
        if f < (self.lowest[0] if self.lowest else np.inf):
            self.lowest = f, x.copy()
        return np.array([f])

    def _differences(self, x: Array, values: Array, state: State) -> Array:
        differences = ObjectiveDifferences(self.region, state, x, values)
        return differences.jacobian(self.relative_step, self._planned)

    def _plan(self, x: Array, state: State) -> tuple[Aim | None, list[Array]]:
        if not np.isfinite(best := state["best_f"].reshape(1)).all():
            return None, []
        return ObjectiveDifferences(self.region, state, x, best).plan()

    def oracle(self, state: State) -> Oracle:
        """The caller may change the x that it passes."""
        fun, jac, args = self.fun, self.jac, self.args
        if jac is True:
            return (lambda x: fun(x, *args)) if args else fun
        if callable(jac):

            def with_jac(x: Array) -> tuple[float, Any]:
                f = real("f", fun(x.copy(), *args))
                return f, jac(x, *args) if isfinite(f) else None

            return with_jac

        evaluations, limit = state["evaluations"], state["max_evaluations"]

        def with_derivative(x: Array) -> tuple[float, Array]:
            self._last = None
            self.calls, self.most_calls = int(evaluations), int(limit)
            values = self.values(x)
            f, g = float(values[0]), np.full(x.size, np.nan)
            if (
                self.by_differences
                and isfinite(f)
                and ObjectiveDifferences(self.region, state, x, values).is_outside()
            ):
                f = np.inf
            elif not (self.by_differences and f <= self.target):
                g = self.jacobian(x, state)[0]
            evaluations[...] = self.calls - 1  # the driver counts one
            return f, g

        return with_derivative
