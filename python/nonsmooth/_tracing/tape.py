"""The record of one evaluation, and first derivatives from it with NumPy alone.

Every number that the function computes is an element of the tape, and is known by its index.
Element 0 is the constant 0, and the variables follow. An array of indices stands for an array of
values, so whatever only moves elements is done to their indices, and leaves no record.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._core.checks import Array
from .errors import LeftTrace, Line, users_line

Indices = NDArray[Any]
# Rows, columns and entries of a sparse matrix over the tape's elements. They broadcast together.
Entries = tuple[Any, Any, Any]

LINEAR, QUADRATIC, CURVED = 1, 2, 3

_STEEP = 1e150  # stands for an infinite slope, so that a slope of 0 beneath it gives 0
_MOST_NODES_OF_OBJECTS = 300_000
_NODE_COST = 2000  # of the Python in a pass, in elements
_MOST_TANGENTS = 4_000_000  # numbers that a forward pass holds at once
_SMALL = 10_000  # elements of a constant that is always copied


class _Ramp(np.ndarray[Any, Any]):
    """The numbers from 0 up. Ranges are read-only views of it, which cost nothing to make."""


class Node:
    """An operation, whose results are the elements `out`, from `start` to `stop`."""

    degree = CURVED
    may_be_steep = False  # its slopes may be infinite or NaN
    start: int
    stop: int
    shape: tuple[int, ...]

    @property
    def out(self) -> Indices:
        return np.arange(self.start, self.stop).reshape(self.shape)

    @property
    def entries(self) -> int:
        """About how many `slopes` and `curvature` yield."""
        return 2 * (self.stop - self.start)

    @property
    def pushed(self) -> int:
        """The numbers that `push` holds for each direction."""
        return self.entries

    def slopes(self) -> Iterator[Entries]:
        """The derivatives of its results by its arguments; at a kink, those of an active piece."""
        raise NotImplementedError

    def curvature(self, weights: Array) -> Iterator[Entries]:
        """A matrix W such that W + W' is the Hessian of the weighted sum of its results."""
        return iter(())

    def pull(self, weights: Array, adjoint: Array) -> None:
        """Add the gradient of the weighted sum of its results."""
        for rows, columns, slopes in self.slopes():
            add_at(adjoint, columns, adjoint[rows] * slopes)

    def push(self, tangents: Array) -> None:
        """Add its results' derivatives along some directions, which are the columns."""
        for entries in self.slopes():
            rows, columns, slopes = np.broadcast_arrays(*entries)
            terms = tangents[columns]
            if np.isfinite(entries[2]).all():
                terms = terms * slopes[..., None]
            else:
                terms = _product(terms, slopes[..., None])
            if np.size(entries[0]) < rows.size:  # it is summed over the axes that were broadcast
                sizes = np.reshape(
                    entries[0], (1,) * (rows.ndim - np.ndim(entries[0])) + np.shape(entries[0])
                ).shape
                terms = terms.sum(tuple(k for k, size in enumerate(sizes) if size == 1))
            tangents[self.start : self.stop] += terms.reshape(-1, tangents.shape[1])


def _ramp(size: int) -> Indices:
    ramp = _Ramp(size, np.intp)
    ramp[:], ramp.flags.writeable = np.arange(size), False
    return np.asarray(ramp)


def is_range(indices: Indices) -> bool:
    """Whether they count up, as those of a result do while it cannot be assigned to."""
    is_of_ramp = indices.size > 1 and isinstance(getattr(indices.base, "base", None), _Ramp)
    return is_of_ramp and indices.flags.c_contiguous


def read(values: Array, indices: Indices) -> Any:
    """Those at the indices, perhaps as a view."""
    if not is_range(indices):
        return values[indices]
    return values[indices.item(0) :][: indices.size].reshape(indices.shape)


def fixed(indices: Indices) -> Indices:
    """For a node to keep, since the function may yet assign to its array."""
    return indices.copy() if indices.ndim and not is_range(indices) else indices


def add_at(total: Array, places: Indices, terms: Any) -> None:
    if places.shape == np.shape(terms) and is_range(places):
        read(total, places)[...] += terms
        return
    if places.shape != np.shape(terms):
        places, terms = np.broadcast_arrays(places, terms)
    if places.ndim:
        np.add.at(total, places.ravel(), terms.ravel())
    else:
        total[places] += terms


def _product(factors: Any, slopes: Any) -> Any:
    """A slope does not count where its factor is 0, as in the unused branch of a `where`."""
    return np.where(factors == 0, 0.0, factors * np.clip(slopes, -_STEEP, _STEEP))


@dataclass(eq=False)
class Comparison:
    """It has escaped if anything but a `nodes.Choice` has used its outcome."""

    larger: Indices
    smaller: Indices
    has_escaped: bool = False


