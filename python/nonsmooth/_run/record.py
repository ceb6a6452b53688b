"""The record of a run: its cuts, metric and units, as arrays under the names of a checkpoint.

A checkpoint stores it with the settings and the history. A result keeps it for a warm start and
for the lower bound, and is pickled with it.
"""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._core.state import State
from .formats import FACTS, STORES

if TYPE_CHECKING:
    from .run import Run

_OF_A_CUT = (
    "cut_points",
    "cut_subgradients",
    "cut_values",
    "cut_weights",
    "cut_spreads",
    "cut_sources",
)
_OF_A_ROW = ("normals", "row_lower", "row_upper", "row_multipliers")
_OF_SPARSE_ROWS = ("row_starts", "row_columns", "row_entries")
_NUMBERS = ("best_f", "best_violation", "nonconvex", "f_scale", "noise", "stated_noise", "rounding")
_MOST_ELEMENTS = 2**21  # of a matrix that a result keeps whole; of a larger one, what has weight


def store_of(part: str, state: State) -> str | None:
    """The store of cuts for whose slots this part has a row each, if there is one."""
    store = part.partition("_")[0]
    return store if store in STORES and state[part].ndim else None


def stored_parts(state: State) -> dict[str, Any]:
    """Views of all parts of the state that a checkpoint names."""
    return {
        name: state[part][: state[f"{store}_count"]]
        if (store := store_of(part, state))
        else state[part]
        for name, part in FACTS.items()
        if part in state
    }


def record(run: "Run") -> dict[str, Any]:
    """Its arrays are views. Bounds and rows are there if the problem has them."""
    state, count = run.state, int(run.state["cut_count"])
    facts: dict[str, Any] = {name: state[name][:count] for name in _OF_A_CUT}
    names = ["best_x", *_NUMBERS]
    if state.sizes.bounds:
        names += "lower", "upper"
    if state.sizes.rows:
        names += filter(state.__contains__, _OF_A_ROW + _OF_SPARSE_ROWS)
    for name in names:
        facts[name] = state[FACTS[name]][()]
    return facts | {
        "payload_slots": np.array(list(run.payloads.slots), int),
        "payloads": list(run.payloads.slots.values()),
        "by_differences": run.by_differences or bool(state["least_error"]),
        "lower_bound": run.bound.so_far(run),
        **run.facts(),
    }


def kept_record(run: "Run", certificate: Any) -> dict[str, Any]:
    """A copy, for a result. If the cuts are too many to hold twice, it shares the certificate's."""
    facts, state = record(run), run.state
    if "metric_root" in state:
        facts["metric_root"], facts["largest_slopes"] = (
            state["metric_root"],
            state["largest_slopes"],
        )
    shared = {}
    if facts["cut_points"].size > _MOST_ELEMENTS or state.gives_up_cuts:
        slots = np.flatnonzero(facts["cut_weights"])
        shared = {f"cut_{name}": certificate[name] for name in ("points", "subgradients")}
        facts |= {name: facts[name][slots] for name in _OF_A_CUT if name not in shared}
        payloads = {new: run.payloads.slots.get(old) for new, old in enumerate(slots.tolist())}
        facts["payload_slots"] = np.array([k for k, p in payloads.items() if p is not None], int)
        facts["payloads"] = [each for each in payloads.values() if each is not None]
    if "normals" in facts and facts["normals"].size > _MOST_ELEMENTS:
        facts |= {name: facts[name][facts["row_multipliers"] != 0] for name in _OF_A_ROW}
    for name, value in facts.items():
        if type(value) is np.ndarray:
            facts[name] = shared[name] if name in shared else value.copy()
    facts["payload_form"], facts["payload_types"] = run.payloads.form, run.payloads.types
    return facts
