"""The sentence that tells how a run ended."""

from .._core.state import State
from .._core.status import (
    AT_THE_EDGE,
    EMPTY_POLYHEDRON,
    EVIDENCE,
    LIMITED_ACCURACY,
    MAY_BE_AT_THE_EDGE,
    MESSAGES,
    NOT_FINITE_AT_START,
    ON_A_PLATEAU,
    RUNNING_OFF,
    UNINFORMATIVE,
    WITHOUT_SEARCH,
    Status,
)


def accuracy(state: State) -> float:
    """How far f may be above the minimum after a success."""
    return float(state["limits"][0]) if state["status"] == Status.SUCCESS else float("inf")


def evidence(state: State) -> str | None:
    """What stands behind a success."""
    return EVIDENCE[int(state["evidence"])] if state["status"] == Status.SUCCESS else None


def noise(state: State) -> float:
    """The error of the values near the best point."""
    return float(max(state["noise"], state["rounding"]))


def may_be_on_plateau(state: State) -> bool:
    """Only a convex f is sure to be lowest where it is flat. Under constraints, a constant f is how
    a feasible point is asked for."""
    if state["status"] != Status.SUCCESS:
        return False
    if state.sizes.pieces and state["is_saturated"]:
        return True
    if not state["is_flat"]:
        return False
    is_constant = not (state["largest_slopes"].any() or state.sizes.rows or state.sizes.nonlinear)
    return bool(state["nonconvex"] or is_constant)


def _of_success(state: State) -> str:
    sentences = [MESSAGES[Status.SUCCESS]]
    if state["limited_by"] and state["f_scale"]:
        reason = LIMITED_ACCURACY[int(state["limited_by"])]
        sentences.append(reason.format(accuracy=accuracy(state), noise=noise(state)))
    if evidence(state) == "stationarity":
        sentences.append(WITHOUT_SEARCH)
    if may_be_on_plateau(state):
        sentences.append(ON_A_PLATEAU)
    return " ".join(sentences)


def _has_run_off(state: State) -> bool:
    """x has grown a thousandfold since f last fell by a hundredth."""
    size = max(state["best_x"].max(), -state["best_x"].min())
    return bool(size > 1e3 * max(state["growth"][1], 1) and state["growth"][1])


def message(state: State) -> str:
    status = Status(int(state["status"]))
    if status in (Status.SUCCESS, Status.STALLED, Status.BUDGET_SPENT) and _has_run_off(state):
        return f"{_of_ending(status, state)} {RUNNING_OFF}"
    return _of_ending(status, state)


def _of_ending(status: Status, state: State) -> str:
    if status == Status.SUCCESS:
        return _of_success(state)
    if status == Status.INFEASIBLE and not state["best_source"]:
        return EMPTY_POLYHEDRON
    if status == Status.NOT_FINITE and not state["iterations"] and not state["started"]:
        return NOT_FINITE_AT_START
    if status == Status.STALLED and state["at_edge"]:
        return AT_THE_EDGE
    if status == Status.BUDGET_SPENT and state["at_edge"]:
        return f"{MESSAGES[status]} {MAY_BE_AT_THE_EDGE}"
    if status == Status.STALLED and state["is_uninformative"]:
        return UNINFORMATIVE
    return MESSAGES[status]
