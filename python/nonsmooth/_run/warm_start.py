"""Giving a new run what an earlier one has learned."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._core.checks import Array, Function
from .._core.methods import Switch
from .._core.warn import warn
from .._result.bound import plain_cuts
from .._result.primal import as_returned
from .._result.result import Result, vector_of
from .kept_cuts import KeptCuts
from .run import Run
from .term_run import TermRun

Facts = Mapping[str, Any]

_AGGREGATE = -1  # as in fortran/run/cuts.f90
_NO_VALUE = 1e-300  # as a spread, it says that a cut's value is not that of f at its point
_POWER = 0.8
_SHORTEST_AXIS = 0.015  # over the longest


def _tempered(root: Array, slopes: Array, n: int) -> Array | float:
    """A run ends with a metric that has collapsed across its kinks, and the next must leave them.

    So its axes' lengths are brought closer together. The value 0 stands for no metric. Each added
    variable gets an axis of the greatest length.
    """
    if not (root.any() and slopes.any() and np.isfinite(root).all()):
        return 0.0
    slopes = np.where(slopes > 0, slopes, slopes.max())
    _, lengths, axes = np.linalg.svd(root * (slopes / slopes.max()))
    lengths = np.maximum((lengths / lengths[0]) ** _POWER, _SHORTEST_AXIS)
    tempered = np.eye(n) / np.median(slopes)
    tempered[: slopes.size, : slopes.size] = lengths[:, None] * axes / slopes
    return tempered


def _record_of(earlier: Result) -> Facts:
    """Releases up to 1.1.0 kept no record, but the certificate and the metric are one."""
    own = vars(earlier)
    if "_facts" in own:
        return own["_facts"]  # type: ignore[no-any-return]
    facts = {"nonconvex": own.get("_nonconvex", 0), "by_differences": False, "payload_form": None}
    if "_metric" in own:
        facts["metric_root"], facts["largest_slopes"] = own["_metric"]
    cuts = earlier.get("certificate")
    if cuts is not None and "weights" not in earlier:  # the cuts of pieces need not be cuts of f
        facts |= {f"cut_{k}": cuts[k] for k in ("points", "subgradients", "weights", "spreads")}
        facts |= {"cut_values": cuts.fun, "cut_sources": np.zeros(cuts.fun.size, int)}
        facts |= {"payload_slots": np.zeros(0, int), "payloads": []}
    return facts


def _renewed(facts: Facts, reuse: Function, x: Array, payloads: dict[int, Array]) -> dict[str, Any]:
    """The cuts as the user's function gives them at x, with the slots that they had."""

    def payload_of(slot: int) -> list[Any] | None:
        if facts["cut_sources"][slot] == _AGGREGATE or slot not in payloads:
            return None
        return [as_returned(facts["payload_form"], facts["payload_types"], payloads[slot])]

    cuts, is_kept = plain_cuts(facts, facts["best_x"]).renewed(reuse, x, payload_of)
    slopes = np.zeros((cuts.heights.size, x.size))
    slopes[cuts.slopes.row_of_each(), cuts.slopes.columns] = cuts.slopes.entries
    return {
        "slots": np.flatnonzero(is_kept),
        "points": np.broadcast_to(x, slopes.shape),
        "subgradients": slopes,
        "values": cuts.heights,
        "spreads": np.full(len(slopes), _NO_VALUE),
    }


