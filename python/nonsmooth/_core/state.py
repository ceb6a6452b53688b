"""The array that holds all of a run's state, and views of its named parts."""

import ctypes
from enum import IntFlag
from functools import lru_cache
from types import ModuleType
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from .. import _driver
from . import pages
from .policy import MOST_SQUARE_ORDER

_LINE_BYTES = 64  # the Fortran side aligns its arrays to cache lines, counted from the start
_SELDOM_WRITTEN = ("secant_x", "secant_g", "pending_x", "snapshot")


class Need(IntFlag):
    """The bits of a request, as in fortran/run/status.f90."""

    VALUE = 1
    HESSIAN = 2
    PIECES = 4
    JACOBIAN = 8
    CONSTRAINTS = 16
    CONSTRAINT_JACOBIAN = 32
    SUBPROBLEM = 64


class Sizes(NamedTuple):
    """What fixes the layout: `run_sizes` of fortran/run/run.f90."""

    method: int
    n: int
    bounds: int = 0
    rows: int = 0
    nonlinear: int = 0
    pieces: int = 0
    bundle_size: int = 0
    row_entries: int = 0

    @property
    def binding(self) -> ModuleType:
        return _driver

    @property
    def nbytes(self) -> int:
        return 8 * int(_places(self).words)


def aligned_zeros(count: int) -> NDArray[np.float64]:
    room = np.zeros(count + _LINE_BYTES // 8)
    skip = -ctypes.addressof(ctypes.c_char.from_buffer(room.data)) % _LINE_BYTES // 8
    return room[skip : skip + count]


class _Layout(Protocol):
    """A tuple of sizes, with the compiled module that lays out a state for them."""

    @property
    def binding(self) -> ModuleType: ...

    def __hash__(self) -> int: ...


_SizesT = TypeVar("_SizesT", bound=_Layout)


class _Places(dict[str, tuple[tuple[int, ...], np.dtype[Any], int] | None]):
    """The shape, type and byte offset of each part, or None, found when first asked for."""

    def __init__(self, sizes: _Layout) -> None:
        self.sizes, self.words = sizes, sizes.binding.state_words(sizes)

    def __missing__(self, name: str) -> Any:
        offset, integers, rank, *extents = self.sizes.binding.locate(self.sizes, name).tolist()
        place = tuple(reversed(extents[:rank])), np.dtype("i" if integers else "d"), 8 * offset
        return self.setdefault(name, place if offset >= 0 else None)


_places = lru_cache(maxsize=256, typed=True)(_Places)


class Parts(Generic[_SizesT]):
    """`state[name]` is a live view: 0-d for a scalar, and for a matrix Fortran's transposed."""

    def __init__(self, sizes: _SizesT) -> None:
        self.sizes, self._places = sizes, _places(sizes)
        self.memory = aligned_zeros(self._places.words)
        sizes.binding.prepare(sizes, self.memory)

    def __contains__(self, name: str) -> bool:
        return self._places[name] is not None

    def __getitem__(self, name: str) -> NDArray[Any]:
        if (place := self._places[name]) is None:
            raise KeyError(name)
        return np.ndarray(place[0], place[1], self.memory, place[2])

    def __setitem__(self, name: str, value: Any) -> None:
        self[name][...] = value

    def scalar(self, name: str) -> Any:
        """A view of one element, which is quicker to read and write than an array."""
        return self[name].reshape(1).data


class State(Parts[Sizes]):
    """The state of a run of `minimize` or `minimax`."""

    is_spent = False  # the run will give one result, and then be dropped

    def __init__(self, sizes: Sizes) -> None:
        super().__init__(sizes)
        if sizes.n >= MOST_SQUARE_ORDER:
            for name in filter(self.__contains__, _SELDOM_WRITTEN):
                pages.leave_unmapped(self[name])

    def clear(self) -> None:
        """Make it as new, in the same memory."""
        self.memory[self.memory.view(np.int64) != 0] = 0  # untouched pages stay so
        _driver.prepare(self.sizes, self.memory)

    @property
    def gives_up_cuts(self) -> bool:
        return self.is_spent and self.sizes.n >= MOST_SQUARE_ORDER

    def rows(self, name: str, rows: NDArray[np.intp]) -> NDArray[np.float64]:
        """These distinct rows of a matrix. A spent state gives the matrix up, to make room."""
        matrix = self[name]
        if not self.gives_up_cuts:
            return matrix.take(rows, 0)
        for row in set(range(len(matrix))).difference(rows.tolist()):
            pages.release(matrix[row])
        taken = np.empty((rows.size, matrix.shape[1]))
        for place, row in enumerate(rows):
            taken[place] = matrix[row]
            pages.release(matrix[row])
        return taken
