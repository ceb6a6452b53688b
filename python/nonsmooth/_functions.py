"""The user's functions, with their answers checked and their derivatives supplied."""

from typing import Any

import numpy as np

from . import _differences
from ._checks import Array, Function, function, matrix, reals, unknown

_DIFFERENCES = ("2-point", "3-point", "cs")  # SciPy's names; all get the same differences


def as_tuple(args: Any) -> tuple[Any, ...]:
    return args if isinstance(args, tuple) else (args,)


class VectorFunction:
    """Nonlinear constraints, or the pieces of a minimax problem, with their Jacobian."""

    def __init__(self, fun: Function, jac: Any, args: Any, prefix: str = "") -> None:
        function(f"{prefix}fun", fun)
        if isinstance(jac, str) and jac not in _DIFFERENCES:
            raise ValueError(unknown(f"{prefix}jac", jac, _DIFFERENCES))
        self.fun, self.jac, self.args, self.prefix = fun, jac, as_tuple(args), prefix
        self.by_differences = not (callable(jac) or jac is True)
        self.size: int | None = None
        self.calls = 0
        self._last: tuple[Array, Array, Any] | None = None

    def _call(self, x: Array) -> tuple[Array, Any]:
        self.calls += 1
        answer, derivative = self.fun(x.copy(), *self.args), None
        if self.jac is True:
            if not isinstance(answer, tuple | list) or len(answer) != 2:
                raise TypeError(f"with jac=True, {self.prefix}fun must return (values, jacobian)")
            answer, derivative = answer
        values = reals(f"the value of {self.prefix}fun", answer, self.size)
        self.size = values.size
        return values, derivative

    def values(self, x: Array) -> Array:
        if self._last is None or not np.array_equal(self._last[0], x):
            self._last = (x.copy(), *self._call(x))
        return self._last[1]

    def jacobian(self, x: Array, bounds: tuple[Array, Array] | None) -> Any:
        if callable(self.jac):
            derivative = self.jac(x.copy(), *self.args)
        else:
            values = self.values(x)
            if self.by_differences:
                return _differences.jacobian(lambda y: self._call(y)[0], x, values, bounds)
            assert self._last is not None
            derivative = self._last[2]
        return matrix(f"the value of {self.prefix}jac", derivative, (self.size or 0, x.size))
