"""Unknowns that are a matrix, or a dict of arrays. The methods see their elements as one vector."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from .._core.checks import Array, finite, numbers, unknown, unmasked
from .._core.forms import Form, joined, size_of
from .._core.sparse import sound
from .bounds import limits_of
from .domain import Limits


def _is_shaped(x0: Any) -> bool:
    if isinstance(x0, Mapping):
        return True
    if isinstance(x0, tuple | list) and x0 and not np.isscalar(x0[0]):
        x0 = numbers("x0", x0, "iuf", "real")
    return getattr(x0, "ndim", 0) > 1 and sum(length > 1 for length in x0.shape) > 1


def _form_of(name: str, value: Any) -> Form:
    if isinstance(value, Mapping):
        return ["dict", [[key, _form_of(f"{name}[{key!r}]", item)] for key, item in value.items()]]
    return ["array", list(finite(name, numbers(name, value, "iuf", "real")).shape)]


def _items(name: str, form: Form, given: Mapping[Any, Any]) -> Iterator[tuple[str, Form, Any]]:
    """The name, form and value for each key of x0. One that is not given has the value None."""
    keys = [key for key, _ in form[1]]
    for key in given:
        if key not in keys:
            raise ValueError(f"{name}: {unknown('key', key, map(str, keys))}")
    return ((f"{name}[{key!r}]", part, given.get(key)) for key, part in form[1])


def _columns(name: str, form: Form, value: Any) -> Any:
    """The last axes, which have the form of x0, become one."""
    kind, shape = form
    if kind == "dict" and isinstance(value, Mapping):
        blocks = [_columns(*item) for item in _items(name, form, value) if size_of(item[1])]
        blocks = [each.toarray() if hasattr(each, "toarray") else each for each in blocks]
        counts = {each.size // each.shape[-1] for each in blocks}
        if len(counts) > 1:
            raise ValueError(f"{name} has entries with unlike numbers of rows: {sorted(counts)}")
        whole = np.hstack([each.reshape(-1, each.shape[-1]) for each in blocks])
        return whole[0] if any(each.ndim == 1 for each in blocks) else whole
    is_sparse = hasattr(value, "toarray")
    array: Any = sound(name, value) if is_sparse else numbers(name, value, "iuf", "real")
    leading = array.ndim - len(shape)
    if kind == "array" and list(array.shape[max(leading, 0) :]) == shape:
        array = array.toarray() if is_sparse and len(shape) != 1 else array
        return array.reshape((-1, size_of(form)) if leading else (size_of(form),))
    if array.shape[-1:] == (size_of(form),) and array.ndim <= 2:
        return array
    wanted = "be a dict like x0" if kind == "dict" else f"end in the shape {tuple(shape)}"
    raise ValueError(
        f"{name} has shape {array.shape}, but must {wanted}, or have {size_of(form)} columns"
    )


def _side(name: str, form: Form, given: Any) -> Any:
    """Lower or upper limits as a vector, with None for those that are missing."""
    if getattr(given, "size", 0) == 1 and isinstance(np.asarray(given).item(), Mapping):
        given = given.item()  # SciPy's Bounds puts a dict into an array
    if form[0] == "dict" and isinstance(given, Mapping):
        return np.concatenate([_side(*item) for item in _items(name, form, given)])
    array, size = np.asarray(unmasked(given)), size_of(form)
    if array.size == 1 or array.shape == (size,):
        return np.broadcast_to(array.reshape(-1), size)
    if form[0] == "array" and array.ndim <= len(form[1]):
        lengths = zip(array.shape[::-1], form[1][::-1], strict=False)
        if all(given in (1, wanted) for given, wanted in lengths):
            return np.broadcast_to(array, form[1]).reshape(-1)
    raise ValueError(f"{name} has limits of shape {array.shape}, which does not fit x0")


def _sides(name: str, form: Form, given: Any) -> tuple[Any, Any]:
    if given is None:
        return None, None
    if hasattr(given, "lb") and hasattr(given, "ub"):
        return given.lb, given.ub
    try:
        table = np.asarray(unmasked(given))
    except ValueError:  # the two sides have unlike shapes
        table = np.empty(2)
    shape = tuple(form[1]) if form[0] == "array" else (size_of(form),)
    if table.shape in ((*shape, 2), (size_of(form), 2)):
        if table.shape == (2, *shape) and not (table == np.moveaxis(table, 0, -1)).all():
            raise ValueError(
                f"{name} may be (lower, upper) or a pair for each element; say which limits are"
                " which with Bounds(lower, upper)"
            )
        return table[..., 0], table[..., 1]
    if table.shape[:1] == (2,) and isinstance(given, tuple | list | np.ndarray):
        return given[0], given[1]
    raise ValueError(
        f"{name} must be a Bounds object, (lower, upper) or a pair for each element of x0, but has"
        f" shape {table.shape}"
    )


def _limits(name: str, form: Form, given: Any) -> Limits:
    if form[0] == "dict" and isinstance(given, Mapping):
        lower, upper = zip(*(_limits(*item) for item in _items(name, form, given)), strict=True)
        return np.concatenate(lower), np.concatenate(upper)
    lower, upper = (_side(name, form, side) for side in _sides(name, form, given))
    return limits_of(name, lower, upper, size_of(form))


def _labels(name: str, form: Form) -> list[str]:
    if form[0] == "dict":
        prefix = name and f"{name}."
        return [label for key, part in form[1] for label in _labels(f"{prefix}{key}", part)]
    return [f"{name or 'x'}{list(index) or ''}" for index in np.ndindex(*form[1])]


class Shapes:
    """The elements follow C order, and a dict's own order."""

    def __init__(self, form: Form) -> None:
        self.form, self.size = form, size_of(form)

    @classmethod
    def of(cls, x0: Any, name: str = "x0") -> "Shapes | None":
        """None for a vector: a scalar, or an array with at most one axis longer than 1."""
        if not _is_shaped(x0):
            return None
        if not (shapes := cls(_form_of(name, x0))).size:
            raise ValueError(f"{name} is empty")
        return shapes

    def labels(self) -> list[str]:
        """Of the elements, such as "rate" and "w[0, 1]"."""
        return _labels("", self.form)

    def shaped(self, x: Any) -> Any:
        """Of any library's vector. It only slices and reshapes, so derivatives pass through."""
        return joined(self.form, x)

    def columns(self, name: str, value: Any) -> Any:
        """A vector from something like x0, or a matrix from a stack of such."""
        return _columns(name, self.form, value)

    def vector(self, name: str, value: Any) -> Array:
        return np.asarray(self.columns(name, value), np.float64).reshape(-1)

    def limits(self, bounds: Any) -> Limits:
        return _limits("bounds", self.form, bounds)
