"""The cuts that a plain objective's run has taken over, which every new value puts to the test."""

from typing import NamedTuple

import numpy as np

from .._core.checks import Array
from .._core.state import State
from .._core.warn import warn

_ERROR = 1e-9  # of a height, over the sizes of its terms


class KeptCuts(NamedTuple):
    """Cut j is ``heights[j] + slopes[j] @ (y - x)``."""

    x: Array
    heights: Array
    slopes: Array

    def exceed(self, y: Array, f: float, state: State) -> bool:
        """By more than the accuracy of the run, and than rounding."""
        excess = self.heights + self.slopes @ (y - self.x) - f
        if not (excess > 0).any():
            return False
        sizes = abs(f) + abs(self.heights) + abs(self.slopes) @ (abs(y) + abs(self.x))
        allowed = max(state["limits"][0], 2 * state["stated_noise"])
        return bool(np.isfinite(f) and (excess > np.maximum(_ERROR * sizes, allowed)).any())


def warn_of_wrong_cut() -> None:
    warn(
        "a kept cut lies above a new value of f, so all kept cuts are dropped. Either f is not"
        " convex, or it has changed otherwise than reuse_cuts says."
    )
