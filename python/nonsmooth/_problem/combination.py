"""The two objectives that smooth pieces make, and the errors that they inherit from them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from .._core.checks import Array
from .._core.state import State
from .regression import sizes_for_each

_SWAMPED = 1e-3  # the share of the other residuals that the rounding of a fill value may take


class Combination:
    """A function of the pieces that is convex, and linear between its kinks."""

    noun: ClassVar[str]
    importance: Array  # of each piece: the most that its slope can be

    def write(self, state: State) -> None:
        raise NotImplementedError

    def both_slopes(self) -> Array:
        """For a piece below 0, and above: as in fortran/run/outer_function.f90."""
        raise NotImplementedError

    def slopes(self, values: Array) -> Array:
        """The objective's derivative by each piece."""
        raise NotImplementedError

    def error(self, values: Array, errors: Array, n: int) -> float:
        """Of the objective, and of the minimum of a model in n variables."""
        raise NotImplementedError

    def per_piece(self, size: float, error: float) -> tuple[float, float]:
        """A typical piece's part in the objective's size and error, times its importance."""
        raise NotImplementedError

    def kinks(self, weights: Array) -> int:
        """The directions that the pieces fix, where they have these weights."""
        raise NotImplementedError

    def is_swamped(self, values: Array, jacobian: Array, x: Array, rounding: float) -> bool:
        """The objective's rounding comes from a few huge pieces, and hides the others."""
        return False

    def of(self, values: Array, terms: Array | None = None) -> Any:
        """The objective. With the Jacobian for `terms`, a subgradient."""
        slopes = self.slopes(values)
        used = np.flatnonzero(slopes)  # what has no weight may be infinite
        return slopes[used] @ (values if terms is None else terms)[used]


@dataclass
class Largest(Combination):
    """The largest of the pieces, or of their sizes."""

    absolute: bool
    noun: ClassVar[str] = "pieces"

    def write(self, state: State) -> None:
        state["piece_slopes"] = self.both_slopes()
        self.importance = np.ones(state.sizes.pieces)

    def both_slopes(self) -> Array:
        return np.array([[-1.0 if self.absolute else 1.0], [1.0]])

    def _levels(self, values: Array) -> Array:
        return abs(values) if self.absolute else values

    def slopes(self, values: Array) -> Array:
        top = int(np.argmax(self._levels(values)))  # a NaN, if there is one
        slopes = np.zeros(values.size)
        slopes[top] = -1 if self.absolute and values[top] < 0 else 1
        return slopes

    def error(self, values: Array, errors: Array, n: int) -> float:
        """That of the pieces which may be the largest, or of most that are high."""
        levels = self._levels(values)
        top = int(levels.argmax())
        is_tied = levels[top] - levels <= 3 * (errors + errors[top])
        is_high = levels[top] - levels <= abs(levels[top]) / 2
        return float(max(errors[is_tied].max(), np.median(errors[is_high])))

    def per_piece(self, size: float, error: float) -> tuple[float, float]:
        return size, error

    def kinks(self, weights: Array) -> int:
        return int(np.count_nonzero(weights)) - 1


@dataclass
class Summed(Combination):
    """The weighted sum of the pieces' sizes, or of their pinball losses."""

    quantile: float | None
    weights: Any
    on_count: Callable[[int, str], None] | None = None  # told the number of residuals, once known
    noun: ClassVar[str] = "residuals"

    def write(self, state: State) -> None:
        self.weights = sizes_for_each("weights", self.weights, state.sizes.pieces, self.noun)
        if self.on_count:
            self.on_count(state.sizes.pieces, self.noun)
        sides = (-1, 1) if self.quantile is None else (self.quantile - 1, self.quantile)
        state["piece_slopes"] = self._slopes = np.outer(sides, self.weights)
        self.importance = max(-sides[0], sides[1]) * self.weights

    def both_slopes(self) -> Array:
        return self._slopes

    def slopes(self, values: Array) -> Array:
        return np.asarray(np.where(values < 0, *self.both_slopes()))

    def error(self, values: Array, errors: Array, n: int) -> float:
        """The errors cancel in part, but not those of the n residuals that are 0 at a minimum."""
        weighted = self.importance * errors
        most = max(float(weighted.max()), 1e-300)
        return float(max(most * np.linalg.norm(weighted / most), np.sort(weighted)[-n:].sum()))

    def kinks(self, weights: Array) -> int:
        below, above = self.both_slopes()
        return int(np.count_nonzero((below < weights) & (weights < above)))

    def is_swamped(self, values: Array, jacobian: Array, x: Array, rounding: float) -> bool:
        sizes = self.importance * abs(values)
        small = sizes < rounding
        rest = sizes[small] + self.importance[small] * (abs(jacobian[small]) @ x)
        return bool(0 < _SWAMPED * rest.sum() < rounding)

    def per_piece(self, size: float, error: float) -> tuple[float, float]:
        count = max(int(np.count_nonzero(self.importance)), 1)
        return size / count, error / count**0.5
