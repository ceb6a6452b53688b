"""Each kind of kink as a cone, and the face of the cones on which a solution lies.

t >= kink(u) holds if and only if some v puts  s = T t + V v - U u  into the cone.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._core.checks import Array
from .._tracing.tape import Indices
from .graph import Mask, Matrix, assembled, require_room, selection
from .kinks import EIGENVALUES, LARGEST, MAXIMUM, NORM, SINGULAR_VALUES, Kinks

ZERO, NONNEGATIVE, SECOND_ORDER, SEMIDEFINITE = range(4)


class Cones(NamedTuple):
    """Their kinds and sizes; that of a semidefinite cone is its matrix's order."""

    kinds: Indices
    sizes: Indices

    @property
    def lengths(self) -> Indices:
        triangles = self.sizes * (self.sizes + 1) // 2
        return np.where(self.kinds == SEMIDEFINITE, triangles, self.sizes)


class Epigraphs(NamedTuple):
    of_t: Matrix
    of_v: Matrix
    of_u: Matrix
    cones: Cones
    row_owners: Indices  # the kink of each row of s, and of each v
    v_owners: Indices


def _packing(order: int) -> Matrix:
    """From a matrix's entries to its triangle, with the same inner product if it is symmetric."""
    i, j = np.tril_indices(order)
    rows, share = np.arange(i.size), np.where(i == j, 0.5, 0.5**0.5)
    return assembled(
        [(rows, i * order + j, share), (rows, j * order + i, share)], (i.size, order**2)
    )


