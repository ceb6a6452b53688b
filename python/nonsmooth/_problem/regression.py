"""The data, penalties and constraints of a fit, from the user's forms to the solver's arrays."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._core.checks import Array, finite, flat, numbers, require
from .._core.sparse import sound
from .._core.warn import warn
from .constraints import Constraints

_BY_ROWS, _BY_COLUMNS, _COMPRESSED = range(3)  # as in fortran/regression/matrix.f90


def _floats(name: str, value: Any) -> NDArray[Any]:
    """An array of numbers, not copied if it is one. A table's missing values become NaN."""
    if hasattr(value, "iloc"):
        kinds = value.dtypes.items() if value.ndim == 2 else [(None, value.dtype)]
        for label, kind in kinds:
            if kind.kind not in "biufO":
                column = name if label is None else f"column {label!r} of {name}"
                raise TypeError(f"{column} must be real, not {kind}")
        try:
            return np.asarray(value.to_numpy(np.float64, na_value=np.nan))
        except (TypeError, ValueError) as error:
            raise TypeError(f"{name} must be real: {error}") from None
    return numbers(name, value, "biuf", "real")


def column(name: str, value: Any, rows: int, owner: str) -> Array:
    """A finite vector with an element for each of `rows` things, which `owner` names."""
    vector = flat(name, _floats(name, value), None)
    if vector.size != rows:
        raise ValueError(f"{name} has {vector.size} elements, but there are {rows} {owner}")
    return np.ascontiguousarray(finite(name, vector), np.float64)


def sizes_for_each(name: str, value: Any, count: int, owner: str) -> Array:
    """Weights or penalties: one number for all, or one for each."""
    value = _floats(name, value)
    value = column(name, value, count, owner) if value.ndim else finite(name, value)
    require(name, value, value >= 0, "at least 0")
    return np.ascontiguousarray(np.broadcast_to(value, count), np.float64)


def checked_quantiles(value: Any) -> Array:
    quantiles = _floats("quantile", value).astype(np.float64)
    if quantiles.ndim > 1 or not quantiles.size:
        raise ValueError(f"quantile has shape {quantiles.shape}, but must be a number or a vector")
    require("quantile", quantiles, (quantiles > 0) & (quantiles < 1), "strictly between 0 and 1")
    return quantiles


def group_numbers(groups: Any) -> NDArray[np.intp]:
    """A number for each label, of whatever type."""
    # NumPy would turn a NaN in a list of strings into a string.
    labels = np.asarray(groups, object if isinstance(groups, list | tuple) else None)
    if labels.ndim == 0:
        raise TypeError(f"groups must have a label for each row, not be {groups!r}")
    labels = flat("groups", labels, None)
    if hasattr(groups, "isna"):
        is_missing = np.asarray(groups.isna()).ravel()
    else:
        is_missing = np.ma.getmask(groups).ravel() | (labels != labels)
        if labels.dtype == object:
            is_missing |= np.array([label is None for label in labels])
    for k in np.flatnonzero(is_missing)[:1]:
        raise ValueError(f"groups[{k}] is missing, but every row needs a group")
    if labels.dtype != object:
        return np.unique(labels, return_inverse=True)[1]
    seen: dict[Any, int] = {}
    return np.array([seen.setdefault(label, len(seen)) for label in labels])


def index_of(value: Any) -> Any:
    """The row labels of a pandas object, or None."""
    return value.index if hasattr(value, "iloc") else None


def compare_labels(**labels: Any) -> None:
    """Everything is read by position, which is not what a user of pandas expects."""
    given = [(name, index) for name, index in labels.items() if index is not None]
    for name, index in given[1:]:
        if len(index) == len(given[0][1]) and not index.equals(given[0][1]):
            warn(
                f"{given[0][0]} and {name} have different indices, but are matched by position."
                f" Reindex {name}, or pass it as an array if the positions are right."
            )


class Rows(NamedTuple):
    """A matrix as the solver reads it. Only a compressed one uses `columns` and `starts`."""

    shape: tuple[int, int]
    layout: int
    values: Array
    columns: NDArray[np.intc] = np.zeros(1, np.intc)
    starts: NDArray[np.int64] = np.zeros(1, np.int64)

    def row_of_each_entry(self) -> NDArray[np.intp]:
        return np.repeat(np.arange(self.shape[0]), np.diff(self.starts))

    @property
    def is_sparse(self) -> bool:
        return self.layout == _COMPRESSED

    def matrix(self) -> Any:
        """A view as an array, or a copy as a SciPy matrix, which may sort its entries."""
        if not self.is_sparse:
            return self.values.reshape(self.shape, order="F" if self.layout else "C")
        from scipy import sparse

        matrix = sparse.csr_array((self.values, self.columns, self.starts), self.shape, copy=True)
        matrix.sum_duplicates()
        return matrix

    def require_finite(self, name: str) -> None:
        if not self.is_sparse:
            finite(name, self.matrix())
        for k in np.flatnonzero(~np.isfinite(self.values))[:1]:
            place = [int(self.row_of_each_entry()[k]), int(self.columns[k])]
            raise ValueError(f"{name}{place} is {self.values[k]}, but must be finite")


