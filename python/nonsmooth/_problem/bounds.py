"""Lower and upper limits, from the forms in which users give them."""

from collections.abc import Iterable, Mapping, Set
from contextlib import suppress
from typing import Any

import numpy as np

from .._core.checks import Array, numbers, unmasked
from .._core.warn import warn
from .domain import Limits

_BY_SIDES = "For an array of lower limits and one of upper limits, pass Bounds(lower, upper)."


def _side(name: str, value: Any, missing: float) -> Array:
    array = np.asarray(unmasked(value))
    if array.dtype == object:
        array = np.array([missing if item is None else item for item in array.flat])
    return numbers(name, array, "iuf", "real").astype(np.float64, copy=False).reshape(-1)


def limits_of(name: str, lower: Any, upper: Any, count: int) -> Limits:
    sides = _side(name, lower, -np.inf), _side(name, upper, np.inf)
    for side in sides:
        if side.size not in (1, count):
            raise ValueError(f"{name} has {side.size} limits on a side, but must have {count}")
    lower, upper = (side if side.size == count else np.full(count, side[0]) for side in sides)
    wrong = ~((lower <= upper) & (lower < np.inf) & (upper > -np.inf))
    if wrong.any():
        i = int(wrong.argmax())
        raise ValueError(
            f"{name}: at index {i} no value lies between the lower limit {lower[i]} and the upper"
            f" limit {upper[i]}"
        )
    return lower, upper


def _table(bounds: Any, n: int) -> Any:
    """A row for each variable, or one for all."""
    wanted = f"bounds must be a Bounds object or {n} (lower, upper) pairs"
    if not isinstance(bounds, Iterable) or isinstance(bounds, str | bytes | Mapping | Set):
        raise TypeError(f"{wanted}, not {bounds!r:.200}")
    try:
        if hasattr(bounds, "__array__"):  # a DataFrame would iterate over its labels
            pairs = np.asarray(unmasked(bounds))
        else:
            pairs = np.array(unmasked(list(bounds)), object)
    except ValueError as error:
        raise ValueError(f"{wanted}: {error}") from None
    if pairs.size and (pairs.shape not in ((n, 2), (1, 2), (2,)) or np.ndim(pairs.flat[0])):
        hint = f" {_BY_SIDES}" if pairs.shape[:1] == (2,) else ""
        raise ValueError(f"{wanted}, but has shape {pairs.shape}.{hint}")
    return pairs


def read_bounds(bounds: Any, n: int) -> tuple[Limits | None, Limits | None]:
    """The limits, or None if there are none; and the other reading, if there is one.

    Two pairs for two variables may also be meant as (lower, upper), as `least_squares` takes them.
    """
    other = None
    if bounds is None:
        return None, None
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        lower, upper = limits_of("bounds", bounds.lb, bounds.ub, n)
    elif not (pairs := _table(bounds, n)).size:
        return None, None
    elif pairs.ndim == 1:
        lower, upper = limits_of("bounds", pairs[0], pairs[1], n)
        if n == 2 and pairs[0] is None and np.size(pairs[1]) == 2:
            warn(
                f"bounds is read as no lower limits and the upper limits {upper}. For a first"
                " variable without bounds, write (None, None) in place of None."
            )
    else:
        if pairs.shape == (2, 2):
            with suppress(ValueError):
                other = limits_of("bounds", pairs[0], pairs[1], n)
        try:
            lower, upper = limits_of("bounds", pairs[:, 0], pairs[:, 1], n)
        except ValueError as error:
            raise ValueError(f"{error}. {_BY_SIDES}" if other else str(error)) from None
    return ((lower, upper) if lower.max() > -np.inf or upper.min() < np.inf else None), other


def warn_of_other_reading(read: Limits, other: Limits, x0: Array) -> None:
    fits_read, fits_other = (((low <= x0) & (x0 <= high)).all() for low, high in (read, other))
    if fits_other and not fits_read:
        warn(
            f"bounds is read as a (lower, upper) pair for each variable, so x[0] lies in"
            f" [{read[0][0]:g}, {read[1][0]:g}], and x0 is outside the bounds. {_BY_SIDES}"
        )
