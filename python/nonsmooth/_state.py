"""The array that holds all of a run's state, and views of its named parts."""

from enum import IntFlag
from functools import lru_cache
from types import ModuleType
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from . import _driver

_LINE_BYTES = 64  # the Fortran side aligns its arrays to cache lines, counted from the start


class Need(IntFlag):
    """The bits of a request, as in fortran/core/status.f90."""

    VALUE = 1
    HESSIAN = 2
    PIECES = 4
    JACOBIAN = 8
    CONSTRAINTS = 16
    CONSTRAINT_JACOBIAN = 32


class Sizes(NamedTuple):
    """What fixes the layout: `run_sizes` of fortran/core/run.f90."""

    method: int
    n: int
    bounds: int = 0
    rows: int = 0
    nonlinear: int = 0
    pieces: int = 0
    bundle_size: int = 0

    @property
    def binding(self) -> ModuleType:
        return _driver

    @property
    def nbytes(self) -> int:
        return 8 * _driver.state_words(self)


def aligned_zeros(count: int) -> NDArray[np.float64]:
    room = np.zeros(count + _LINE_BYTES // 8)
    skip = -room.__array_interface__["data"][0] % _LINE_BYTES // 8
    return room[skip : skip + count]


class _Layout(Protocol):
    """A tuple of sizes, with the compiled module that lays out a state for them."""

    @property
    def binding(self) -> ModuleType: ...

    def __hash__(self) -> int: ...


_SizesT = TypeVar("_SizesT", bound=_Layout)


@lru_cache(maxsize=4096)
def _place(sizes: _Layout, name: str) -> tuple[int, bool, tuple[int, ...]]:
    offset, holds_integers, rank, *extents = sizes.binding.locate(sizes, name).tolist()
    return offset, bool(holds_integers), tuple(reversed(extents[:rank]))


class Parts(Generic[_SizesT]):
    """`state[name]` is a live view: 0-d for a scalar, and for a matrix Fortran's transposed."""

    def __init__(self, sizes: _SizesT) -> None:
        words = sizes.binding.state_words(sizes)
        if words == 0:
            raise ValueError(f"there is no method for {sizes}")
        self.sizes = sizes
        self.memory = aligned_zeros(words)
        sizes.binding.prepare(sizes, self.memory)

    def __contains__(self, name: str) -> bool:
        return _place(self.sizes, name)[0] >= 0

    def __getitem__(self, name: str) -> NDArray[Any]:
        offset, holds_integers, shape = _place(self.sizes, name)
        if offset < 0:
            raise KeyError(name)
        return np.ndarray(shape, np.intc if holds_integers else np.float64, self.memory, 8 * offset)

    def __setitem__(self, name: str, value: Any) -> None:
        self[name][...] = value

    def scalar(self, name: str) -> Any:
        """A view of one element, which is quicker to read and write than an array."""
        return self[name].reshape(1).data


class State(Parts[Sizes]):
    """The state of a run of `minimize` or `minimax`."""
