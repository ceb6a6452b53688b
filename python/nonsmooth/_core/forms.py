"""How nested lists and dicts of arrays lie in one vector: a payload, or an x0 of any shape."""

from math import prod
from typing import Any

# As JSON can hold it: ["array", shape], ["list", forms] or ["dict", [[key, form], ...]].
Form = list[Any]


def size_of(form: Form) -> int:
    kind, parts = form
    if kind == "array":
        return int(prod(parts))
    return sum(size_of(part if kind == "list" else part[1]) for part in parts)


def _join(form: Form, flat: Any, taken: list[int]) -> Any:
    kind, parts = form
    if kind == "dict":
        return {key: _join(part, flat, taken) for key, part in parts}
    if kind == "list":
        return [_join(part, flat, taken) for part in parts]
    taken[0] += (size := prod(parts))
    if not parts:
        return flat[taken[0] - 1]
    return flat[taken[0] - size : taken[0]].reshape(tuple(parts))


def joined(form: Form, flat: Any) -> Any:
    """Views of the vector, in that form."""
    return _join(form, flat, [0])
