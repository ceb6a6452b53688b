"""The subproblem of fortran/subproblem/sum_problem.f90 by the extra `sparse`.

It serves where the active-set method's dense factor would be too large. The metric is diagonal.
"""

from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np

from .._core.checks import Array
from .._core.interior_point import Outcome
from .._problem.terms import Indices
from .qp_solvers import ACCURACY, Region, minimize_quadratic

_ROW_TOLERANCE = 1e-11  # a tenth of the region's, in fortran/region/polyhedron.f90
_MOST_CORRECTIONS = 20


def is_installed() -> bool:
    return all(find_spec(name) for name in ("piqp", "scipy"))


class Cuts(NamedTuple):
    """`owners` count from 1, and 0 stands for a feasibility cut."""

    slopes: Any  # a SciPy matrix
    errors: Array
    owners: Indices


class Solution(NamedTuple):
    """Multipliers are positive on an upper limit and negative on a lower one."""

    outcome: Outcome
    point: Array
    weights: Array
    row_multipliers: Array
    bound_multipliers: Array


def _keys(cuts: Cuts) -> Indices:
    """For each cut its term's highest at the centre. A feasibility cut is its own."""
    order = np.lexsort((cuts.errors, cuts.owners))
    keys = order[np.searchsorted(cuts.owners[order], cuts.owners)]
    return np.where(cuts.owners > 0, keys, np.arange(keys.size))


def solve(region: Region, cuts: Cuts, x: Array, diagonal: Array, decrease: float) -> Solution:
    """`diagonal` is that of H, and `decrease` a guess at what the model will predict.

    A term's level is counted from its key cut, so one with a single cut needs no variable.
    """
    from scipy import sparse

    n, keys, is_limit = x.size, _keys(cuts), cuts.owners == 0
    is_key = (keys == np.arange(keys.size)) & ~is_limit
    others = np.flatnonzero(~is_key & ~is_limit)
    leaders, level = np.unique(keys[others], return_inverse=True)
    units = np.sqrt(diagonal * decrease)
    scaling = sparse.diags_array(units)

    limits = sparse.vstack([cuts.slopes[is_limit], region.rows], format="csr") @ scaling
    lengths = np.sqrt(limits.multiply(limits).sum(1))
    lengths[lengths == 0] = 1
    values = region.rows @ x
    low = np.append(np.full(is_limit.sum(), -np.inf), region.row_lower - values) / lengths
    high = np.append(cuts.errors[is_limit], region.row_upper - values) / lengths
    differences = (cuts.slopes[others] - cuts.slopes[keys[others]]) @ scaling / decrease
    levels = sparse.csr_array(
        (-np.ones(others.size), level, np.arange(others.size + 1)), (others.size, leaders.size)
    )
    scaled = Region(
        np.append((region.lower - x) / units, np.zeros(leaders.size)),
        np.append((region.upper - x) / units, np.full(leaders.size, np.inf)),
        sparse.block_array(
            [[differences, levels], [sparse.diags_array(1 / lengths) @ limits, None]], format="csr"
        ),
        np.append(np.full(others.size, -np.inf), low),
        np.append((cuts.errors[others] - cuts.errors[keys[others]]) / decrease, high),
    )
    linear = np.append((1.0 * is_key) @ cuts.slopes * units / decrease, np.ones(leaders.size))
    outcome, v, of_rows, of_bounds = minimize_quadratic(
        np.repeat([1.0, 0.0], [n, leaders.size]), linear, scaled
    )
    if not all(np.isfinite(part).all() for part in (v, of_rows, of_bounds)):
        outcome = Outcome.UNFINISHED
    if outcome not in (Outcome.SOLVED, Outcome.INEXACT):
        return Solution(outcome, x, 0 * cuts.errors, 0 * values, 0 * x)

    weights = 1.0 * is_key
    weights[others], weights[leaders] = of_rows[: others.size], -of_bounds[n:]
    weights[~(weights > ACCURACY / 1000)] = 0
    totals = np.bincount(keys, weights, keys.size)[keys]
    weights = np.divide(weights, totals, out=1.0 * is_key, where=totals > 0)
    of_limits = of_rows[others.size :] * decrease / lengths
    weights[is_limit] = np.maximum(of_limits[: is_limit.sum()], 0)

    point, of_bounds = x + units * v[:n], of_bounds[:n]
    at_lower, at_upper = -of_bounds > v[:n] - scaled.lower[:n], of_bounds > scaled.upper[:n] - v[:n]
    point[at_lower], point[at_upper] = region.lower[at_lower], region.upper[at_upper]
    return Solution(
        outcome,
        corrected(point, region, units),
        weights,
        of_limits[is_limit.sum() :],
        of_bounds * decrease / units,
    )


