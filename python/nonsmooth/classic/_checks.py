"""Checks on the arguments and on the callbacks' answers, so that nothing wrong reaches Fortran."""

import operator
from collections.abc import Callable, Collection
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nonsmooth._core.checks import (
    LARGEST_INTEGER,
    Array,
    finite,
    flat,
    function,
    numbers,
    point,
    real,
    reals,
    require,
)

__all__ = ["Array", "finite", "function", "point", "real", "reals", "require"]

Integers = NDArray[np.intc]
Funder = Callable[[Array], Any]

# The negative types, and 4 and 6, are the marks that a module leaves on active items.
LIMIT_CODES = range(-6, 7)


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
    array = flat(name, numbers(name, value, "iuf", "integer"), size)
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
    array = numbers(name, value, "iuf", "real")
    if array.shape not in ((count, n), (count * n,)):
        raise ValueError(f"{name} has shape {array.shape}, but must be ({count}, {n}) or flat")
    return np.array(array.reshape(count, n), np.float64, order="C")


def packed(name: str, value: ArrayLike, n: int) -> Array:
    """A new packed symmetric matrix, from a packed or a square one."""
    array, size = numbers(name, value, "iuf", "real"), n * (n + 1) // 2
    if array.shape == (n, n):
        array = ((array + array.T) / 2)[np.tri(n, dtype=bool)]
    elif array.size != size or array.ndim > 1:
        raise ValueError(f"{name} has shape {array.shape}, but must be ({n}, {n}) or ({size},)")
    return array.reshape(-1).astype(np.float64)


def evaluate(funder: Funder, x: Array) -> tuple[float, Array]:
    """FUNDER's answer at a copy of x."""
    answer = funder(x.copy())
    if not isinstance(answer, tuple | list) or len(answer) != 2:
        raise TypeError(f"funder must return (f, g), not {answer!r}")
    f, g = answer
    if not (type(g) is np.ndarray and g.dtype == x.dtype and g.shape == x.shape):
        g = reals("the g from funder", g, x.size)
    return f if isinstance(f, float) else real("the f from funder", f), g
