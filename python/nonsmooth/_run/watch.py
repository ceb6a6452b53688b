"""What happens between the iterations of a run: limits, callback, progress bar and checkpoints."""

import inspect
import time
from collections.abc import Callable
from math import inf
from typing import Any

from .._core.checks import Function, extra, function
from .._core.status import Status
from .._core.warn import warn
from .._result.result import Result
from .limits import has_goal, heed_limits
from .run import Run


def _wants_result(callback: Function) -> bool:
    try:
        return list(inspect.signature(callback).parameters) == ["intermediate_result"]
    except (TypeError, ValueError):  # a built-in without a signature
        return False


class Watch:
    """Call `look` after every evaluation, inside a `with` block."""

    def __init__(
        self,
        run: Run,
        callback: Function | None,
        progress: bool,
        save: Callable[[], None] | None = None,
        seconds_between_saves: float = 0.0,
    ) -> None:
        if callback is not None:
            function("callback", callback)
        self._run, self._callback = run, callback
        self._wants_result = callback is not None and _wants_result(callback)
        self._iterations = run.state.scalar("iterations")
        self._seen = self._iterations[0]
        self._save, self._period = save, seconds_between_saves
        self._next_save, self._has_failed = -1.0, False
        self._bar: Any = None
        if progress:
            tqdm = extra("tqdm.auto", "progress=True", "progress").tqdm
            self._bar = tqdm(desc=run.method.name, unit=" evaluations")
        self._has_limits = has_goal(run) or run.deadline < inf
        self.needs_each_step = callback is not None or has_goal(run)
        self.is_idle = callback is None and save is None and not (progress or self._has_limits)

    def __enter__(self) -> "Watch":
        if self._save is not None and not self._run.state["evaluations"]:
            self._save()  # a path that cannot be written shows before any work is done
            self._next_save = time.monotonic() + self._period
        elif self._has_limits and self._run.state["evaluations"]:
            heed_limits(self._run)  # a resumed run may be there already
        return self

    def __exit__(self, kind: object, error: BaseException | None, _: object) -> None:
        self._try_to_save(error)
        if self._bar is not None:
            self._show()
            self._bar.close()

    def _try_to_save(self, error: BaseException | None = None) -> None:
        """A failure must cost neither the run nor its result, and must not hide the `error`."""
        if self._save is None:
            return
        try:
            self._save()
            self._has_failed = False
        except Exception as failure:
            message = f"the checkpoint was not written, and any earlier one stands: {failure!r}"
            if error is not None:
                error.add_note(message)
            elif not self._has_failed:
                warn(message, RuntimeWarning)
            self._has_failed = True
        self._next_save = time.monotonic() + self._period

    def look(self) -> None:
        if self._has_limits:
            heed_limits(self._run)
        if self._bar is not None:
            self._show()
        if self._save is not None and time.monotonic() >= self._next_save:
            self._try_to_save()
        if self._callback is not None and self._iterations[0] > self._seen:
            self._seen = self._iterations[0]
            self._call_back(self._callback)

    def _show(self) -> None:
        state = self._run.state
        text = f"f={state['best_f']:.8g}, stationarity={state['stationarity']:.1e}"
        self._bar.set_postfix_str(text, refresh=False)
        self._bar.update(int(state["evaluations"]) - self._bar.n)

    def _call_back(self, callback: Function) -> None:
        state = self._run.state
        x = state["best_x"].copy()
        try:
            if not self._wants_result:
                callback(x)
                return
            callback(
                intermediate_result=Result(
                    x=x,
                    fun=float(state["best_f"]),
                    nit=int(state["iterations"]),
                    nfev=int(state["evaluations"]),
                    stationarity=float(state["stationarity"]),
                )
            )
        except StopIteration:
            self._run.halt(Status.STOPPED)
            state["status"] = Status.STOPPED  # as in SciPy, also in the last iteration
