"""What happens between the iterations of a run: limits, callback, progress bar and checkpoints."""

import time
import weakref
from collections.abc import Callable
from functools import partial
from math import inf
from typing import Any

from .._core.checks import Function, extra, function
from .._core.status import Status
from .._core.warn import warn
from .._result.model_minimum import MOST_DENSE_ORDER
from .._result.result import Result
from .limits import has_goal, heed_limits, limit_next_step
from .run import Run
from .wrapped import wants_result

NEGATED: Any = object()  # as `progress`: the bar shows -f
_SHARE_FOR_THE_BAR = 0.05  # of the time, that its bound may take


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
        self._wants_result = callback is not None and wants_result(callback)
        self._iterations = run.state.scalar("iterations")
        self._seen = self._iterations[0]
        self._save, self._period = save, seconds_between_saves
        self._next_save, self._has_failed = -1.0, False
        self._bar: Any = None
        self._sign, self._next_bound = -1 if progress is NEGATED else 1, 0.0
        if progress:
            tqdm = extra("tqdm.auto", "progress=True", "progress").tqdm
            self._bar = tqdm(desc=run.method.name, unit=" evaluations")
        self._has_limits = has_goal(run) or run.deadline < inf
        self.needs_each_step = callback is not None or has_goal(run)
        self.is_idle = callback is None and save is None and not (progress or self._has_limits)

    def __enter__(self) -> "Watch":
        limit_next_step(self._run)
        if self._save is not None and not self._run.state["evaluations"]:
            self._save()  # a path that cannot be written shows before any work is done
            self._next_save = time.monotonic() + self._period
        elif self._has_limits and self._run.state["evaluations"]:
            heed_limits(self._run)  # a resumed run may be there already
        return self

    def __exit__(self, kind: object, error: BaseException | None, _: object) -> None:
        self._try_to_save(error)
        if self._bar is not None:
            self._show(has_ended=error is None)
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

    def _show(self, has_ended: bool = False) -> None:
        run, state = self._run, self._run.state
        if has_ended or time.monotonic() >= self._next_bound:
            began = time.monotonic()
            run.bound.read(run, solves=run.x.size <= MOST_DENSE_ORDER)
            self._next_bound = began + (time.monotonic() - began) / _SHARE_FOR_THE_BAR
        text = f"f={self._sign * state['best_f']:.8g}, "
        if (bound := run.bound.so_far(run)) > -inf:
            text += f"bound={self._sign * bound:.8g}, "
        self._bar.set_postfix_str(f"{text}stationarity={state['stationarity']:.1e}", refresh=False)
        self._bar.update(int(state["evaluations"]) - self._bar.n)

    def _call_with_result(self, callback: Function) -> None:
        run, state = self._run, self._run.state
        result = Result(
            x=state["best_x"].copy(),
            fun=float(state["best_f"]),
            nit=int(state["iterations"]),
            nfev=int(state["evaluations"]),
            stationarity=float(state["stationarity"]),
        )
        vars(result)["_bound"], reference = partial(run.bound.read, run), weakref.ref(result)
        try:
            callback(intermediate_result=result)
        finally:
            # One that the callback has kept cannot hold on to the cuts, so it gets a cheap bound.
            del result
            if (kept := reference()) is not None and callable(vars(kept)["_bound"]):
                is_boxed = run.constraints.bounds is not None
                bound = run.bound.read(run, solves=False) if is_boxed else run.bound.so_far(run)
                vars(kept)["_bound"] = bound

    def _call_back(self, callback: Function) -> None:
        run = self._run
        try:
            if self._wants_result:
                self._call_with_result(callback)
            else:
                callback(run.state["best_x"].copy())
        except StopIteration:
            run.halt(Status.STOPPED)
            run.state["status"] = Status.STOPPED  # as in SciPy, also in the last iteration
            run.has_proved_gap = False
