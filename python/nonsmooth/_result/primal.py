"""The payloads of the stored cuts, and their weighted mean."""

from collections import namedtuple
from collections.abc import Iterator, Mapping
from functools import cache
from importlib import import_module
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._core.checks import LARGEST_INTEGER, Array, numbers
from .._core.forms import Form, joined
from .._core.sparse import sound
from .._core.state import State


def _type_of_leaf(payload: Any, array: NDArray[Any]) -> str:
    code = array.dtype.char
    if isinstance(payload, np.ndarray):
        return f"array {code}"
    if isinstance(payload, tuple):
        return f"{_type_of_list(payload)} {''.join(np.asarray(k).dtype.char for k in payload)}"
    if hasattr(payload, "toarray"):
        return f"{type(payload).__name__} {code}"
    return f"{'list' if isinstance(payload, list | int | float) else 'array'} {code}"


def _type_of_list(payload: Any) -> str:
    if isinstance(payload, list):
        return "list"
    return ",".join(["tuple", *getattr(payload, "_fields", ())])


def _split(payload: Any, leaves: list[Array], types: list[str]) -> Form:
    """`types` gets one for each list and array: its container, and its numbers' codes."""
    if isinstance(payload, Mapping):
        keys = sorted(payload, key=repr)
        return ["dict", [[key, _split(payload[key], leaves, types)] for key in keys]]
    if isinstance(payload, tuple | list) and not all(map(np.isscalar, payload)):
        types.append(f"{_type_of_list(payload)} ")
        return ["list", [_split(part, leaves, types) for part in payload]]
    dense = sound("the payload", payload).toarray() if hasattr(payload, "toarray") else payload
    array = numbers("the payload", dense, "biuf", "numbers, or lists or dicts of arrays")
    leaves.append(array.astype(np.float64).reshape(-1))
    types.append(_type_of_leaf(payload, array))
    return ["array", list(array.shape)]


@cache
def _named_tuple(fields: tuple[str, ...]) -> Any:
    return namedtuple("Payload", fields, rename=True)


def _typed(form: Form, value: Any, types: Iterator[str]) -> Any:
    kind, parts = form
    if kind == "dict":
        return {key: _typed(part, value[key], types) for key, part in parts}
    name, codes = next(types).split(" ")
    container, *fields = name.split(",")
    if kind == "list":
        value = [_typed(part, item, types) for part, item in zip(parts, value, strict=True)]
    elif container == "tuple":
        value = [item.astype(code).item() for item, code in zip(value, codes, strict=True)]
    elif container in ("array", "list"):
        return value.astype(codes) if container == "array" else value.astype(codes).tolist()
    else:
        return getattr(import_module("scipy.sparse"), container)(value.astype(codes))
    return (
        value if container == "list" else _named_tuple((*fields,))(*value) if fields else (*value,)
    )


def as_returned(form: Form, types: list[str], flat: Array) -> Any:
    """A copy of a payload, with the tuples, lists, sparse matrices and integers that it had."""
    return _typed(form, joined(form, flat), iter(types)) if types else joined(form, flat.copy())


def _common_type(one: str, other: str) -> str:
    (_, first), (container, codes) = one.split(" "), other.split(" ")
    if len(first) != len(codes):
        return f"{container} {'d' * len(codes)}"
    return f"{container} " + "".join(
        np.promote_types(*pair).char for pair in zip(first, codes, strict=True)
    )


class Payloads:
    """One flat array for each slot of the store, which follows the merges of the cuts."""

    def __init__(self) -> None:
        self.form: Form | None = None
        self.types: list[str] = []  # that can hold every payload so far
        self.slots: dict[int, Array] = {}

    def flattened(self, payload: Any) -> Array:
        leaves: list[Array] = [np.empty(0)]
        types: list[str] = []
        form = _split(payload, leaves, types)
        if self.form is not None and self.form != form:
            raise ValueError(f"the payload has the form {form}, but earlier ones had {self.form}")
        if self.form is None:
            self.types = []
        self.form = form
        self.admit(types)
        return np.concatenate(leaves)

    def admit(self, types: list[str]) -> None:
        """Those of further payloads of the same form."""
        if self.types != types and types:
            self.types = list(map(_common_type, self.types or types, types))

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
        return joined(self.form, np.asarray(total))


def _merges(state: State) -> Iterator[tuple[int, int, float]]:
    slots, shares = state["cut_merged_slots"], state["cut_merged_shares"]
    for k in range(state["cut_merges"]):
        yield int(slots[2 * k]) - 1, int(slots[2 * k + 1]) - 1, float(shares[k])


def zeros(form: Form) -> Any:
    """A payload of that form."""
    return joined(form, np.broadcast_to(0.0, LARGEST_INTEGER))
