"""The form of a payload as JSON, which has no room for most keys of a dict."""

from collections.abc import Callable
from datetime import date, datetime
from typing import Any

import numpy as np

from .._core.forms import Form


class _Printed(str):
    """The repr of a key. It stands for the key until the next payload brings that back."""

    __hash__ = str.__hash__

    def __eq__(self, other: object) -> bool:
        return str(self) == (str(other) if isinstance(other, str) else repr(other))


class _NamelessError(Exception):
    """The repr of a key is its address, by which no other process will know it."""


_READERS: dict[str, Callable[[str], Any]] = {
    "date": date.fromisoformat,
    "datetime": datetime.fromisoformat,
    "repr": _Printed,
}


def _written(key: Any) -> Any:
    if isinstance(key, np.number | np.bool_):
        key = key.item()
    if isinstance(key, _Printed):
        return {"repr": str(key)}
    if key is None or isinstance(key, str | int | float):
        return key
    if isinstance(key, tuple):
        return [_written(item) for item in key]
    if isinstance(key, date):
        return {"datetime" if isinstance(key, datetime) else "date": key.isoformat()}
    if " at 0x" in repr(key):
        raise _NamelessError
    return {"repr": repr(key)}


def _read(key: Any) -> Any:
    if isinstance(key, dict):
        [(kind, text)] = key.items()
        return _READERS[kind](text)
    return tuple(map(_read, key)) if isinstance(key, list) else key


def _with_keys(form: Form, convert: Callable[[Any], Any]) -> Form:
    kind, parts = form
    if kind == "list":
        return [kind, [_with_keys(part, convert) for part in parts]]
    if kind == "dict":
        return [kind, [[convert(key), _with_keys(part, convert)] for key, part in parts]]
    return form


def to_json(form: Form | None) -> Form | None:
    """None also for a payload that could not be recognized again."""
    try:
        return form and _with_keys(form, _written)
    except _NamelessError:
        return None


def from_json(form: Form | None) -> Form | None:
    return form and _with_keys(form, _read)
