"""What all finite differences share: their points stay within the bounds."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._core.checks import Array

EPS = float(np.finfo(np.float64).eps)
ROOT_EPS = EPS**0.5

_GOLDEN = (5**0.5 - 1) / 2

Mask = Any  # an array of booleans
Evaluate = Callable[[Iterable[Array]], list[Array]]


class OutOfBudget(Exception):
    """The differences need more evaluations than are left."""


def irregular(n: int, seed: int = 0) -> Array:
    """Numbers between 1/2 and 3/2, no two of them in a simple ratio."""
    return 0.5 + (_GOLDEN * np.arange(1 + seed, n + 1 + seed) ** 2) % 1


def signs(n: int, seed: int) -> Array:
    return np.where(irregular(n, seed) < 1, -1.0, 1.0)


@dataclass
class Differences:
    """A vector function within bounds, of which `evaluate` gives the values at many points."""

    evaluate: Evaluate
    lower: Array | float
    upper: Array | float
    callers_rules: dict[str, Any] = field(default_factory=dict)  # on floating-point errors

    @contextmanager
    def quietly(self) -> Iterator[None]:
        """Differences meet infinities and NaN. The function itself keeps the caller's rules."""
        outer, self.callers_rules = self.callers_rules, dict(np.geterr())
        try:
            with np.errstate(all="ignore"):
                yield
        finally:
            self.callers_rules = outer

    def rehearsal(
        self, x: Array, values: Array, jacobian: Array, asked: list[Array]
    ) -> "Differences":
        """A linear stand-in for the function, which notes the points that it is asked for."""

        def evaluate(points: Iterable[Array]) -> list[Array]:
            asked.extend(points := list(points))
            return [values + jacobian @ (y - x) for y in points]

        return Differences(evaluate, self.lower, self.upper)

    def moved(self, x: Array, move: Array) -> Array:
        """x + move, turned back in the variables that have more room on the other side."""
        ahead = np.where(move > 0, self.upper - x, x - self.lower)
        behind = np.where(move > 0, x - self.lower, self.upper - x)
        turned = np.where(ahead < np.minimum(abs(move), behind), -move, move)
        return np.clip(x + turned, self.lower, self.upper)