def _sum_of_largest(kind: int, rank: int, height: int, count: int) -> tuple[Any, Any, Any, Any]:
    """T, V, U and the cones of one kink. Singular values are eigenvalues of [[0, M], [M', 0]]."""
    if kind == LARGEST:
        cone, unit, of_u = (NONNEGATIVE, count), np.ones(count), sparse.eye_array(count)
    else:
        order = height + (count // height if kind == SINGULAR_VALUES else 0)
        require_room((order * (order + 1) / 2) ** 2 / 2)
        cone, of_u = (SEMIDEFINITE, order), _packing(order)
        unit = of_u @ np.eye(order).ravel()
        if kind == SINGULAR_VALUES:
            of_u = 2 * of_u[:, np.arange(order**2).reshape(order, order)[:height, height:].ravel()]
    size, column = unit.size, sparse.csr_array(unit[:, None])
    if rank == 1:
        return column, sparse.csr_array((size, 0)), of_u, [cone]
    if kind == EIGENVALUES and rank == height - 1:  # the trace less the smallest
        return column, sparse.csr_array((size, 0)), column @ (column.T @ of_u) - of_u, [cone]
    if kind == SINGULAR_VALUES and rank == min(height, count // height):
        blocks = sparse.eye_array(size, format="csr")[:, np.flatnonzero(abs(of_u).sum(1) == 0)]
        of_v = sparse.vstack([-column.T @ blocks / 2, blocks])
        of_u, cones = sparse.vstack([sparse.csr_array((1, count)), of_u]), [(NONNEGATIVE, 1), cone]
    else:  # t >= rank*a + trace(Z), with Z + a I - M and Z in the cone
        eye = sparse.eye_array(size)
        of_v = sparse.block_array(
            [[sparse.csr_array([[-rank]]), -column.T], [column, eye], [None, eye]]
        )
        of_u = sparse.vstack([sparse.csr_array((1, count)), of_u, sparse.csr_array((size, count))])
        cones = [(NONNEGATIVE, 1), cone, cone]
    return sparse.eye_array(of_v.shape[0], 1), of_v, of_u, cones


def epigraphs(kinks: Kinks) -> Epigraphs:
    """The rows of the maxima come first, in their order."""
    count, width, starts = kinks.elements.size, kinks.owners.size, kinks.starts
    pieces = np.flatnonzero((kinks.kinds <= MAXIMUM)[kinks.owners])
    norms, parts = (
        np.flatnonzero(kinks.kinds == NORM),
        np.flatnonzero((kinks.kinds == NORM)[kinks.owners]),
    )
    sizes = np.diff(starts)[norms] + 1
    heads, length = sizes.cumsum() - sizes, sizes.sum()
    of_t = [
        selection(kinks.owners[pieces], count),
        assembled([(heads, norms, 1.0)], (length, count)),
    ]
    tails = np.delete(np.arange(length), heads)
    of_u = [selection(pieces, width), assembled([(tails, parts, -1.0)], (length, width))]
    of_v, owners = (
        [sparse.csr_array((pieces.size + length, 0))],
        [kinks.owners[pieces], norms.repeat(sizes)],
    )
    cones, v_owners = [(NONNEGATIVE, pieces.size)], [np.zeros(0, int)]
    cones += [(SECOND_ORDER, size) for size in sizes.tolist()]
    for k in np.flatnonzero(kinks.kinds >= LARGEST):
        rows = np.arange(starts[k], starts[k + 1])
        t, v, u, own = _sum_of_largest(kinks.kinds[k], kinks.ranks[k], kinks.heights[k], rows.size)
        of_t.append(t @ selection(np.array([k]), count))
        of_u.append(u @ selection(rows, width))
        of_v.append(v)
        cones += own
        owners.append(np.full(v.shape[0], k))
        v_owners.append(np.full(v.shape[1], k))
    matrices = (
        sparse.vstack(of_t, "csr"),
        sparse.block_diag(of_v, "csr"),
        sparse.vstack(of_u, "csr"),
    )
    return Epigraphs(*matrices, Cones(*np.array(cones).T), *map(np.concatenate, (owners, v_owners)))


class Face(NamedTuple):
    """A change c of s stays on it if normals @ c = 0, and costs bends @ (tangents @ c)**2 / 2."""

    normals: Matrix
    tangents: Matrix
    bends: Array
    is_tight: Mask  # the rows of s that are 0


def face(cones: Cones, s: Array, y: Array, margin: float = 1.0) -> Face:
    """A limit binds where its multiplier y exceeds `margin` times its slack s."""
    lengths = cones.lengths
    kinds, starts, size = cones.kinds.repeat(lengths), lengths.cumsum() - lengths, s.size
    is_tight = (kinds == ZERO) | ((kinds == NONNEGATIVE) & (y > margin * s))

    heads, rows = starts[cones.kinds == SECOND_ORDER], np.flatnonzero(kinds == SECOND_ORDER)
    owners = np.searchsorted(heads, rows, "right") - 1
    is_tail = rows != heads[owners]
    s_tails, y_tails = (np.sqrt(np.bincount(owners, (v[rows] * is_tail) ** 2)) for v in (s, y))
    at_apex = y[heads] - y_tails > margin * (s[heads] + s_tails)
    on_side = ~at_apex & (y[heads] + y_tails > margin * (s[heads] - s_tails))
    is_tight[rows[at_apex[owners]]] = True
    rows, owners, signs = (a[on_side[owners]] for a in (rows, owners, 2.0 * is_tail - 1))
    numbers = (on_side.cumsum() - 1)[owners]
    normals = [
        selection(np.flatnonzero(is_tight), size),
        assembled([(numbers, rows, y[rows] / y[heads][owners])], (on_side.sum(), size)),
    ]
    tangents, bends = [selection(rows, size)], [signs * (y[heads] / s[heads])[owners]]

    for k in np.flatnonzero(cones.kinds == SEMIDEFINITE):
        own, order = np.arange(starts[k], starts[k] + lengths[k]), cones.sizes[k]
        packing = _packing(order)
        values, vectors = np.linalg.eigh((packing.T @ (margin * s - y)[own]).reshape(order, order))
        i, j = (a[values[np.triu_indices(order)[0]] < 0] for a in np.triu_indices(order))
        pairs = (vectors[:, None, i] * vectors[:, j]).reshape(order**2, -1)
        pairs = sparse.csr_array((packing @ pairs).T) @ selection(own, size)
        is_null = values[j] < 0
        normals.append(pairs[is_null])
        tangents.append(pairs[~is_null])
        bends.append(-2 * margin * (values[i] / values[j])[~is_null])
    return Face(
        sparse.vstack(normals, "csr"),
        sparse.vstack(tangents, "csr"),
        np.concatenate(bends),
        is_tight,
    )
