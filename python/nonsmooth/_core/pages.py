"""Telling Linux which parts of a large array need no memory. Elsewhere these do nothing."""

import ctypes
import mmap
import sys
from contextlib import suppress
from typing import Any

from numpy.typing import NDArray


def _advise(array: NDArray[Any], advice: str) -> None:
    """The advice applies to the pages that lie wholly within the array, which is contiguous."""
    start = array.ctypes.data
    first, end = start + -start % mmap.PAGESIZE, start + array.nbytes
    length = (end - first) // mmap.PAGESIZE * mmap.PAGESIZE
    if sys.platform == "linux" and length > 0:
        with suppress(AttributeError, OSError):  # it is only advice, so a refusal is ignored too
            madvise = ctypes.CDLL(None).madvise
            madvise(ctypes.c_void_p(first), ctypes.c_size_t(length), getattr(mmap, advice))


def leave_unmapped(array: NDArray[Any]) -> None:
    """It takes no memory until it is written. A huge page would bring it in with its neighbours."""
    _advise(array, "MADV_NOHUGEPAGE")


def release(array: NDArray[Any]) -> None:
    """Its memory goes back to the system, and its contents are lost."""
    _advise(array, "MADV_DONTNEED")
