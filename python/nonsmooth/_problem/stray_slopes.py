"""The rounding errors that an LP solver leaves in a subgradient in place of zeros.

A variable that has no other slope would get a vast unit from them, in which nothing cancels. A real
slope may be as small, so only those are dropped that cannot change f within the region.
"""

from dataclasses import replace

import numpy as np

from .._core.checks import Array
from .terms import Rows, Terms

_NEGLIGIBLE = 1e-14  # over the largest entry, and over the terms' values


def widths(lower: Array, upper: Array, rows: Rows, row_lower: Array, row_upper: Array) -> Array:
    """How far each variable can move at most, by its bounds and by each row with the bounds."""
    found, row = upper - lower, rows.row_of_each()
    for entries, limits in ((rows.entries, row_upper), (-rows.entries, -row_lower)):
        ends = np.where(entries > 0, lower[rows.columns], upper[rows.columns])
        with np.errstate(all="ignore"):
            room = limits - np.bincount(row, entries * ends, limits.size)
            np.fmin.at(found, rows.columns, room[row] / abs(entries))
    return found


def without_stray_slopes(terms: Terms, widths: Array) -> Terms:
    slopes = terms.slopes
    entries = slopes.entries if isinstance(slopes, Rows) else slopes
    sizes = abs(entries)
    is_stray = (sizes > 0) & (sizes < _NEGLIGIBLE * sizes.max(initial=0))
    if not (np.isfinite(terms.f) and is_stray.any()):
        return terms
    with np.errstate(invalid="ignore", over="ignore"):
        changes = sizes * (widths[slopes.columns] if isinstance(slopes, Rows) else widths)
    entries = np.where(is_stray & (changes < _NEGLIGIBLE * abs(terms.values).sum()), 0, entries)
    if isinstance(slopes, Rows):
        shape = terms.values.size, terms.n
        return replace(
            terms, slopes=Rows.of_entries(slopes.row_of_each(), slopes.columns, entries, shape)
        )
    return replace(terms, slopes=entries)
