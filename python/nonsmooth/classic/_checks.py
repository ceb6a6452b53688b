"""Checks on the arguments and on the callbacks' answers, so that nothing wrong reaches Fortran."""

import operator
from collections.abc import Callable, Collection
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[np.float64]
Integers = NDArray[np.intc]
Funder = Callable[[Array], Any]

LARGEST_INTEGER = int(np.iinfo(np.intc).max)

# The negative types, and 4 and 6, are the marks that a module leaves on active items.
LIMIT_CODES = range(-6, 7)


def _numbers(name: str, value: ArrayLike, kinds: str, wanted: str) -> NDArray[Any]:
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} is not a regular array: {error}") from None
    if array.size and array.dtype.kind not in kinds:
        came = repr(value) if array.ndim == 0 else f"an array of {array.dtype}"
        raise TypeError(f"{name} must be {wanted}, not {came}")
    return array


def _flat(name: str, array: NDArray[Any], size: int | None) -> NDArray[Any]:
    if (array.squeeze().ndim > 1 and array.size) or size not in (None, array.size):
        wanted = "a vector" if size is None else f"{size} element" + "s" * (size != 1)
        raise ValueError(f"{name} has shape {array.shape}, but must have {wanted}")
    return array.reshape(-1)


def reals(name: str, value: ArrayLike, size: int | None = None) -> Array:
    """A new vector of reals. A row or a column will do."""
    return _flat(name, _numbers(name, value, "iuf", "real"), size).astype(np.float64)


def real(name: str, value: Any) -> float:
    return value if type(value) is float else float(reals(name, value, 1)[0])


def require(name: str, values: Any, holds: Any, wanted: str) -> None:
    """Raise an error that names the first element for which `holds` is false."""
    if not np.all(holds):
        where = tuple(int(i) for i in np.argwhere(np.logical_not(holds))[0])
        label = f"{name}{list(where)}" if where else name
        raise ValueError(f"{label} is {np.asarray(values)[where]}, but must be {wanted}")


def finite(name: str, values: Any) -> Any:
    require(name, values, np.isfinite(values), "finite")
    return values


def point(name: str, value: ArrayLike) -> Array:
    """A vector that is neither empty nor has a NaN or an infinity."""
    x = reals(name, value)
    if x.size == 0:
        raise ValueError(f"{name} is empty")
    finite(name, x)
    return x


def integer(name: str, value: Any, allowed: Collection[int] | None = None) -> int:
    try:
        number = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be an integer, not {value!r}") from None
    require(name, number, abs(number) <= LARGEST_INTEGER, "a 32-bit integer")
    if allowed is not None and number not in allowed:
        raise ValueError(f"{name} is {number}, but must be {_described(allowed)}")
    return number


def at_least(least: int) -> range:
    return range(least, LARGEST_INTEGER + 1)


def _described(allowed: Collection[int]) -> str:
    if isinstance(allowed, range) and allowed.stop > LARGEST_INTEGER:
        return f"at least {allowed.start}"
    return "one of " + ", ".join(map(str, allowed))


def integers(name: str, value: ArrayLike, size: int | None = None) -> Integers:
    """A new vector of integers. Whole reals will do, as from `np.zeros`."""
    array = _flat(name, _numbers(name, value, "iuf", "integer"), size)
    require(name, array, (array == np.round(array)) & (abs(array) <= LARGEST_INTEGER), "an integer")
    return array.astype(np.intc)


def codes(name: str, value: ArrayLike, size: int | None = None) -> Integers:
    """IX or IC."""
    array = integers(name, value, size)
    require(name, array, np.isin(array, LIMIT_CODES), "one of 0, 1, 2, 3, 5")
    return array


def limits(names: tuple[str, str], types: Integers, *values: ArrayLike) -> tuple[Array, Array]:
    """The lower and upper limits. Those that a type does not use may hold anything."""
    lower, upper = (reals(n, v, types.size) for n, v in zip(names, values, strict=True))
    kind = abs(types)
    require(names[0], lower, (lower < np.inf) | np.isin(kind, (0, 2)), "a lower limit")
    require(names[1], upper, (upper > -np.inf) | ~np.isin(kind, (2, 3, 4)), "an upper limit")
    return lower, upper


def rows(name: str, value: ArrayLike, count: int, n: int) -> Array:
    """A new matrix, from one of that shape or from its rows one after another."""
    array = _numbers(name, value, "iuf", "real")
    if array.shape not in ((count, n), (count * n,)):
        raise ValueError(f"{name} has shape {array.shape}, but must be ({count}, {n}) or flat")
    return np.array(array.reshape(count, n), np.float64, order="C")


def packed(name: str, value: ArrayLike, n: int) -> Array:
    """A new packed symmetric matrix, from a packed or a square one."""
    array, size = _numbers(name, value, "iuf", "real"), n * (n + 1) // 2
    if array.shape == (n, n):
        array = ((array + array.T) / 2)[np.tri(n, dtype=bool)]
    elif array.size != size or array.ndim > 1:
        raise ValueError(f"{name} has shape {array.shape}, but must be ({n}, {n}) or ({size},)")
    return array.reshape(-1).astype(np.float64)


def function(name: str, value: Any) -> None:
    if not callable(value):
        raise TypeError(f"{name} must be callable, not {value!r}")


def evaluate(funder: Funder, x: Array) -> tuple[float, Array]:
    """FUNDER's answer at a copy of x."""
    answer = funder(x.copy())
    if not isinstance(answer, tuple | list) or len(answer) != 2:
        raise TypeError(f"funder must return (f, g), not {answer!r}")
    f, g = answer
    if not (type(g) is np.ndarray and g.dtype == x.dtype and g.shape == x.shape):
        g = reals("the g from funder", g, x.size)
    return f if isinstance(f, float) else real("the f from funder", f), g
