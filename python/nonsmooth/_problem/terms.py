"""One evaluation of a sum, term by term, from any of the forms in which a user may give it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._core.checks import Array, finite, numbers, real, reals
from .._core.sparse import sound

Indices = NDArray[np.integer[Any]]

_DOUBLE = float(np.finfo(np.float64).eps)
_COARSE = {"float32": 2.0**-23, "float16": 2.0**-10}


class Rows(NamedTuple):
    """A matrix compressed by rows, as in SciPy. The columns of a row ascend."""

    starts: Indices
    columns: Indices
    entries: Array

    @classmethod
    def of_dense(cls, matrix: Array) -> "Rows":
        present = matrix != 0
        places = np.flatnonzero(present)
        starts = np.concatenate([[0], present.sum(1).cumsum()])
        return cls(starts, places % matrix.shape[1], matrix.reshape(-1)[places])

    @classmethod
    def of_sparse(cls, name: str, matrix: Any) -> "Rows":
        matrix = sound(name, matrix).tocsr()
        entries = numbers(name, matrix.data, "biuf", "real").astype(np.float64, copy=False)
        rows = cls(matrix.indptr, matrix.indices, entries)
        if matrix.has_canonical_format and entries.all():
            return rows
        return cls.of_entries(rows.row_of_each(), rows.columns, entries, matrix.shape)

    @classmethod
    def of_entries(cls, rows: Indices, columns: Indices, entries: Array, shape: Any) -> "Rows":
        """In any order. Those in the same place are added."""
        places = rows.astype(np.int64) * shape[1] + columns
        if (places[1:] <= places[:-1]).any():
            places, where = np.unique(places, return_inverse=True)
            entries = np.bincount(where, entries).astype(np.float64, copy=False)
        places, entries = places[entries != 0], entries[entries != 0]
        starts = np.searchsorted(places, np.arange(shape[0] + 1) * shape[1])
        return cls(starts, places % shape[1], entries)

    @classmethod
    def stacked(cls, blocks: Sequence["Rows"]) -> "Rows":
        lengths = np.concatenate([[0], *(np.diff(block.starts) for block in blocks)])
        columns = np.concatenate([block.columns for block in blocks])
        return cls(lengths.cumsum(), columns, np.concatenate([block.entries for block in blocks]))

    def row_of_each(self) -> Indices:
        return np.repeat(np.arange(self.starts.size - 1), np.diff(self.starts))

    def times(self, x: Array) -> Array:
        products = self.entries * x[self.columns]
        return np.bincount(self.row_of_each(), products, self.starts.size - 1).astype(np.float64)

    def only(self, chosen: NDArray[np.bool_]) -> "Rows":
        lengths = np.diff(self.starts)
        within = np.repeat(chosen, lengths)
        starts = np.concatenate([[0], lengths[chosen].cumsum()])
        return Rows(starts, self.columns[within], self.entries[within])


def is_sparse(value: Any) -> bool:
    return hasattr(value, "tocsr")


def slope_of(name: str, value: Any, n: int) -> tuple[Indices, Array]:
    """The columns and the entries of a vector that is dense or sparse, as copies."""
    if not is_sparse(value):
        is_plain = type(value) is np.ndarray and value.shape == (n,) and value.dtype == np.float64
        dense = value if is_plain else reals(name, value, n)
        return (columns := dense.nonzero()[0]), dense[columns]
    if value.shape not in ((n,), (1, n), (n, 1)):
        raise ValueError(f"{name} has shape {value.shape}, but must have {n} elements")
    if value.format == "csr" and value.shape[-1] == n:
        columns = value.indices
    else:
        value = value.tocoo()
        columns = value.col if value.shape[-1] == n else value.row
    if columns.size and not 0 <= columns.min() <= columns.max() < n:
        raise ValueError(f"{name} is a sparse vector with an index that is out of range")
    return columns.copy(), reals(name, value.data)


def _stacked(vectors: Sequence[Any], n: int, name: str) -> Array | Rows:
    """Vectors that are dense, sparse or None, as the rows of a matrix. `name` has room for k."""
    if all(type(g) is np.ndarray and g.shape == (n,) and g.dtype.kind in "iuf" for g in vectors):
        return np.array(vectors, np.float64)
    columns, entries = [], []
    for k, g in enumerate(vectors):
        where, values = slope_of(name.format(k), np.zeros(n) if g is None else g, n)
        columns.append(where)
        entries.append(values)
    rows = np.repeat(np.arange(len(vectors)), [where.size for where in columns])
    return Rows.of_entries(
        rows, np.concatenate(columns), np.concatenate(entries), (len(vectors), n)
    )


class FeasibilityCut:
    """What a term of a sum returns where it is infinite, if it knows why.

    It says that ``normal @ y <= upper`` at every y at which the term is finite, but not at the x of
    this call. The run keeps it as a linear constraint.

    Parameters
    ----------
    normal : array_like or sparse vector
    upper : float

    Examples
    --------
    >>> import nonsmooth
    >>> def recourse(x):
    ...     if x[0] < 2:
    ...         return nonsmooth.FeasibilityCut([-1.0], -2.0)
    ...     return 3 * x[0], [3.0]
    >>> result = nonsmooth.minimize(nonsmooth.sum_of([recourse]), [0.0], jac=True)
    >>> result.success, round(result.fun, 6)
    (True, 6.0)
    """

    __module__ = "nonsmooth"

    def __init__(self, normal: ArrayLike, upper: float) -> None:
        dense = sound("the normal", normal).toarray() if hasattr(normal, "toarray") else normal
        self.normal: Array = finite("normal", reals("normal", dense))
        self.upper: float = finite("upper", real("upper", upper))

    def __repr__(self) -> str:
        return f"FeasibilityCut({self.normal!r}, {self.upper!r})"


@dataclass
class Terms:
    """`slopes` has a row for each value, which means nothing where that is not finite."""

    values: Array
    slopes: Array | Rows
    n: int
    f: float
    feasibility_cuts: dict[int, FeasibilityCut]
    payload: Any = None
    precisions: Array | float = _DOUBLE  # of the types in which the values came
    missing: Sequence[int] = ()  # the parts that have not answered; their values are NaN

    @classmethod
    def of_parts(cls, answers: Sequence[Sequence[Any]], n: int) -> "Terms":
        """Each is (f, g) or (f, g, payload), or shorter if f is not finite."""
        given = [answer[0] for answer in answers]
        values, cuts = values_of(given, "the value of parts[{}]")
        slopes = [answer[1] if len(answer) > 1 else None for answer in answers]
        for k in np.flatnonzero(np.isfinite(values)).tolist():
            if slopes[k] is None:
                raise TypeError(f"the subgradient of parts[{k}] must be real, not None")
        payload = None
        if any(len(answer) == 3 for answer in answers):
            payload = [answer[2] if len(answer) == 3 else () for answer in answers]
        stacked = _stacked(slopes, n, "the subgradient of parts[{}]")
        return cls(values, stacked, n, in_order(values), cuts, payload, _precisions(given))

    @classmethod
    def of_arrays(cls, given: Any, subgradients: Any, payload: Any, n: int) -> "Terms":
        if isinstance(given, FeasibilityCut):
            given = [given]
        if isinstance(given, tuple | list) or getattr(given, "dtype", None) == np.dtype(object):
            values, cuts = values_of(list(given), "values[{}]")
        else:
            values, cuts = reals("values", given), {}
        if not values.size:
            raise ValueError("values is empty")
        f = in_order(values)
        if subgradients is None and not np.isfinite(f):
            nothing = Rows(np.zeros(values.size + 1, int), np.zeros(0, int), np.zeros(0))
            return cls(np.where(np.isfinite(values), np.nan, values), nothing, n, f, cuts)
        slopes = _matrix(subgradients, values.size, n)
        return cls(values, slopes, n, f, cuts, payload, _precisions(given))

    def rounding(self) -> float:
        """The error of f from terms that cancel or have few digits; 0 if f itself has as much."""
        error = float((self.precisions * abs(self.values)).sum()) / 2
        return error if error > 4 * _DOUBLE * abs(self.f) else 0.0

    def coarse_precision(self) -> float:
        """That of the coarsest value, or 0 if all are in double precision."""
        precision = float(np.max(self.precisions))
        return precision if precision > _DOUBLE else 0.0

    def subgradient(self) -> Array:
        if not np.isfinite(self.f):
            return np.full(self.n, np.nan)
        if isinstance(self.slopes, Rows):
            return np.bincount(self.slopes.columns, self.slopes.entries, self.n).astype(np.float64)
        with np.errstate(invalid="ignore", over="ignore"):
            return np.asarray(self.slopes.sum(0))

    def summed(self) -> tuple[Any, ...]:
        """As a function without terms would answer."""
        if self.payload is None or not np.isfinite(self.f):
            return self.f, self.subgradient()
        return self.f, self.subgradient(), self.payload

    def grouped(self, groups: Indices) -> tuple[Array, Rows]:
        """The sums over the groups, which are numbered in ascending order from 0."""
        values, slopes = self.values, self.slopes
        if groups[-1] + 1 < groups.size:
            firsts = np.searchsorted(groups, np.arange(groups[-1] + 1))
            with np.errstate(invalid="ignore", over="ignore"):
                values = np.add.reduceat(values, firsts)
                if isinstance(slopes, Rows):
                    shape = firsts.size, self.n
                    slopes = Rows.of_entries(groups[slopes.row_of_each()], *slopes[1:], shape)
                else:
                    slopes = np.add.reduceat(slopes, firsts)
        return values, slopes if isinstance(slopes, Rows) else Rows.of_dense(slopes)

    def constraints_at(self, x: Array) -> tuple[Array, Array]:
        """The normals and the upper limits of the feasibility cuts, which must exclude x."""
        slack = 1e-6  # an LP solver's ray is no more exact
        for k, cut in self.feasibility_cuts.items():
            name = f"the feasibility cut of term {k}"
            if cut.normal.size != self.n:
                raise ValueError(f"{name} has {cut.normal.size} elements, but x0 has {self.n}")
            if cut.upper - cut.normal @ x > slack * (abs(cut.normal) @ (1 + abs(x))):
                raise ValueError(
                    f"{name} does not exclude x: normal @ x is {cut.normal @ x}, which is below"
                    f" upper, {cut.upper}. It must say normal @ y <= upper for the feasible y."
                )
        cuts = self.feasibility_cuts.values()
        normals = np.array([cut.normal for cut in cuts]).reshape(-1, self.n)
        return normals, np.array([cut.upper for cut in cuts])


def _precisions(given: Any) -> Array | float:
    if isinstance(given, float | FeasibilityCut):
        return _DOUBLE
    if isinstance(given, tuple | list):
        return np.array([_DOUBLE if isinstance(v, float) else _precisions(v) for v in given])
    return _COARSE.get(str(getattr(given, "dtype", "")).removeprefix("torch."), _DOUBLE)


def in_order(values: Array) -> float:
    with np.errstate(invalid="ignore", over="ignore"):
        return float(values.cumsum()[-1])


def values_of(given: list[Any], name: str) -> tuple[Array, dict[int, FeasibilityCut]]:
    """A feasibility cut has the value infinity. `name` has room for an index."""
    values, cuts = list(given), {}
    for k, value in enumerate(given):
        if isinstance(value, FeasibilityCut):
            values[k], cuts[k] = np.inf, value
        elif not isinstance(value, float):
            values[k] = real(name.format(k), value)
    return np.array(values, np.float64), cuts


def _matrix(given: Any, m: int, n: int) -> Array | Rows:
    if isinstance(given, tuple | list) and len(given) == m:
        return _stacked(given, n, "subgradients[{}]")
    if not is_sparse(given):
        given = numbers("subgradients", given, "iuf", "real").astype(np.float64, copy=False)
    if given.shape != (m, n):
        raise ValueError(
            f"subgradients has shape {given.shape}, but must have a row for each of the {m} values"
            f" and a column for each of the {n} elements of x0"
        )
    return Rows.of_sparse("subgradients", given) if is_sparse(given) else given


def are_terms(f: Any, g: Any) -> bool:
    """Whether `tell` was given several values, or a feasibility cut."""
    if isinstance(f, float):
        return False
    if isinstance(f, tuple | list):
        return len(f) > 1 or any(isinstance(value, FeasibilityCut) for value in f)
    return isinstance(f, FeasibilityCut) or np.size(f) > 1 or (np.ndim(f) == 1 and is_sparse(g))
