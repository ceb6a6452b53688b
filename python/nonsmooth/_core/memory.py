"""Refusing a size that a method cannot hold, before anything is allocated."""

import os
from contextlib import suppress

from . import cgroups
from .checks import LARGEST_INTEGER
from .methods import LIMITED_MEMORY, METHODS, PBUN, Method, Takes
from .state import Sizes

_SURELY_FITS = 2**26  # bytes; asking the system costs more than a small solve


class TooLargeError(MemoryError, ValueError):
    """The problem is too large for the method."""


def _memory_limit() -> float:
    """The most bytes that this process can hold."""
    limits = [cgroups.memory_limit()]
    with suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min(limit for limit in limits if limit > 0)


def exceeded_limit(needed: int) -> float | None:
    """The most bytes that this process can hold, if that is less than `needed`."""
    if needed > _SURELY_FITS and needed > (limit := _memory_limit()):
        return limit
    return None


def _obstacle(method: Method, sizes: Sizes) -> str:
    """Why the method cannot hold these sizes, or nothing."""
    longest_side = max(sizes.rows, sizes.nonlinear, sizes.pieces, sizes.bundle_size, 1)
    elements = max(sizes.n * max(longest_side, sizes.n * method.dense), sizes.bundle_size**2)
    if elements > LARGEST_INTEGER:
        # The Fortran side's own count may have overflowed.
        counted = sizes.nbytes if max(sizes) < LARGEST_INTEGER // 16 else 0
        return (
            f"at least {max(8 * elements, counted) / 1e9:,.1f} GB of memory, and a matrix too large"
            " for its 32-bit indices"
        )
    needed = sizes.nbytes
    if limit := exceeded_limit(needed):
        return f"{needed / 1e9:,.1f} GB of memory, but there are {limit / 1e9:,.1f} GB"
    return ""


def require_room(method: Method, sizes: Sizes, needed: Takes) -> None:
    obstacle = _obstacle(method, sizes)
    if not obstacle:
        return
    advice = "No method of nonsmooth can hold this problem."
    for other in (PBUN, LIMITED_MEMORY, METHODS.get(method.name, LIMITED_MEMORY)):
        smaller = sizes._replace(method=other.number, pieces=0, bundle_size=0)
        if needed in other.takes and smaller.nbytes and not _obstacle(other, smaller):
            advice = f"minimize with method={other.name!r} fits, in {smaller.nbytes / 1e6:,.0f} MB"
            advice += " at its default bundle_size." if sizes.bundle_size else "."
    raise TooLargeError(
        f"With {sizes.n:,} variables, method {method.name!r} needs {obstacle}. {advice}"
    )
