"""What a sum's run takes over from the record of an earlier one: metric, step size and cuts."""

from collections.abc import Callable, Mapping
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from .._core.bundle import Bundle
from .._core.checks import Array, Function
from .._core.state import State
from .._problem.terms import Indices
from .._result.cuts import FEASIBILITY, Cuts
from .._result.primal import as_returned
from .._result.term_cuts import cuts_of
from .._result.term_payloads import payload_of_term

Facts = Mapping[str, Any]


def metric_facts(state: State) -> dict[str, Array]:
    names = ["term_scale", "term_units", "term_diagonal"]
    return {name: state[name] for name in names + ["term_root"] * int(state["term_is_dense"])}


def take_metric(state: State, facts: Facts) -> None:
    """Added variables get the median of the others' units."""
    old = facts["term_units"].size
    if not (0 < facts["term_scale"] < np.inf and np.isfinite(facts["term_diagonal"]).all()):
        return
    state["term_is_warm"], state["term_scale"] = 1, facts["term_scale"]
    for name in ("term_units", "term_diagonal"):
        state[name] = np.pad(facts[name], (0, state[name].size - old), "median")
    if "term_root" in facts and state["term_root"].size:
        state["term_is_dense"] = 1
        state["term_root"] = np.diag(np.sqrt(state["term_diagonal"]))
        state["term_root"][:old, :old] = facts["term_root"]
    else:
        state["term_units"] = np.sqrt(state["term_diagonal"])


def _payloads(facts: Facts) -> dict[int, Array]:
    return dict(zip(facts["term_payload_places"].tolist(), facts["term_payloads"], strict=True))


class Inheritance(NamedTuple):
    """Cuts that wait for the first evaluation, and their rows in the earlier bundle."""

    cuts: Cuts
    rows: Indices
    facts: Facts

    @classmethod
    def of(cls, facts: Facts, reuse: Function | bool, x0: Array) -> "Inheritance":
        """All the earlier cuts if f is unchanged, and otherwise those that `reuse` renews."""
        bundle = {name.removeprefix("term_"): part for name, part in facts.items()}
        cuts = cuts_of(bundle, facts["term_groups"], facts["best_x"])
        rows = np.arange(cuts.owners.size)
        if callable(reuse):
            cuts, is_kept = cuts.renewed(reuse, x0, _payloads_of(facts))
            rows = rows[is_kept]
        return cls(cuts, rows, facts)

    def only(self, chosen: Any) -> "Inheritance":
        return Inheritance(self.cuts.only(chosen), self.rows[chosen], self.facts)

    def written_into(self, bundle: Bundle) -> tuple[Bundle, dict[int, Array | None]]:
        """The bundle, which has no pending rows, and the payloads of its new places."""
        cuts, facts, is_limit = self.cuts, self.facts, self.cuts.owners == FEASIBILITY
        places = facts["term_places"][self.rows[~is_limit]]
        old, which, users = np.unique(places, return_inverse=True, return_counts=True)
        heights = np.where(is_limit, cuts.heights_at(0 * cuts.x), cuts.heights)
        bundle = bundle.with_rows(cuts.slopes, heights, cuts.owners + 1, points=old.size)
        new = np.flatnonzero(bundle["users"] == 0)[: old.size]
        bundle["users"][new], bundle["points"][new], bundle["squares"][new] = users, cuts.x, 0
        bundle["spreads"][new] = facts["term_spreads"][old - 1]
        rows = int(bundle["count"]) + np.arange(heights.size)
        bundle["places"][rows[is_limit]], bundle["places"][rows[~is_limit]] = 0, new[which] + 1
        bundle["idle"][rows], bundle["inherited"][rows] = facts["term_idle"][self.rows], 1
        bundle["weights"][rows], bundle["first_half"][rows] = cuts.weights, cuts.weights / 2
        bundle["count"], bundle["pending"] = bundle["count"] + rows.size, 0
        payloads = map(_payloads(facts).get, old.tolist())
        return bundle, dict(zip((new + 1).tolist(), payloads, strict=True))


def _payloads_of(facts: Facts) -> Callable[[int], list[Any] | None]:
    """For a cut, those of its model's terms. A folded cut has only means, which nobody returned."""
    groups, flat = facts["term_groups"], _payloads(facts)
    firsts = np.searchsorted(groups, np.arange(groups[-1] + 2)).tolist()
    owners, places = facts["term_owners"].tolist(), facts["term_places"].tolist()

    @cache
    def whole(place: int) -> Any:
        if facts["term_spreads"][place - 1] > 0 or place not in flat:
            return None
        return as_returned(facts["payload_form"], facts["payload_types"], flat[place])

    def payloads_of(j: int) -> list[Any] | None:
        if (payload := whole(places[j])) is None or facts["term_is_plain"]:
            return None if payload is None else [payload]
        each = [payload_of_term(payload, k) for k in range(*firsts[owners[j] - 1 : owners[j] + 1])]
        return None if any(one is None for one in each) else each

    return payloads_of