def _keep_cuts(run: Run, facts: Facts, reuse: Function | bool) -> None:
    state = run.state
    payloads = dict(zip(facts["payload_slots"].tolist(), facts["payloads"], strict=True))
    if callable(reuse):
        cuts = _renewed(facts, reuse, run.x.copy(), payloads)
    else:
        cuts = {k: facts[f"cut_{k}"] for k in ("points", "subgradients", "values", "spreads")}
        cuts["slots"] = np.arange(cuts["values"].size)
    slots, weights = cuts.pop("slots"), facts["cut_weights"]
    heights = cuts["values"] + (cuts["subgradients"] * (run.x - cuts["points"])).sum(1)
    rows = np.lexsort((-heights, -weights[slots]))[: max(state["cut_values"].size - 2, 0)]
    if state["nonconvex"] or facts["by_differences"]:  # only near cuts are of use, and none is sure
        rows = rows[(weights[slots[rows]] > 0) & (cuts["spreads"][rows] == 0)]
        run.by_differences = bool(facts["by_differences"])
    else:
        state["stated_convex"] = 1
        cuts["spreads"] = np.maximum(cuts["spreads"], _NO_VALUE)  # a cut that is too low is valid
        run.kept = KeptCuts(run.x.copy(), heights[rows], cuts["subgradients"][rows])
    state["cut_count"] = rows.size
    cuts["sources"] = np.where(facts["cut_sources"][slots] == _AGGREGATE, _AGGREGATE, 0)
    for name, part in cuts.items():
        state[f"cut_{name}"][: rows.size] = part[rows]
    state["cut_stamps"][: rows.size] = -np.arange(rows.size)  # the last is the first to go
    if payloads:
        run.payloads.form, run.payloads.types = facts["payload_form"], facts["payload_types"]
        old = enumerate(slots[rows].tolist())
        run.payloads.slots = {new: payloads[slot] for new, slot in old if slot in payloads}


def _checked(run: Run, earlier: Any, reuse: Any) -> Function | bool:
    if not callable(reuse) and not isinstance(reuse, int | np.bool_ | np.integer):
        raise TypeError(f"reuse_cuts must be True, False or a function, not {reuse!r:.200}")
    reuse = reuse if callable(reuse) else bool(Switch().checked("reuse_cuts", reuse))
    if earlier is None:
        return reuse  # type: ignore[no-any-return]
    if not isinstance(earlier, Result):
        raise TypeError(f"warm_start must be a nonsmooth.Result, not {type(earlier).__name__}")
    old, new = np.size(vector_of(earlier)), run.x.size
    if old > new or (old < new and reuse is True):
        hint = " With more variables, reuse_cuts must be a function." * (old < new)
        raise ValueError(f"warm_start has {old} variables, but x0 has {new}.{hint}")
    return reuse  # type: ignore[no-any-return]


def warm_start(run: Run, earlier: Result | None, reuse_cuts: Any) -> None:
    """The metric's shape carries over, and with `reuse_cuts` the cuts."""
    reuse = (
        reuse_cuts
        if earlier is None and reuse_cuts is False
        else _checked(run, earlier, reuse_cuts)
    )
    if earlier is None:
        if reuse:
            warn("reuse_cuts has no effect without warm_start")
        return
    state, facts = run.state, _record_of(earlier)
    state["nonconvex"] = facts["nonconvex"] and not callable(reuse)
    if isinstance(run, TermRun):
        run.inherit(facts, reuse)
        return
    if state.sizes.pieces and np.size(vector_of(earlier)) == run.x.size:
        for name, part in vars(earlier).get("_curvature", {}).items():
            state[name] = part
    if "metric_root" in facts and "metric_root" in state:
        state["metric_root"] = _tempered(facts["metric_root"], facts["largest_slopes"], run.x.size)
    elif not reuse and "metric_root" not in state:
        warn(f"warm_start has no effect: method {run.method.name!r} takes over no metric")
    if not reuse:
        return
    if "cut_values" not in facts or not run.has_cuts:
        warn("reuse_cuts has no effect: only minimize keeps cuts from one run to the next")
    elif callable(reuse) and not facts.get("term_is_plain", True):
        warn(f"reuse_cuts has no effect: method {run.method.name!r} does not see a sum's terms")
    elif callable(reuse) and facts["payload_form"] is None:
        warn("reuse_cuts has no effect: its function needs payloads, and warm_start has none")
    elif facts["payload_form"] is None and earlier.get("primal") is not None:
        warn("reuse_cuts has no effect: warm_start is from a release that kept no payloads")
    else:
        _keep_cuts(run, facts, reuse)
