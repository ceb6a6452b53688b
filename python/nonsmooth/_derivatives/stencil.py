"""The directions along which an objective is differenced.

Each step is meant to change f by the same amount. With few variables the steps follow the axes of
the recent subgradients, so that a flat valley gets a long one, and its slope is measured as well as
any other. With many, or beside a bound, they follow the variables.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._core.checks import Array
from .._core.state import State
from .differences import EPS, Differences

_MOST_ROTATED = 64  # variables; the axes cost O(n³)
_SHORTEST = 16 * EPS  # step, over the variable's size
_LONGEST = 0.1  # a step, over the variable's unit

Mask = Any  # an array of booleans


@dataclass
class Stencil:
    """Step j moves variable j by `steps[j]`, or if `rotated[j]`, moves those by a row of `axes`."""

    steps: Array
    rotated: Mask
    axes: Array
    steepness: Array | float = 1.0  # each step's expected change of f, over the one aimed at

    def _row(self, j: int) -> int:
        return int(np.count_nonzero(self.rotated[:j]))

    def end(self, region: Differences, x: Array, j: int) -> Array:
        """Where step j leads from x."""
        move = np.zeros(x.size)
        if self.rotated[j]:
            move[self.rotated] = self.axes[self._row(j)]
        else:
            move[j] = self.steps[j]
        return region.moved(x, move)

    def record(self, j: int, x: Array, end: Array) -> bool:
        """Let step j be that from x to `end`, and tell whether it moves."""
        if self.rotated[j]:
            self.axes[self._row(j)] = move = (end - x)[self.rotated]
            return bool(move.any())
        self.steps[j] = end[j] - x[j]
        return bool(self.steps[j])

    def copy(self) -> "Stencil":
        return Stencil(self.steps.copy(), self.rotated, self.axes.copy())

    def replace(self, which: Mask, other: "Stencil") -> None:
        self.steps = np.where(which, other.steps, self.steps)
        self.axes = np.where(which[self.rotated, None], other.axes, self.axes)

    def subtract(self, which: Mask, other: "Stencil") -> None:
        self.steps = self.steps - which * other.steps
        self.axes = self.axes - which[self.rotated, None] * other.axes

    def is_opposite(self, other: "Stencil") -> Mask:
        opposite = self.steps * np.sign(other.steps) < 0
        opposite[self.rotated] = (self.axes * np.sign(other.axes) <= 0).all(axis=1)
        return opposite

    def can_shrink(self, x: Array) -> Mask:
        """Which steps are still well above the rounding of x."""
        can = abs(self.steps) > _SHORTEST * abs(x)
        can[self.rotated] = (abs(self.axes) > _SHORTEST * abs(x[self.rotated])).any(axis=1)
        return can

    def combined(self, factors: Array) -> Array:
        """The sum of the steps times these."""
        move = factors * self.steps
        move[self.rotated] = factors[self.rotated] @ self.axes
        return move

    def stretch(self, factors: Array) -> None:
        self.steps = self.steps * factors
        self.axes = self.axes * factors[self.rotated, None]

    def reach(self) -> Array:
        """The most that each step moves a variable."""
        reach = abs(self.steps)
        reach[self.rotated] = abs(self.axes).max(axis=1, initial=0.0)
        return reach


def sizes_of(state: State, x: Array) -> Array:
    """A guess at each variable's unit, where no slope tells."""
    sizes = np.maximum(abs(x), np.minimum(state["reach"], 1e3 * abs(x).max()))
    return np.where(sizes > 0, sizes, sizes.max() or 1.0)


def along_variables(steps: Array) -> Stencil:
    return Stencil(steps, np.zeros(steps.size, bool), np.zeros((0, 0)))


def choose(
    state: State, region: Differences, x: Array, unit: float, change: float, span: float
) -> Stencil:
    """Steps that change f, of size `unit`, by `change`. They may be moved by `span` steps."""
    slopes, sizes = state["largest_slopes"], sizes_of(state, x)
    seen = slopes > 0
    sizes = np.where(seen, sizes, np.maximum(sizes, np.median(sizes)))
    steps = np.divide(change, slopes, out=change / unit * sizes, where=seen)
    # Over a longer step, curvature of the usual size would change f by more.
    units = np.maximum(sizes, unit / np.where(seen, slopes, np.inf) / x.size)
    longest = np.minimum((change / unit) ** 0.5, _LONGEST) * units
    stencil = along_variables(np.maximum(np.minimum(steps, longest), _SHORTEST * abs(x)))

    count = int(state["cut_count"])
    if not 1 < x.size <= min(_MOST_ROTATED, count - 2):
        return stencil
    room = np.minimum(region.upper - x, x - region.lower)
    free = seen & (room > span * stencil.steps)
    if np.count_nonzero(free) < 2:
        return stencil
    recent = np.argsort(-state["cut_sources"][:count], kind="stable")[: 2 * x.size + 4]
    gradients = state["cut_subgradients"][recent][:, free] / change
    lengths = np.linalg.norm(gradients * stencil.steps[free], axis=1)
    gradients /= np.maximum(lengths / max(np.median(lengths), EPS) / 3, 1)[:, None]  # wild points
    longest = np.maximum(np.minimum(longest, room / span), stencil.steps)[free]
    rows = np.vstack([gradients * longest / recent.size**0.5, np.eye(longest.size)])
    _, gains, axes = np.linalg.svd(rows, full_matrices=False)
    axes = axes * longest / gains[:, None]
    # Rounding x + step must leave the steps independent.
    shares = np.linalg.norm(axes / np.maximum(abs(x[free]), longest), axis=1)
    axes *= np.maximum(_SHORTEST / shares, 1)[:, None]
    steepness = np.ones(x.size)
    steepness[free] = np.sqrt(np.maximum(1 - gains**-2.0, 0))
    return Stencil(stencil.steps, free, axes, steepness)
