"""Ask and tell."""

from collections.abc import Mapping
from os import PathLike
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from . import _driver
from ._checks import Array, Function, function, real, reals
from ._methods import merged_options
from ._result import Result
from ._run import Run
from ._state import Need
from ._warm_start import warm_start as _warm_start

_VALUE = int(Need.VALUE)
_FLOAT = np.dtype(np.float64)
_JOURNAL_PERIOD = 256  # evaluations; the journal holds twice as many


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
        self._f, self._g, self._memory = run.state.scalar("f"), run.state["g"], run.state.memory
        self._until_emptying = _JOURNAL_PERIOD
        self._serve()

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
        if run.request != _VALUE:
            self._serve()
            if not run.request:
                raise RuntimeError("the run has ended; read its result")
        self._may_tell = True
        return run.x.copy()

    def tell(self, f: float, g: ArrayLike, payload: Any = None) -> None:
        """Give the value and a subgradient at the point of `ask`, and perhaps a payload.

        NaN or infinity says that f is undefined there. After an error nothing has changed.
        """
        run, room = self._run, self._g
        if not (run.request & _VALUE and self._may_tell):
            raise RuntimeError("ask before you tell" if run.request else "the run has ended")
        self._f[0] = f if isinstance(f, float) else real("f", f)
        if type(g) is np.ndarray and g.dtype is _FLOAT and g.shape == room.shape:
            room[...] = g
        else:
            room[...] = self._subgradient(g)
        if run.request == _VALUE and payload is None and run.payloads.form is None:
            run.request = _driver.step(self._memory)
        else:
            flat = None if payload is None else run.payloads.flattened(payload)
            run.advance()
            run.payloads.follow(run.state, flat)
            run.payloads.merge(run.state)
        self._until_emptying -= 1
        if not self._until_emptying:
            self._until_emptying = _JOURNAL_PERIOD
            run.empty_journal()
        if run.request != _VALUE:
            self._serve()

    def _subgradient(self, g: ArrayLike) -> Array | float:
        if g is None and not np.isfinite(self._f[0]):
            return np.nan
        vector = reals("the subgradient", g)
        if vector.size != self._g.size:
            raise ValueError(
                f"the subgradient has shape {np.shape(g)}, but x0 has {self._g.size} elements"
            )
        return vector

    def _serve(self) -> None:
        """Answer the requests that need no value of f."""
        run = self._run
        while run.request and not run.request & _VALUE:
            run.advance()
            run.payloads.merge(run.state)

    def save(self, path: str | PathLike[str]) -> None:
        """Write a checkpoint. An interrupted write leaves the earlier file as it was."""
        from ._checkpoint import save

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
        from ._checkpoint import load

        solver = cls.__new__(cls)
        solver._adopt(*load(path, hess, constraints, limits))
        return solver
