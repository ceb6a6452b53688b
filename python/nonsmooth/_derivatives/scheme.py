"""The one difference scheme, for an objective, for pieces and for constraints.

With errors e in the values, a step that changes them by c gives a slope that is off by the share
e / c. Where the function bends or has kinks within a change s, it is also off by c / s. So a step
aims at the root of e s, and a central difference of a smooth function at the cube root of e s s.

Differences across a kink mix the slopes of several pieces, or see none, and a method's trial points
lie on the kinks that it knows. So they are taken around a point nearby, and the value at x shows
whether all of them lay in one piece. Where the noise leaves no room for that, central differences
average over the kink.
"""

from typing import NamedTuple

import numpy as np

from .._core.checks import Array
from .basis import Aim, choose, combined
from .constants import ATTEMPTS, CLEAR, HARMLESS, MOST_ROUNDS, OFF_BY, OFFSET
from .differences import EPS, ROOT_EPS, Differences, irregular, signs
from .stencil import Stencil


class Differenced(NamedTuple):
    """The errors are those of each value."""

    stencil: Stencil
    jacobian: Array
    misses: Array  # of one more value, as a share of the changes, beyond what the errors explain
    shifts: Array  # by which the pieces that were differenced miss the values at x


def terms_of(x: Array, values: Array, jacobian: Array) -> Array:
    """The size of the terms in each value, to which its rounding error is proportional."""
    return np.asarray(abs(values) + abs(jacobian) @ abs(x))


def _fitted(region: Differences, x: Array, values: Array, aim: Aim, moves: Array) -> Stencil:
    """Differences whose steps have been adjusted where they were no more than a guess."""
    stencil, unseen = Stencil(region, x, values, aim, moves), aim.slopes == 0
    if aim.given_steps is None and values.any():
        stencil.shorten(unseen | (moves.shape[1] > 1))
        if aim.is_thorough or not stencil.changes.any():
            stencil.lengthen(unseen | (not stencil.changes.any()))
        # A run would follow the errors of a slope of 0 to where the values have no digits left.
        if aim.error < ROOT_EPS * aim.unit:
            stencil.changes[unseen & (stencil.sizes <= 4 * aim.error)] = 0
    return stencil


def smooth(region: Differences, x: Array, values: Array, aim: Aim) -> Stencil:
    """Central differences are shortened for as long as the function bends over them."""
    stencil = _fitted(region, x, values, aim, choose(region, x, aim)[0])
    which = np.full(x.size, aim.is_central)
    for left in reversed(range(MOST_ROUNDS * aim.is_central)):
        bends = stencil.centre(which)
        # The terms of the Taylor series are taken to fall off by a constant ratio.
        third = bends * (bends / np.maximum(stencil.sizes, bends**0.5 * aim.span**0.5))
        which = (third > OFF_BY * aim.error) & stencil.can_shrink
        if not (left and which.any() and aim.given_steps is None):
            break
        stencil.stretch(which, 2 / OFF_BY)
    return stencil


def checked(
    stencil: Stencil, x: Array, values: Array, seed: int = 0, away: Array | None = None
) -> Differenced:
    """With the miss of one more value. That at x will do, if it lies enough steps `away`."""
    base, level, aim, jacobian = stencil.x, stencil.values, stencil.aim, stencil.jacobian()
    errors = np.maximum(aim.errors, EPS * terms_of(x, values, jacobian))
    total, explained = abs(stencil.changes).sum(axis=0), (x.size + 2) * errors
    shifts, misses = abs(values - level - jacobian @ (x - base)), np.zeros(values.size)
    if (
        away is None
        or not (
            shifts
            <= _allowed(aim) * abs(away) @ abs(stencil.changes) + abs(away).mean() * explained / 2
        ).all()
    ):
        for k in range(MOST_ROUNDS):
            probe = stencil.region.moved(
                base, -combined(stencil.moves, irregular(x.size, seed + k))
            )
            misses = abs(stencil.region.evaluate([probe])[0] - level - jacobian @ (probe - base))
            if np.isfinite(misses).all() or not np.isfinite(jacobian).all():
                break
        misses = np.maximum(misses - explained, 0) / np.maximum(np.maximum(total, errors), 1e-300)
    return Differenced(
        stencil, jacobian, np.nan_to_num(misses, nan=np.inf) * (aim.weights > 0), shifts
    )


def _allowed(aim: Aim) -> float:
    return max(aim.change / aim.span, HARMLESS)


def at_x(region: Differences, x: Array, values: Array, aim: Aim) -> Differenced:
    """Forward differences, with their check."""
    return checked(_fitted(region, x, values, aim, choose(region, x, aim)[0]), x, values)


def among_kinks(
    region: Differences, x: Array, values: Array, aim: Aim, seed: int, starts_at_x: bool = False
) -> Differenced:
    """The gradients of pieces that are active at x or very nearly."""
    n, found = x.size, []
    offset = min(max(aim.span / aim.change / n**0.5 / 3, 1), OFFSET)
    moves, steepness = choose(region, x, aim, 4 * offset * n**0.5)
    for attempt in range(ATTEMPTS):
        away, base, level, seed = offset * 3**attempt, x, values, seed + 17 * bool(attempt)
        if attempt or not starts_at_x:
            moves = moves * signs(n, seed + 2 * n)[:, None]
            factors = np.maximum(away * steepness, 1) * irregular(n, seed) * signs(n, seed + n)
            for side in (1, -1, 0.8, -0.8):
                nearby = region.moved(x, side * combined(moves, factors))
                there = region.evaluate([nearby])[0]
                if (
                    abs((there - values) * aim.weights).max()
                    <= aim.unit + OFF_BY * n * away * aim.change
                ):
                    base, level = nearby, there
                    break
        stencil = _fitted(region, base, level, aim, moves)
        moves, is_clear = (
            np.where(stencil.moves.any(axis=1, keepdims=True), stencil.moves, moves),
            offset >= CLEAR,
        )
        each = checked(stencil, x, values, seed, factors if is_clear and base is not x else None)
        if _allowed(aim) < each.misses.max() < np.inf and not is_clear:
            # Steps that meet a far steeper piece are shortened.
            bends = stencil.centre() / aim.change
            is_long = (bends > OFF_BY) & stencil.can_shrink
            moves = moves * np.where(is_long, 3 / np.maximum(bends, 1), 1.0)[:, None]
            each = each._replace(
                jacobian=stencil.jacobian(), misses=np.full(values.size, bends[is_long].sum())
            )
        found.append(each)
        if each.misses.max() <= _allowed(aim):
            break
    return min(found, key=lambda each: (not np.isfinite(each.jacobian).all(), each.misses.max()))


def is_constant(region: Differences, x: Array, values: Array, sizes: Array) -> bool:
    """Then differences of 0 prove nothing. Otherwise the driver's check for saddles takes over."""
    way = sizes * irregular(x.size) * signs(x.size, 3)
    points = [region.moved(x, share * way) for share in (0.1, -0.1, 3, -3, 100, -100)]
    is_fixed = np.all(region.lower == region.upper)
    return not is_fixed and all(np.array_equal(region.evaluate([y])[0], values) for y in points)
