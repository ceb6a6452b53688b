"""A tape as one sparse matrix of slopes, and the chain rule on such matrices."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .._tracing.tape import Entries, Indices, Tape

Matrix = Any  # SciPy's, in compressed rows
Mask = NDArray[np.bool_]

MOST_ENTRIES = 12_000_000  # of any matrix: Clarabel then takes about 1 GB
_DENSE_SHARE = 0.05  # of a matrix's entries, from which products are quicker by BLAS


class CannotHold(Exception):
    """The model cannot stand for the function here, or would be too large. The message says why."""


def require_room(entries: float) -> None:
    if entries > MOST_ENTRIES:
        raise CannotHold("its model would be too large")


def assembled(parts: Iterable[Entries], shape: tuple[int, int]) -> Matrix:
    """Entries at the same place are added."""
    flat: list[list[Any]] = [[np.zeros(0, int)], [np.zeros(0, int)], [np.zeros(0)]]
    for part in parts:
        if not any(map(np.ndim, part)):
            arrays = [[each] for each in part]
        else:
            spread = np.broadcast_arrays(*part)
            arrays = [each[spread[2] != 0] for each in spread]
        for collected, array in zip(flat, arrays, strict=True):
            collected.append(array)
    rows, columns, entries = map(np.concatenate, flat)
    matrix = sparse.csr_array((entries, (rows, columns)), shape)
    matrix.eliminate_zeros()
    return matrix


def selection(columns: Indices, width: int, factors: Any = 1.0) -> Matrix:
    """A matrix with one entry in each row."""
    entries = np.full(columns.size, factors, float)
    return sparse.csr_array((entries, columns, np.arange(columns.size + 1)), (columns.size, width))


def row_numbers(matrix: Matrix) -> Indices:
    """Of each entry."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def scaled(matrix: Matrix, rows: Any = None, columns: Any = None) -> Matrix:
    matrix = matrix.tocsr(copy=True)
    if rows is not None:
        matrix.data *= np.repeat(rows, np.diff(matrix.indptr))
    if columns is not None:
        matrix.data *= columns[matrix.indices]
    matrix.eliminate_zeros()
    return matrix


def gram(left: Matrix, right: Matrix) -> Matrix:
    """left' right. The block of long rows and full columns goes through BLAS."""
    lengths = np.diff(left.indptr) * np.diff(right.indptr).astype(float)
    if lengths.sum() < MOST_ENTRIES / 100:
        return (left.T @ right).tocsr()
    long = np.flatnonzero(lengths > _DENSE_SHARE * lengths.max())
    counts = sum(np.bincount(m[long].indices, minlength=m.shape[1]) for m in (left, right))
    is_full = counts > 2 * _DENSE_SHARE * long.size
    full, is_long = np.flatnonzero(is_full), np.isin(np.arange(lengths.size), long)
    require_room(max(full.size, long.size / 4) * full.size)
    blocks = [scaled(m, is_long, is_full) for m in (left, right)]
    rests = left - blocks[0], right - blocks[1]
    work = np.diff(rests[0].indptr) @ np.diff(right.indptr).astype(float)
    require_room(min(work / 10, left.shape[1] ** 2))
    dense = left[long][:, full].toarray().T @ right[long][:, full].toarray()
    block = assembled([(full[:, None], full, dense)], (left.shape[1], right.shape[1]))
    return block + (rests[0].T @ right + blocks[0].T @ rests[1]).tocsr()


def substituted(rows: Matrix, slopes: Matrix, is_end: Mask, depths: Any = None) -> Matrix:
    """The rows, with each column replaced by its row of `slopes`, until only ends are left.

    With `depths`, the deepest columns go first, so that each is replaced once.
    """
    found, lengths, total = [], np.diff(slopes.indptr), 0
    while rows.nnz:
        columns, has_ended = rows.indices, is_end[rows.indices]
        is_due = ~has_ended
        if has_ended.any():
            found.append((row_numbers(rows)[has_ended], columns[has_ended], rows.data[has_ended]))
        if depths is not None and is_due.any():
            is_due &= depths[columns] == depths[columns[is_due]].max()
        is_waiting = ~(has_ended | is_due)
        total += int(has_ended.sum())
        require_room(
            total + min(lengths[columns[is_due]].sum() / 10, np.prod(rows.shape, dtype=float))
        )
        replaced = _part(rows, is_due) @ slopes
        rows = replaced + _part(rows, is_waiting) if is_waiting.any() else replaced
    return assembled(found, rows.shape)


def _part(matrix: Matrix, chosen: Mask) -> Matrix:
    if chosen.all():
        return matrix
    starts = np.append(0, chosen.cumsum())[matrix.indptr]
    return sparse.csr_array((matrix.data[chosen], matrix.indices[chosen], starts), matrix.shape)


class Graph:
    """Each element's slopes by those that it is computed from, its node's degree, and its depth."""

    def __init__(self, tape: Tape, is_kink: Any) -> None:
        """`is_kink` tells the nodes that always count as kinks, and whose slopes are not needed."""
        require_room(sum(node.entries for node in tape.nodes))
        self.size, self.values = tape.size, tape.values[: tape.size]
        self.degrees, self.depths = np.zeros(tape.size, int), np.zeros(tape.size, int)
        self.is_variable = np.zeros(tape.size, bool)
        self.is_variable[tape.variables] = True
        parts = []
        with np.errstate(all="ignore"):
            for node in tape.nodes:
                own = [] if is_kink(node) else list(node.slopes())
                below = [self.depths[columns].max(initial=0) for _, columns, _ in own]
                self.depths[node.start : node.stop] = 1 + max(below, default=0)
                self.degrees[node.start : node.stop] = node.degree
                parts += own
        self.slopes = assembled(parts, (tape.size, tape.size))

    def rows(self, elements: Indices) -> Matrix:
        return selection(elements, self.size)

    def down_to(self, rows: Matrix, is_end: Mask) -> Matrix:
        """The derivatives of those combinations of elements by the variables and the given ends."""
        return substituted(rows, self.slopes, is_end | self.is_variable, self.depths)
