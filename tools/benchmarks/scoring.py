"""How far a value is from the minimum."""

import numpy as np
from numpy.typing import ArrayLike

SOLVED = 1e-6
WRONG = 1e-4  #: a success at a larger gap is false
SEED = 7  #: of the instances whose figures are reported. No constant is fitted on it.


def gap(f: float, best: float) -> float:
    """Relative to the minimum, or f itself where that is 0. It owes nothing to the start."""
    return (f - best) / (abs(best) or 1)


def geometric_mean(ratios: ArrayLike) -> float:
    return float(np.exp(np.log(ratios).mean()))
