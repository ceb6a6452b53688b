"""The payloads of the stored cuts, and their weighted mean."""

from collections.abc import Iterator, Mapping
from math import prod
from typing import Any

import numpy as np

from .._core.checks import LARGEST_INTEGER, Array, numbers
from .._core.sparse import sound
from .._core.state import State

# How a payload is built, in a form that JSON can hold: ["array", shape], ["list", forms] or
# ["dict", [[key, form], ...]].
Form = list[Any]


def _split(payload: Any, leaves: list[Array]) -> Form:
    if isinstance(payload, Mapping):
        return ["dict", [[key, _split(payload[key], leaves)] for key in sorted(payload, key=repr)]]
    if isinstance(payload, tuple | list) and not all(map(np.isscalar, payload)):
        return ["list", [_split(part, leaves) for part in payload]]
    dense = sound("the payload", payload).toarray() if hasattr(payload, "toarray") else payload
    array = numbers("the payload", dense, "biuf", "numbers, or lists or dicts of arrays")
    leaves.append(array.astype(np.float64).reshape(-1))
    return ["array", list(array.shape)]


def _join(form: Form, flat: Array, taken: list[int]) -> Any:
    kind, parts = form
    if kind == "dict":
        return {key: _join(part, flat, taken) for key, part in parts}
    if kind == "list":
        return [_join(part, flat, taken) for part in parts]
    taken[0] += (size := prod(parts))
    return flat[taken[0] - size : taken[0]].reshape(parts)[()]


class Payloads:
    """One flat array for each slot of the store, which follows the merges of the cuts."""

    def __init__(self) -> None:
        self.form: Form | None = None
        self.slots: dict[int, Array] = {}

    def flattened(self, payload: Any) -> Array:
        leaves: list[Array] = [np.empty(0)]
        form = _split(payload, leaves)
        if self.form is not None and self.form != form:
            raise ValueError(f"the payload has the form {form}, but earlier ones had {self.form}")
        self.form = form
        return np.concatenate(leaves)

    def follow(self, state: State, flat: Array | None) -> None:
        """After a step that took in an evaluation with this payload."""
        slot = int(state["cut_newest"]) - 1
        if flat is None:
            self.slots.pop(slot, None)
        elif slot >= 0:
            self.slots[slot] = flat

    def merge(self, state: State) -> None:
        for into, other, share in _merges(state):
            if into in self.slots and other in self.slots:
                self.slots[into] = (1 - share) * self.slots[into] + share * self.slots[other]
            else:
                self.slots.pop(into, None)

    def mean(self, state: State) -> Any:
        """None unless every cut with weight has a payload."""
        if self.form is None:
            return None
        weights = state["cut_weights"]
        rows = weights[: state["cut_count"]].nonzero()[0].tolist()
        if not rows or not self.slots.keys() >= set(rows):
            return None
        total = sum(weights[row] * self.slots[row] for row in rows)
        return _join(self.form, np.asarray(total), [0])


def _merges(state: State) -> Iterator[tuple[int, int, float]]:
    slots, shares = state["cut_merged_slots"], state["cut_merged_shares"]
    for k in range(state["cut_merges"]):
        yield int(slots[2 * k]) - 1, int(slots[2 * k + 1]) - 1, float(shares[k])


def zeros(form: Form) -> Any:
    """A payload of that form."""
    return _join(form, np.broadcast_to(0.0, LARGEST_INTEGER), [0])
