"""What all finite differences share: their points stay within the bounds."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from .._core.checks import Array

EPS = float(np.finfo(np.float64).eps)
ROOT_EPS = EPS**0.5

_GOLDEN = (5**0.5 - 1) / 2

Evaluate = Callable[[Iterable[Array]], list[Array]]


class OutOfBudget(Exception):
    """The differences need more evaluations than are left."""


def irregular(n: int, seed: int = 0) -> Array:
    """Numbers between 1/2 and 3/2, no two of them in a simple ratio."""
    return 0.5 + (_GOLDEN * np.arange(1 + seed, n + 1 + seed) ** 2) % 1


@dataclass
class Differences:
    """A vector function within bounds, of which `evaluate` gives the values at many points."""

    evaluate: Evaluate
    lower: Array | float
    upper: Array | float

    def moved(self, x: Array, move: Array) -> Array:
        """x + move, turned back in the variables that have more room on the other side."""
        ahead = np.where(move > 0, self.upper - x, x - self.lower)
        behind = np.where(move > 0, x - self.lower, self.upper - x)
        turned = np.where(ahead < np.minimum(abs(move), behind), -move, move)
        return np.clip(x + turned, self.lower, self.upper)
