"""Ask and tell."""

from collections.abc import Mapping
from os import PathLike
from typing import Any, Self

from numpy.typing import ArrayLike

from ._core.checks import Array, Function, function
from ._core.methods import merged_options
from ._core.state import Need
from ._result.result import Result
from ._run.run import Run
from ._run.warm_start import warm_start as _warm_start


class Solver:
    """A run that asks for values, and leaves it to the caller to compute them.

    The arguments are those of `minimize`. The solver itself calls `hess` and the nonlinear
    constraints.

    >>> solver = Solver(x0)
    >>> while not solver.done:
    ...     solver.tell(*fun(solver.ask()))
    >>> solver.result
    """

    def __init__(
        self,
        x0: ArrayLike,
        method: str | None = None,
        *,
        hess: Function | None = None,
        bounds: Any = None,
        constraints: Any = (),
        warm_start: Result | None = None,
        reuse_cuts: bool = False,
        options: Mapping[str, Any] | None = None,
        **more_options: Any,
    ) -> None:
        if hess is not None:
            function("hess", hess)
        run = Run(x0, method, bounds, constraints, merged_options(options, more_options), hess)
        if warm_start is not None:
            _warm_start(run, warm_start, reuse_cuts)
        run.begin()
        self._adopt(run, may_tell=True)

    def _adopt(self, run: Run, may_tell: bool) -> None:
        self._run, self._may_tell = run, may_tell
        run.serve()

    @property
    def done(self) -> bool:
        """Whether the run has ended."""
        return not self._run.request

    @property
    def result(self) -> Result:
        """The outcome, or before the end the best point so far with the status RUNNING."""
        return self._run.result()

    def ask(self) -> Array:
        """The point at which f and a subgradient are wanted. It stays the same until `tell`."""
        run = self._run
        run.serve()
        if not run.request:
            raise RuntimeError("the run has ended; read its result")
        self._may_tell = True
        return run.x.copy()

    def tell(self, f: float, g: ArrayLike, payload: Any = None) -> None:
        """Give the value and a subgradient at the point of `ask`, and perhaps a payload.

        NaN or infinity says that f is undefined there. After an error nothing has changed.
        """
        if not (self._run.request & Need.VALUE and self._may_tell):
            raise RuntimeError("ask before you tell" if self._run.request else "the run has ended")
        self._run.tell(f, g, payload)

    def save(self, path: str | PathLike[str]) -> None:
        """Write a checkpoint. An interrupted write leaves the earlier file as it was."""
        from ._run.checkpoint import save

        save(self._run, path)

    @classmethod
    def load(
        cls,
        path: str | PathLike[str],
        *,
        hess: Function | None = None,
        constraints: Any = None,
        **limits: float | None,
    ) -> Self:
        """Go on from a checkpoint.

        A file holds no functions: pass `hess` again, and all `constraints` if one is nonlinear.
        New values of `maxfev`, `maxiter` and `tol` take effect, also for a run that has ended.
        """
        from ._run.checkpoint import load

        solver = cls.__new__(cls)
        solver._adopt(*load(path, hess, constraints, limits))
        return solver
