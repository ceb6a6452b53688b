"""Checks on arguments and on the answers of the user's functions."""

import importlib
from collections.abc import Callable, Iterable
from numbers import Real
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .sparse import sound
from .warn import warn

Array = NDArray[np.float64]
Function = Callable[..., Any]

LARGEST_INTEGER = int(np.iinfo(np.intc).max)


def _has_mask(value: Any) -> bool:
    return isinstance(value, np.ndarray) and hasattr(value, "mask")


def unmasked(value: Any) -> Any:
    """NaN in place of masked entries, also in a list of arrays. NumPy would drop the mask."""
    if isinstance(value, tuple | list):
        is_flat = not value or isinstance(value[0], float | int)
        return value if is_flat else [unmasked(item) for item in value]
    if not _has_mask(value):
        return value
    is_number = value.dtype.kind in "biufO"
    return (
        np.where(value.mask, np.nan, value.data) if is_number and value.mask.any() else value.data
    )


def _is_real(item: object) -> bool:
    return isinstance(item, Real | np.bool_) or type(item).__name__ == "Decimal"


def numbers(name: str, value: ArrayLike, kinds: str, wanted: str) -> NDArray[Any]:
    """The one reading of numbers. A masked entry is NaN, and objects that are real are floats."""
    try:
        array = value if type(value) is np.ndarray else np.asarray(unmasked(value))
        if array.dtype.kind == "O" and "f" in kinds and all(map(_is_real, array.flat)):
            array = array.astype(np.float64)
    except (OverflowError, ValueError) as error:
        raise ValueError(f"{name} is not a regular array: {error}") from None
    except (RuntimeError, TypeError) as error:  # as from a tensor on a GPU, or with a graph
        raise TypeError(f"{name} cannot be read as an array: {error}") from error
    if array.size and array.dtype.kind not in kinds:
        came = f"{value!r:.200}" if array.ndim == 0 else f"an array of {array.dtype}"
        raise TypeError(f"{name} must be {wanted}, not {came}")
    return array


def flat(name: str, array: NDArray[Any], size: int | None) -> NDArray[Any]:
    if (array.squeeze().ndim > 1 and array.size) or size not in (None, array.size):
        wanted = "a vector" if size is None else f"{size} element" + "s" * (size != 1)
        raise ValueError(f"{name} has shape {array.shape}, but must have {wanted}")
    return array.reshape(-1)


def reals(name: str, value: ArrayLike, size: int | None = None) -> Array:
    """A new vector of reals. A row or a column will do."""
    return flat(name, numbers(name, value, "iuf", "real"), size).astype(np.float64)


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


def point(name: str, value: Any) -> Array:
    """A vector that is neither empty nor has a NaN or an infinity."""
    x = reals(name, value)
    if x.size == 0:
        raise ValueError(f"{name} is empty")
    if np.count_nonzero(np.isfinite(x)) < x.size:
        finite(name, x)
    if len(shape := getattr(value, "shape", None) or np.shape(value)) > 1:
        warn(f"{name} has shape {shape}, but the functions get a vector, of shape {x.shape}")
    return x


def function(name: str, value: Any) -> None:
    if not callable(value):
        raise TypeError(f"{name} must be callable, not {value!r}")


def matrix(name: str, value: Any, shape: tuple[int, int]) -> NDArray[Any]:
    """A dense matrix, not copied. It may come sparse, or flat if it has one row or column."""
    dense = sound(name, value).toarray() if hasattr(value, "toarray") else value
    array = numbers(name, dense, "iuf", "real")
    if array.shape == shape:
        return array
    if 1 not in shape or array.size != shape[0] * shape[1]:
        raise ValueError(f"{name} has shape {array.shape}, but must have shape {shape}")
    return array.reshape(shape)


def optional_executor(executor: Any) -> None:
    if executor is not None and not hasattr(executor, "submit"):
        raise TypeError(f"executor must be an Executor or a Dask client, not {executor!r}")


def unknown(what: str, name: object, valid: Iterable[str]) -> str:
    """The message for a name that is not valid, with the nearest that is."""
    import difflib

    names = list(valid)
    nearest = difflib.get_close_matches(str(name).lower(), names, 1, cutoff=0.4)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    return f"unknown {what} {name!r}.{hint} The choices are {', '.join(names)}."


def extra(module: str, purpose: str, name: str) -> ModuleType:
    """Import an optional dependency, which the extra `name` installs."""
    library = module.partition(".")[0]
    package = {"sklearn": "scikit-learn"}.get(library, library)
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"{purpose} needs {package}. Install it with `pip install {package}`, or in a clone of"
            f' nonsmooth with `pip install ".[{name}]"`.',
            name=library,
        ) from error
