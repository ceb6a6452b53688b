"""How closely a result agrees with a published row."""

from enum import Enum

from nonsmooth import problems

from .published import Row, Table
from .rerun import Outcome

# Tolerances in F, relative to max(1, |F|).
_PRINTED_PRECISION = 1e-7
_VMC_TOLERANCE = 1e-4  # The report's runs stop about this far from the minimum.
_UNKNOWN_SPREAD = 1e-3  # For a row that rounding changes by an amount that was not measured.


class Mark(Enum):
    EXACT = "exact"
    ROUNDING = "equal up to rounding"
    APPROXIMATE = "approximate"
    WRONG = "wrong"


def _is_near(row: Row, ours: Outcome, tolerance: float) -> bool:
    return abs(ours.f - row.f) <= tolerance * max(1.0, abs(row.f))


def _is_exact(row: Row, ours: Outcome) -> bool:
    pairs = (row.nit, ours.nit), (row.nfv, ours.nfv), (row.nfg, ours.nfg), (row.iterm, ours.iterm)
    same_counts = all(published in (None, own) for published, own in pairs)
    return same_counts and _is_near(row, ours, _PRINTED_PRECISION)


def _is_explained_by_rounding(row: Row, ours: Outcome) -> bool:
    if row.outcomes and [ours.nit, ours.nfv, ours.iterm] not in row.outcomes:
        return False
    if row.f_limits:
        return row.f_limits[0] <= ours.f <= row.f_limits[1]
    # One more run can fall outside the range of a few, so allow its width again on either side.
    low, high = min(row.f, *row.f_range), max(row.f, *row.f_range)
    margin = high - low + _PRINTED_PRECISION * max(1.0, abs(row.f))
    return low - margin <= ours.f <= high + margin


def _is_nearer_the_minimum(row: Row, ours: Outcome) -> bool:
    """Lower than the published value, but not below the best that is known."""
    best = problems.get(row.problem, row.n, published=True).best
    has_converged = ours.iterm is not None and 1 <= ours.iterm <= 4
    if best is None or row.outcomes or not has_converged:
        return False
    return best - _PRINTED_PRECISION * max(1.0, abs(best)) <= ours.f <= row.f


def mark(table: Table, row: Row, ours: Outcome) -> Mark:
    """Judge a result. A row that is not exact must be one that is known to vary."""
    if _is_exact(row, ours):
        return Mark.EXACT
    if row.stable:
        return Mark.WRONG
    if row.f_range:
        agrees = _is_explained_by_rounding(row, ours) or _is_nearer_the_minimum(row, ours)
        return Mark.ROUNDING if agrees else Mark.WRONG
    if table.routine == "centres":
        agrees = ours.f <= row.f
    else:
        agrees = _is_near(row, ours, _VMC_TOLERANCE if table.routine == "vmc" else _UNKNOWN_SPREAD)
        agrees = agrees or _is_nearer_the_minimum(row, ours)
    return Mark.APPROXIMATE if agrees else Mark.WRONG
