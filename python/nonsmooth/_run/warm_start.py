"""Giving a new run what an earlier one has learned."""

import numpy as np

from .._core.checks import Array
from .._core.warn import warn
from .._result.result import Result
from .run import Run

_POWER = 0.8
_SHORTEST_AXIS = 0.015  # over the longest


def _tempered(root: Array, slopes: Array) -> Array | float:
    """A run ends with a metric that has collapsed across its kinks, and the next must leave them.

    So its axes' lengths are brought closer together. The value 0 stands for no metric.
    """
    if not (root.any() and slopes.any() and np.isfinite(root).all()):
        return 0.0
    slopes = np.where(slopes > 0, slopes, slopes.max())
    _, lengths, axes = np.linalg.svd(root * (slopes / slopes.max()))
    lengths = np.maximum((lengths / lengths[0]) ** _POWER, _SHORTEST_AXIS)
    return np.asarray(lengths[:, None] * axes / slopes)


def warm_start(run: Run, earlier: Result | None, reuse_cuts: bool) -> None:
    """The metric's shape carries over, and if f is the same, the cuts of the certificate."""
    if earlier is None:
        if reuse_cuts:
            warn("reuse_cuts has no effect without warm_start")
        return
    if not isinstance(earlier, Result):
        raise TypeError(f"warm_start must be a nonsmooth.Result, not {type(earlier).__name__}")
    if earlier.x.size != run.x.size:
        raise ValueError(f"warm_start has {earlier.x.size} variables, but x0 has {run.x.size}")
    state = run.state
    state["nonconvex"] = vars(earlier).get("_nonconvex", 0)
    if "_metric" in vars(earlier) and "metric_root" in state:
        state["metric_root"] = _tempered(*vars(earlier)["_metric"])
    elif not reuse_cuts and "metric_root" not in state:
        warn(f"warm_start has no effect: method {run.method.name!r} takes over no metric")
    if not reuse_cuts:
        return
    if earlier.primal is not None:
        warn(
            "reuse_cuts has no effect: the earlier cuts had payloads, which a result does not keep"
        )
        return
    cuts = earlier.certificate
    rows = np.argsort(-cuts.weights)[: max(state["cut_values"].size - 2, 0)]
    rows = rows[cuts.spreads[rows] == 0]
    state["cut_count"] = rows.size
    for part, name in ("points", "points"), ("subgradients", "subgradients"), ("values", "fun"):
        state[f"cut_{part}"][: rows.size] = cuts[name][rows]
