"""The sentence that tells how a run ended."""

from .._core.state import State
from .._core.status import (
    AT_THE_EDGE,
    EMPTY_POLYHEDRON,
    LIMITED_ACCURACY,
    MAY_BE_AT_THE_EDGE,
    MESSAGES,
    NOT_FINITE_AT_START,
    UNINFORMATIVE,
    Status,
)


def accuracy(state: State) -> float:
    """How far f may be above the minimum after a success."""
    return float(state["limits"][0]) if state["status"] == Status.SUCCESS else float("inf")


def noise(state: State) -> float:
    """The error of the values near the best point."""
    return float(max(state["noise"], state["rounding"]))


def message(state: State) -> str:
    status = Status(int(state["status"]))
    if status == Status.SUCCESS and state["limited_by"] and state["f_scale"]:
        reason = LIMITED_ACCURACY[int(state["limited_by"])]
        details = {"accuracy": accuracy(state), "noise": noise(state)}
        return f"{MESSAGES[status]} {reason.format(**details)}"
    if status == Status.INFEASIBLE and not state["best_source"]:
        return EMPTY_POLYHEDRON
    if status == Status.NOT_FINITE and not state["iterations"] and not state["started"]:
        return NOT_FINITE_AT_START
    if status == Status.STALLED and state["at_edge"]:
        return AT_THE_EDGE
    if status == Status.BUDGET_SPENT and state["at_edge"]:
        return f"{MESSAGES[status]} {MAY_BE_AT_THE_EDGE}"
    if status == Status.STALLED and state["is_blind"]:
        return UNINFORMATIVE
    return MESSAGES[status]
