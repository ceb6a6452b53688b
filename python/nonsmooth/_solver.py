"""Ask and tell."""

from collections.abc import Mapping
from copy import deepcopy
from io import BytesIO
from os import PathLike
from pathlib import Path
from typing import Any, Self

from numpy.typing import ArrayLike

from ._core.checks import Function, function, point, unknown
from ._core.methods import SHARED_OPTIONS, TERM_BUNDLE, merged_options
from ._core.state import Need
from ._core.warn import warn
from ._problem.constraints import Constraints
from ._problem.shapes import Shapes
from ._problem.terms import Terms, are_terms
from ._result.result import Result
from ._run import checkpoint
from ._run.any_shape import derivative, flattened, show
from ._run.archive import Archive, pack
from ._run.choice import is_automatic, new_run, suits_terms, warn_of_idle_arguments, with_terms
from ._run.limits import deadline_after, heed_limits
from ._run.run import Run
from ._run.term_run import TermRun
from ._run.warm_start import warm_start as _warm_start


class Solver:
    """A run that asks for values, and leaves it to the caller to compute them.

    Parameters
    ----------
    x0, method, bounds, warm_start, reuse_cuts, options
        As in `minimize`. Options such as `tol` and `maxfev` may also be keywords.
    hess, constraints
        As in `minimize`. The solver itself calls `hess` and the nonlinear constraints.

    Examples
    --------
    >>> import numpy as np
    >>> import nonsmooth
    >>> solver = nonsmooth.Solver([0.0, 0.0])
    >>> while not solver.done:
    ...     x = solver.ask()
    ...     solver.tell(1 + abs(x - 2).sum(), np.sign(x - 2))
    >>> solver.result.x.round(5)
    array([2., 2.])
    """

    def __init__(
        self,
        x0: ArrayLike | Mapping[Any, Any],
        method: str | None = None,
        *,
        hess: Function | None = None,
        bounds: Any = None,
        constraints: Any = (),
        warm_start: Result | None = None,
        reuse_cuts: Function | bool = False,
        options: Mapping[str, Any] | None = None,
        **more_options: Any,
    ) -> None:
        if hess is not None:
            function("hess", hess)
        if shapes := Shapes.of(x0):
            shaped = {"x0": x0, "bounds": bounds, "constraints": constraints, "hess": hess}
            flat = flattened(shapes, shaped | {"reuse_cuts": reuse_cuts})
            x0, bounds, constraints, hess, reuse_cuts = flat.values()
        given, start = merged_options(options, more_options), point("x0", x0)
        deadline = deadline_after(given.pop("max_seconds", None))
        region = Constraints(bounds, constraints, start.size)
        follows_a_sum = "term_groups" in getattr(warm_start, "__dict__", {}).get("_facts", ())
        if follows_a_sum and is_automatic(method) and suits_terms(region, given):
            method = TERM_BUNDLE.name
        run = new_run(start, method, region, given, hess)
        warn_of_idle_arguments(run)
        _warm_start(run, warm_start, reuse_cuts)
        run.deadline, run.shapes = deadline, shapes
        run.begin()
        self._adopt(run, may_tell=True)

    def _adopt(self, run: Run, may_tell: bool) -> None:
        self._run, self._may_tell, self._has_told = run, may_tell, False
        self._late_saves: list[Path] | None = None  # a list while a step is under way
        run.serve()

    @property
    def done(self) -> bool:
        """Whether the run has ended."""
        return not self._run.request

    @property
    def result(self) -> Result:
        """The outcome, or before the end the best point so far with the status RUNNING."""
        result = self._run.result()
        vars(result)["_bound"] = self._run.bound.of_result(vars(result)["_facts"])
        if self._run.shapes:
            show(self._run.shapes, result)
        return result

    def ask(self) -> Any:
        """The point at which f and a subgradient are wanted. It stays the same until `tell`."""
        run = self._run
        run.serve()
        if not run.request:
            raise RuntimeError("the run has ended; read its result")
        self._may_tell, self._has_told = True, False
        return run.shapes.shaped(run.x.copy()) if run.shapes else run.x.copy()

    def tell(self, f: Any, g: Any = None, payload: Any = None) -> None:
        """Give the value and a subgradient at the point of `ask`, and perhaps a payload.

        NaN or infinity says that f is undefined there. After an error nothing has changed.

        For a sum, give ``(values, subgradients)`` or ``(values, subgradients, payloads)``, as the
        one function of `sum_of` returns them, from the first call on.
        """
        if not (self._run.request & Need.VALUE and self._may_tell):
            raise RuntimeError("ask before you tell" if self._run.request else "the run has ended")
        if self._has_told:
            warn("a second tell without an ask: it is taken for the next point, not for the last")
        self._late_saves = []
        try:
            self._take(f, g, payload)
            self._has_told = True
        finally:
            paths, self._late_saves = self._late_saves, None
            for path in paths:
                self.save(path)

    def _take(self, f: Any, g: Any, payload: Any) -> None:
        run = self._run
        if run.shapes:
            g = derivative(run.shapes, "the subgradient", g)
        if are_terms(f, g) and not isinstance(run, TermRun):
            terms = Terms.of_arrays(f, g, payload, run.x.size)
            run = with_terms(run)
            run.tell(*((terms, None) if isinstance(run, TermRun) else terms.summed()))
            self._run = run
        else:
            run.tell(f, g, payload)
        heed_limits(run)

    def save(self, path: str | PathLike[str]) -> None:
        """Write a checkpoint. An interrupted write leaves the earlier file as it was.

        A signal handler may call this during `tell`. The best point and the history are then
        written at once, and the whole run when `tell` returns or raises.
        """
        target, late = checkpoint.path_of("path", path), self._late_saves
        if late is not None:
            late.append(target)
        checkpoint.save(self._run, target, in_a_step=late is not None)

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
        deadline = deadline_after(limits.pop("max_seconds", None))
        for name in limits.keys() - SHARED_OPTIONS.keys():
            raise ValueError(unknown("option", name, [*SHARED_OPTIONS, "max_seconds"]))
        solver = cls.__new__(cls)
        solver._adopt(*checkpoint.load(checkpoint.path_of("path", path), hess, constraints, limits))
        solver._run.deadline = deadline
        heed_limits(solver._run)
        return solver

    def __copy__(self) -> Self:
        """It shares the user's functions and data, but not what is learned about a constraint."""
        region = self._run.constraints
        shared: list[Any] = [self._run.hess, *(linear.normals for linear in region.linear)]
        for each in region.nonlinear:
            shared += each.function.fun, each.function.jac, each.function.args
        return deepcopy(self, {id(item): item for item in shared})

    def __getstate__(self) -> tuple[Any, ...]:
        """A copy or a pickle is a checkpoint, with the functions that the solver calls."""
        run, file = self._run, BytesIO()
        pack(file, checkpoint.entries(run))
        constraints = run.constraints if run.constraints.nonlinear else None
        return file.getvalue(), run.hess, constraints, self._may_tell

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        data, hess, constraints, may_tell = state
        self._adopt(
            *checkpoint.restore(Archive(BytesIO(data), "the pickle"), hess, constraints, {})
        )
        self._may_tell &= may_tell
