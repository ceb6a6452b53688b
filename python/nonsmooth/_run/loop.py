"""The loop that every solver runs in, with its options: checkpoints, warm start, time, display."""

from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from .._core.checks import Array, Function
from .._core.methods import LOOP_OPTIONS, Method, Real, Switch
from .._core.status import Status
from .._derivatives.differences import OutOfBudget
from .._problem.constraints import Constraints
from .._problem.functions import VectorFunction
from .._result.result import Result
from . import checkpoint
from .limits import deadline_after
from .run import Run
from .same_problem import require_same_problem
from .warm_start import warm_start
from .watch import Watch


class Loop:
    """One call of a solver. It goes through these methods in their order:

        loop = Loop(given, callback, progress)
        run = loop.resumed(...) or loop.begun(a new run with loop.options)
        result = loop.result_of(run, function, steps)
        return loop.present(result)

    `options` are those that are left for the method.
    """

    def __init__(self, given: Mapping[str, Any], callback: Function | None, progress: bool) -> None:
        self.options = {name: value for name, value in given.items() if name not in LOOP_OPTIONS}
        own = {**LOOP_OPTIONS, **{k: v for k, v in given.items() if v is not None}}
        self.executor, self.relative_step = own["executor"], own["finite_diff_rel_step"]
        self.deadline = deadline_after(own["max_seconds"])
        self._callback, self._progress, self._prints = callback, progress, own["disp"]
        self._warm = own["warm_start"], own["reuse_cuts"]
        self._path, self._period = own["checkpoint"], 0.0
        self._resumes = own["resume"] is not False and Switch().checked("resume", own["resume"])
        if self._path is not None:
            self._path = checkpoint.path_of("checkpoint", self._path)
            self._period = Real(ends="[]").checked("checkpoint_seconds", own["checkpoint_seconds"])
        elif self._resumes:
            raise ValueError("resume=True needs a checkpoint")

    def resumed(
        self,
        x0: Array,
        region: Constraints,
        value: Callable[[Run, Array], Any],
        method: Method | None = None,
        hess: Function | None = None,
        rebuild: checkpoint.Rebuild | None = None,
    ) -> Run | None:
        """The run of the checkpoint, if there is one.

        `value` gives f at a point, to show that the problem is the same. `method` is the one that
        the user has named. `rebuild` makes a new run of a kind that `minimize` does not have.
        """
        path: Path | None = self._path
        if path is None or not path.exists():
            return None
        if not self._resumes:
            raise FileExistsError(f"{path} exists; pass resume=True to go on from it, or delete it")
        run = checkpoint.load(path, hess, region, self.options, rebuild)[0]
        if method not in (None, run.method):
            raise ValueError(f"{path} is a run of {run.method.name!r}, not of {method.name!r}")
        require_same_problem(run, partial(value, run), x0)
        return run

    def begun(self, run: Run) -> Run:
        warm_start(run, *self._warm)
        run.begin()
        return run

    def result_of(
        self, run: Run, function: VectorFunction, steps: Callable[[Run, Watch], None]
    ) -> Result:
        """`steps` answers the run's requests until there is none.

        After each step it calls `watch.look`, which may end the run.
        """
        run.deadline = function.deadline = self.deadline
        run.by_differences |= function.by_differences
        if "gap" in run.settings and (run.by_differences or not run.has_cuts):
            raise ValueError(
                "gap needs cuts that are exact: those of minimize, with subgradients from jac"
            )
        if not run.constraints.nonlinear:
            function.target = run.settings.get("target", function.target)
        save = None if self._path is None else partial(checkpoint.save, run, self._path)
        with Watch(run, self._callback, self._progress, save, self._period) as watch:
            try:
                steps(run, watch)
            except OutOfBudget:
                run.state["evaluations"] = function.calls
                run.halt(Status.BUDGET_SPENT)
                watch.look()
        run.state.is_spent = True
        return run.result()

    def present(self, result: Result) -> Result:
        if self._prints:
            print(result)
        return result
