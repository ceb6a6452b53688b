"""The record of a run: its cuts, metric and units, as arrays under the names of a checkpoint.

A checkpoint stores it with the settings and the history. A result keeps it for a warm start and
for the lower bound, and is pickled with it.
"""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from .._core.state import State
from .formats import FACTS, STORES

if TYPE_CHECKING:
    from .run import Run

_OF_A_CUT = ("cut_points", "cut_subgradients", "cut_values", "cut_weights", "cut_spreads")
_OF_A_ROW = ("normals", "row_lower", "row_upper", "row_multipliers")
_OF_THE_MODEL = (*_OF_A_CUT, "cut_sources", *_OF_A_ROW, "row_starts", "row_columns", "row_entries")
_VECTORS = ("best_x", "lower", "upper")
_NUMBERS = """
    best_f best_violation nonconvex f_scale noise stated_noise rounding least_error
    """.split()  # noqa: SIM905
_MOST_ELEMENTS = 2**21  # of a matrix that a result keeps whole; of a larger one, what has weight


def store_of(part: str, state: State) -> str | None:
    """The store of cuts for whose slots this part has a row each, if there is one."""
    store = part.partition("_")[0]
    return store if store in STORES and state[part].ndim else None


def _parts(state: State, names: Iterable[str]) -> dict[str, Any]:
    parts = {name: state[FACTS[name]] for name in names if FACTS[name] in state}
    counts = {f"{store}_": int(state[f"{store}_count"]) for store in STORES}
    return {
        name: part[: counts[name[:4]]] if name[:4] in counts and part.ndim else part
        for name, part in parts.items()
    }


def record(
    run: "Run", names: Iterable[str] = (*_OF_THE_MODEL, *_VECTORS, *_NUMBERS)
) -> dict[str, Any]:
    """Views of those parts of the state, and what the run holds beside it."""
    return {
        **_parts(run.state, names),
        "payload_slots": np.array(list(run.payloads.slots), int),
        "payloads": list(run.payloads.slots.values()),
        "by_differences": run.by_differences,
        "lower_bound": run.bound.so_far(run),
        **run.facts(),
    }


def kept_record(run: "Run", certificate: Any) -> dict[str, Any]:
    """A copy, for a result. If the cuts are too many to hold twice, it shares the certificate's."""
    facts, state = record(run), run.state
    if "metric_root" in state:
        facts |= _parts(state, ("metric_root", "largest_slopes"))
    shared = {}
    if facts["cut_points"].size > _MOST_ELEMENTS or state.gives_up_cuts:
        slots = np.flatnonzero(facts["cut_weights"])
        shared = {f"cut_{name}": certificate[name] for name in ("points", "subgradients")}
        facts |= {k: facts[k][slots] for k in (*_OF_A_CUT, "cut_sources") if k not in shared}
        payloads = {new: run.payloads.slots.get(old) for new, old in enumerate(slots.tolist())}
        facts["payload_slots"] = np.array([k for k, p in payloads.items() if p is not None], int)
        facts["payloads"] = [each for each in payloads.values() if each is not None]
    if "normals" in facts and facts["normals"].size > _MOST_ELEMENTS:
        facts |= {name: facts[name][facts["row_multipliers"] != 0] for name in _OF_A_ROW}
    for name, value in facts.items():
        if type(value) is np.ndarray and name not in shared:
            facts[name] = value.copy() if value.ndim else value[()]
    return facts | shared | {"payload_form": run.payloads.form, "payload_types": run.payloads.types}