def design(name: str, given: Any) -> Rows:
    """A view of the matrix if it holds contiguous doubles, and otherwise one copy."""
    sparse = hasattr(given, "tocsr")
    matrix = given if sparse else _floats(name, given)
    if matrix.ndim != 2:
        hint = f"; for one column, pass {name}[:, None]" if matrix.ndim == 1 else ""
        raise ValueError(f"{name} has shape {matrix.shape}, but must be a matrix{hint}")
    if sparse:
        matrix = sound(name, given).tocsr()
        values = numbers(name, matrix.data[: matrix.nnz], "biuf", "real")
        return Rows(
            matrix.shape,
            _COMPRESSED,
            np.ascontiguousarray(values, np.float64),
            np.ascontiguousarray(matrix.indices[: matrix.nnz], np.intc),
            np.ascontiguousarray(matrix.indptr, np.int64),
        )
    layout = _BY_COLUMNS if matrix.flags.f_contiguous else _BY_ROWS
    values = np.require(matrix.T if layout == _BY_COLUMNS else matrix, np.float64, ["C", "A"])
    return Rows(matrix.shape, layout, values.reshape(-1))


def _compressed(name: str, given: Any) -> Rows:
    if not hasattr(given, "tocsr"):
        rows, columns = np.nonzero(given)
        starts = np.searchsorted(rows, np.arange(len(given) + 1)).astype(np.int64)
        values = given[rows, columns].astype(np.float64)
        matrix = Rows(given.shape, _COMPRESSED, values, columns.astype(np.intc), starts)
    else:
        matrix = design(name, given)
    matrix.require_finite(name)
    return matrix


class ExtraRows:
    """Penalties, bounds and constraints as the rows of fortran/regression/problem.f90.

    The residual of a row is its target less its product with x. So a lower limit has an infinite
    slope above, and an upper limit has one below.
    """

    def __init__(self, l1: Array, region: Constraints) -> None:
        if region.nonlinear:
            raise TypeError(
                f"{region.nonlinear[0].name} must be a LinearConstraint. For nonlinear constraints,"
                " use least_absolute."
            )
        n = l1.size
        self.l1 = l1
        self.bounds = region.bounds or (np.full(n, -np.inf), np.full(n, np.inf))
        self._limits = [self.bounds, *(linear.limits for linear in region.linear)]
        each = np.arange(n, dtype=np.intc)
        self._matrices = [Rows((n, n), _COMPRESSED, np.ones(n), each, np.arange(n + 1))]
        self._matrices += [_compressed(f"{c.name}.A", c.normals) for c in region.linear]

        # A penalty joins a bound at 0, since a tie between them would cost a step.
        lower, upper = self.bounds
        at_lower, at_upper = l1 * (lower == 0), l1 * ((upper == 0) & (lower != 0))
        penalized = l1 > at_lower + at_upper
        self._chosen = [(0, np.flatnonzero(penalized))]
        kinks = [np.array([0 * l1, -l1, l1])[:, penalized]]
        for k, (lower, upper) in enumerate(self._limits):
            inf, none = np.full(lower.size, np.inf), np.zeros(lower.size)
            for kink in (
                (lower, none if k else -at_lower, inf),
                (upper, -inf, none if k else at_upper),
            ):
                limited = np.flatnonzero(np.isfinite(kink[0]))
                self._chosen.append((k, limited))
                kinks.append(np.array(kink)[:, limited])
        self.kinks: Array = np.hstack(kinks)
        self.singles = sum(rows.size for k, rows in self._chosen if k == 0)
        self.rows = self._stacked()

    def _stacked(self) -> Rows:
        values, columns, counts = [], [], []
        for k, rows in self._chosen:
            matrix = self._matrices[k]
            entries = np.flatnonzero(np.isin(matrix.row_of_each_entry(), rows))
            values.append(matrix.values[entries])
            columns.append(matrix.columns[entries])
            counts.append(np.diff(matrix.starts)[rows])
        return Rows(
            (self.kinks.shape[1], self.l1.size),
            _COMPRESSED,
            np.concatenate(values),
            np.concatenate(columns).astype(np.intc),
            np.cumsum(np.concatenate([[0], *counts]), dtype=np.int64),
        )

    def multipliers(self, slopes: Array) -> list[Array]:
        """Of the bounds and then of each constraint, from the rows' slopes at each solution."""
        found = [np.zeros((len(slopes), lower.size)) for lower, _ in self._limits]
        # A slope that a penalty can supply is no bound's.
        below, above = (
            np.where(np.isinf(s), -t, s) for s, t in (self.kinks[1:], self.kinks[:0:-1])
        )
        excess = np.clip(slopes, below, above) - slopes
        first = 0
        for k, rows in self._chosen:
            found[k][:, rows] += excess[:, first : first + rows.size]
            first += rows.size
        return found

    def largest_violation(self, x: Array) -> float:
        rows = self.rows
        terms = rows.values * x[rows.columns]
        residuals = self.kinks[0] - np.bincount(rows.row_of_each_entry(), terms, rows.shape[0])
        sides = np.isinf(self.kinks[2]) * 1.0 - np.isinf(self.kinks[1])
        return float(np.max(sides * residuals, initial=0.0)) + 0.0
