"""Ask and tell."""

from collections.abc import Mapping
from typing import Any

from numpy.typing import ArrayLike

from ._checks import Array, Function, real, reals
from ._result import Result
from ._run import Run
from ._state import Need


class Solver:
    """A run that asks for values, and leaves it to the caller to compute them."""

    def __init__(
        self,
        x0: ArrayLike,
        method: str | None = None,
        *,
        hess: Function | None = None,
        bounds: Any = None,
        constraints: Any = (),
        options: Mapping[str, Any] | None = None,
        **more_options: Any,
    ) -> None:
        self._run = Run(x0, method, bounds, constraints, {**more_options, **(options or {})}, hess)

    @property
    def done(self) -> bool:
        return not self._run.request

    @property
    def result(self) -> Result:
        return self._run.result()

    def ask(self) -> Array:
        return self._run.x.copy()

    def tell(self, f: Any, g: ArrayLike) -> None:
        run = self._run
        run.state["f"], run.state["g"] = real("f", f), reals("g", g, run.x.size)
        run.njev += 1
        run.advance()
        while run.request and not run.request & Need.VALUE:
            run.advance()