class Tape:
    """Several functions may be recorded one after the other. The flags are of the last."""

    def __init__(self, x: Array, ramp: Indices | None = None) -> None:
        """The `ramp` of an earlier tape also tells how long this one will be."""
        self.ramp = _ramp(0) if ramp is None else ramp
        self.n, self.size = x.size, 1
        self.values = np.empty(max(self.ramp.size, 4 * x.size + 64))
        self.values[0] = 0
        self.is_open = False  # a call is being recorded
        self.allows_objects = True
        self.nodes: list[Node] = []
        self.comparisons: list[Comparison] = []
        self.begin(True, True, {})
        self.variables = self.store(x)

    def begin(self, copies_all: bool, is_writable: bool, kept: dict[Any, Any]) -> None:
        self.is_writable = is_writable  # the results can be assigned to, which is slower
        self.was_written = False
        self.kept = kept  # by `nonsmooth.smooth`, from one call of the function to the next
        self.has_branches = False  # Python has asked for the outcome of a comparison
        self.has_objects = False  # NumPy has taken an array apart into an object for each element
        self.is_doubtful = False  # something has happened that only a plain call can vouch for
        self.doubtful_line: Line | None = None
        self._copies: list[tuple[Any, Any]] | None = [] if copies_all else None

    def doubt(self) -> None:
        if not self.is_doubtful:
            self.is_doubtful, self.doubtful_line = True, users_line()

    def mark(self) -> tuple[int, int, int]:
        return self.size, len(self.nodes), len(self.comparisons)

    def rewind(self, mark: tuple[int, int, int]) -> None:
        self.size = mark[0]
        del self.nodes[mark[1] :], self.comparisons[mark[2] :]

    def store(self, values: Any) -> Indices:
        start = self.size
        self.size = stop = start + values.size
        if stop > self.values.size:
            self.values = np.concatenate([self.values[:start], np.empty(2 * stop - start)])
        if not values.ndim:
            self.values[start] = values
            return np.intp(start)  # type: ignore[return-value]
        self.values[start:stop] = values.ravel()
        return self.range(start, stop).reshape(values.shape)

    def range(self, start: int, stop: int) -> Indices:
        if self.is_writable:
            return np.arange(start, stop)
        if stop > self.ramp.size:
            self.ramp = _ramp(self.values.size)
        return self.ramp[start:stop]

    def record(self, node: Node, values: Any) -> Indices:
        node.start, node.shape = self.size, values.shape
        out = self.store(values)
        node.stop = self.size
        self.nodes.append(node)
        if self.has_objects and len(self.nodes) > _MOST_NODES_OF_OBJECTS:
            raise LeftTrace("NumPy works element by element there, which is too slow: write A @ x.")
        return out

    def keep(self, constant: Any) -> Any:
        """The function may yet overwrite it. A large one is copied only if that may be so."""
        if constant.size <= _SMALL:
            return constant.copy()
        if self._copies is None:
            return constant
        self._copies.append((constant, constant.copy()))
        return self._copies[-1][1]

    def has_overwritten(self) -> bool:
        """Whether a large constant has changed since its use, if it was copied."""
        copies, self._copies = self._copies or [], None
        pairs = ((a, b) if isinstance(a, np.ndarray) else (a.data, b.data) for a, b in copies)
        return not all(np.array_equal(a, b, equal_nan=True) for a, b in pairs)

    def adjoint(self, seed: Array, ends: NDArray[np.bool_] | None = None) -> Array:
        """The derivatives of seed @ values by all elements. None passes through those in `ends`."""
        with np.errstate(all="ignore"):
            adjoint = self._backward(seed.copy(), ends, careful=False)
            if not np.isfinite(adjoint[1 : self.n + 1]).all():
                adjoint = self._backward(seed.copy(), ends, careful=True)
                adjoint[abs(adjoint) > _STEEP**0.75] *= np.inf
        return adjoint

    def _backward(self, adjoint: Array, ends: NDArray[np.bool_] | None, careful: bool) -> Array:
        for node in reversed(self.nodes):
            weights = adjoint[node.start : node.stop]
            if ends is not None:
                weights[ends[node.start : node.stop]] = 0
            if not (careful and node.may_be_steep):
                node.pull(weights.reshape(node.shape), adjoint)
            elif weights.any():
                for rows, columns, slopes in node.slopes():
                    add_at(adjoint, columns, _product(adjoint[rows], slopes))
        return adjoint

    def gradient(self, element: int) -> Array:
        seed = np.zeros(self.size)
        seed[element] = 1
        return self.adjoint(seed)[1 : self.n + 1]

    def jacobian(self, elements: Indices) -> Array:
        """By a pass backward for each row, or by one forward for many columns at once."""
        backward = elements.size * (self.size + _NODE_COST * len(self.nodes))
        if elements.size == 1 or backward <= self.n * self.size + _NODE_COST * len(self.nodes):
            return np.array([self.gradient(k) for k in elements.tolist()]).reshape(-1, self.n)
        jacobian = np.empty((elements.size, self.n))
        with np.errstate(all="ignore"):
            width = max(
                _MOST_TANGENTS // max([self.size, *(node.pushed for node in self.nodes)]), 1
            )
            for first in range(0, self.n, width):
                tangents = np.eye(self.size, min(width, self.n - first), -1 - first)
                for node in self.nodes:
                    node.push(tangents)
                jacobian[:, first : first + width] = tangents[elements]
            jacobian[abs(jacobian) > _STEEP**0.75] *= np.inf
        return jacobian