def corrected(x: Array, region: Region, units: Array) -> Array:
    """An interior-point method leaves the rows violated by more than the run allows."""
    from scipy import sparse
    from scipy.sparse.linalg import lsmr

    sizes, held = abs(region.rows), region.row_lower == region.row_upper
    for _ in range(_MOST_CORRECTIONS):
        x = np.clip(x, region.lower, region.upper)
        values = region.rows @ x
        misses = np.clip(values, region.row_lower, region.row_upper) - values
        violated = abs(misses) > _ROW_TOLERANCE * (sizes @ abs(x))
        if not violated.any():
            break
        held = held | violated
        is_free = (x > region.lower) & (x < region.upper)
        is_free |= (1.0 * (violated & (sizes @ (1.0 * is_free) == 0))) @ sizes > 0
        rows = region.rows[held] @ sparse.diags_array(units * is_free)
        lengths = np.sqrt(rows.multiply(rows).sum(1))
        lengths[lengths == 0] = np.inf
        rows = sparse.diags_array(1 / lengths) @ rows
        step = units * lsmr(rows, misses[held] / lengths, atol=1e-10, btol=1e-10, maxiter=1000)[0]
        x = np.where(abs(x + step) <= 1e-6 * abs(step), 0, x + step)  # what cancels is 0
    return np.clip(x, region.lower, region.upper)


def _misses(region: Region, x: Array, tolerance: float = _ROW_TOLERANCE) -> Array:
    """By how much each row misses its limits; 0 within the tolerance."""
    values = region.rows @ x
    misses = abs(np.clip(values, region.row_lower, region.row_upper) - values)
    return np.where(misses > tolerance * (abs(region.rows) @ abs(x)), misses, 0)


def balancing_units(rows: Any) -> Array:
    """Units of the variables in which each row's entries are alike, by Curtis and Reid (1972)."""
    from scipy import sparse
    from scipy.sparse.linalg import lsmr

    (m, n), entries = rows.shape, sparse.coo_array(rows)
    present = entries.data != 0
    places = np.column_stack([entries.col, n + entries.row])[present].ravel()
    starts = np.arange(0, places.size + 1, 2)
    sums = sparse.csr_array((np.ones(places.size), places, starts), (starts.size - 1, n + m))
    logarithms = lsmr(sums, -np.log(abs(entries.data[present])), maxiter=100)[0]
    return np.asarray(np.exp(logarithms[:n]))


def nearest_point(region: Region, x: Array) -> tuple[Outcome, Array]:
    """If the rows defeat the solvers in the given units, the nearest in units that balance them.

    Only in those is an empty region believed. The point lies within the bounds in any case.
    """
    from scipy import sparse

    x = np.clip(x, region.lower, region.upper)
    misses = _misses(region, x)
    if not misses.any():
        return Outcome.SOLVED, x
    nothing = Cuts(sparse.csr_array((0, x.size)), np.zeros(0), np.zeros(0, int))
    for is_balanced in (False, True):
        squares = balancing_units(region.rows) ** 2 if is_balanced else np.ones(x.size)
        lengths = np.sqrt(region.rows.multiply(region.rows) @ squares)
        distance = np.divide(misses, lengths, out=0 * misses, where=lengths > 0).max() or 1.0
        found = solve(region, nothing, x, squares, distance**2)
        if not _misses(region, found.point, 10 * _ROW_TOLERANCE).any():
            return Outcome.SOLVED, found.point
    is_empty = found.outcome is Outcome.INFEASIBLE
    return Outcome.INFEASIBLE if is_empty else Outcome.UNFINISHED, found.point
