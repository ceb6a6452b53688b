"""The lower bound that the record of a run proves, if f is convex."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._core.checks import Array
from .._problem.terms import Rows
from .cuts import FEASIBILITY, Cuts
from .model_minimum import Model
from .term_cuts import cuts_of

Facts = Mapping[str, Any]

_ROUNDING = 4 * float(np.finfo(float).eps)
_MOST_ERROR = 1e-7  # of values that count as exact, over the size of f; an LP solver's have less


def plain_cuts(facts: Facts, x: Array) -> Cuts:
    """Each is lowered by the rounding of its height at x."""
    slopes, values, offsets = (
        facts["cut_subgradients"],
        facts["cut_values"],
        x - facts["cut_points"],
    )
    changes = slopes * offsets
    heights = values + changes.sum(1) - _ROUNDING * (abs(values) + abs(changes).sum(1))
    owners, groups = np.zeros(values.size, int), np.zeros(1, int)
    return Cuts(x, owners, heights, Rows.of_dense(slopes), facts["cut_weights"], groups)


def _term_cuts(facts: Facts, x: Array) -> Cuts:
    bundle = {k.removeprefix("term_"): v for k, v in facts.items() if k.startswith("term_")}
    cuts = cuts_of(bundle, facts["term_groups"], x)
    rounding = _ROUNDING * (abs(bundle["values"][: cuts.heights.size]) + abs(cuts.heights))
    return cuts._replace(heights=cuts.heights - rounding)


def _with_rows(cuts: Cuts, facts: Facts) -> Cuts:
    """Each finite limit of a linear constraint is a feasibility cut."""
    if not np.size(facts.get("row_lower", ())):
        return cuts
    if "row_starts" in facts:
        end = facts["row_starts"][-1]
        rows = Rows(facts["row_starts"], facts["row_columns"][:end] - 1, facts["row_entries"][:end])
    else:
        rows = Rows.of_dense(facts["normals"])
    values = rows.times(cuts.x)
    rounding = _ROUNDING * rows._replace(entries=abs(rows.entries)).times(abs(cuts.x))
    blocks, heights, weights = [cuts.slopes], [cuts.heights], [cuts.weights]
    for sign, limits in (1, facts["row_upper"]), (-1, facts["row_lower"]):
        is_finite = np.isfinite(limits)
        blocks.append(rows._replace(entries=sign * rows.entries).only(is_finite))
        heights.append((sign * (values - limits) - rounding)[is_finite])
        weights.append(np.maximum(sign * facts["row_multipliers"], 0)[is_finite])
    owners = np.append(cuts.owners, np.full(sum(map(len, heights[1:])), FEASIBILITY))
    slopes = Rows.stacked(blocks)
    return Cuts(
        cuts.x, owners, np.concatenate(heights), slopes, np.concatenate(weights), cuts.groups
    )


def is_refuted(facts: Facts) -> bool:
    """The run has seen that its cuts need not lie below f."""
    is_concave = facts["nonconvex"] or np.any(facts.get("term_nonconvex", 0))
    return bool(is_concave or facts["by_differences"])


def model_of(facts: Facts) -> Model | None:
    """None if some term has no cut yet."""
    x, is_sum = facts["best_x"], "term_groups" in facts
    if not np.size(facts.get("term_groups" if is_sum else "cut_values", ())):
        return None
    with np.errstate(all="ignore"):
        cuts = _with_rows((_term_cuts if is_sum else plain_cuts)(facts, x), facts)
    cuts = cuts.only(np.isfinite(cuts.heights))
    if np.setdiff1d(cuts.groups, cuts.owners).size:
        return None
    free = np.full(x.size, np.inf)
    return Model(cuts, (facts["lower"], facts["upper"]) if "lower" in facts else (-free, free))


def is_below(facts: Facts, y: Array, level: float) -> bool:
    """Whether y, which is within the bounds and the rows, shows the model to be that low."""
    with np.errstate(all="ignore"):
        if "term_groups" not in facts:
            changes = np.einsum("ji,ji->j", facts["cut_subgradients"], y - facts["cut_points"])
            return bool((facts["cut_values"] + changes < level).all())
        if not facts["term_groups"].size:
            return True
        cuts = _term_cuts(facts, y)
        sizes = cuts.slopes._replace(entries=abs(cuts.slopes.entries)).times(abs(y))
        is_inside = (cuts.heights <= _MOST_ERROR * sizes)[cuts.owners == FEASIBILITY].all()
        return bool(is_inside and Model(cuts, (y, y)).levels(cuts.heights).sum() < level)


def _largest_excess(facts: Facts, model: Model) -> float:
    """Of a cut over a value of f. A method need not have compared them all."""
    excess = model.levels(model.cuts.heights).sum() - facts["best_f"]
    if "term_groups" not in facts:
        is_value = (facts["cut_spreads"] == 0) & (facts["cut_sources"] > 0)
        cuts = plain_cuts(facts, model.cuts.x)
        offsets, slopes = (facts["cut_points"][is_value] - cuts.x).T, facts["cut_subgradients"]
        values = facts["cut_values"][is_value]
        sizes = abs(slopes) @ abs(offsets) + abs(values)
        above = cuts.heights[:, None] + slopes @ offsets - values - _MOST_ERROR * sizes
        excess = np.fmax.reduce(above, None, initial=excess)
    return float(excess) if excess > 0 else 0.0


def error_of_cuts(facts: Facts, model: Model) -> float:
    """By how much they may lie above f. Infinity if they show that f is noisy, or not convex."""
    with np.errstate(all="ignore"):
        found = max(float(facts["noise"]), _largest_excess(facts, model))
    stated = float(facts["stated_noise"])
    size = max(
        abs(model.levels(model.cuts.heights)).sum(), facts["f_scale"], 1e7 * facts["rounding"]
    )
    return max(found, stated) if found <= max(2 * stated, _MOST_ERROR * size) else np.inf


def lower_bound(facts: Facts, model: Model | None, proved: float) -> float:
    """The better of what the model has `proved` and the bound that the run had before."""
    if is_refuted(facts):
        return -np.inf
    bound, f = float(facts["lower_bound"]), float(facts["best_f"])
    if model is not None and max(bound, proved) > -np.inf:
        if (error := error_of_cuts(facts, model)) == np.inf:
            return -np.inf
        bound = max(bound, proved - error)
    if facts["best_violation"] or not bound > f:
        return bound
    # The best point holds its constraints, and f its digits, only to rounding.
    return f if bound - f <= _MOST_ERROR * max(abs(f), facts["f_scale"]) else -np.inf


def best_bound(facts: Facts) -> float:
    model = None if is_refuted(facts) else model_of(facts)
    return lower_bound(facts, model, model.bound()[0] if model else -np.inf)
