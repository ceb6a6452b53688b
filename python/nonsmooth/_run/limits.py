"""The endings that the user asks for beside the stopping test: a target, a gap, a time."""

import time
from math import inf, isfinite, nan
from typing import TYPE_CHECKING, Any

from .._core.methods import Real
from .._core.status import EVIDENCE, Status

if TYPE_CHECKING:
    from .run import Run

_GRACE = 0.5  # seconds; a step that is given up is lost, so a short one may finish


def deadline_after(max_seconds: Any) -> float:
    """A time of `time.monotonic`."""
    if max_seconds is None:
        return inf
    return time.monotonic() + Real(ends="(]").checked("max_seconds", max_seconds)


def has_goal(run: "Run") -> bool:
    """It must be looked at after every evaluation."""
    return "target" in run.settings or "gap" in run.settings


def _best_feasible(run: "Run") -> float:
    state = run.state
    return float(state["best_f"]) if state["best_source"] and not state["best_violation"] else nan


def _proves(run: "Run", bound: float) -> bool:
    return run.bound.read(run, bound) >= bound


def limit_next_step(run: "Run") -> None:
    if run.deadline < inf:
        run.state["seconds_left"] = max(run.deadline - time.monotonic(), 0) + _GRACE


def heed_limits(run: "Run") -> None:
    """After a step. A target that is reached goes before any other ending of that step."""
    state = run.state
    f = _best_feasible(run) if has_goal(run) else nan
    if f <= run.settings.get("target", nan):
        run.halt(Status.TARGET_REACHED)
        state["status"] = Status.TARGET_REACHED
    elif "gap" in run.settings and isfinite(f) and _proves(run, f - run.settings["gap"] * abs(f)):
        run.halt(Status.STOPPED)  # which completes the certificate
        state["status"], state["evidence"] = Status.SUCCESS, EVIDENCE.index("proof")
        run.has_proved_gap = True
    limit_next_step(run)
    if time.monotonic() >= run.deadline:
        run.is_late = bool(run.request or state["evaluations"] < state["max_evaluations"])
        run.halt(Status.BUDGET_SPENT)
