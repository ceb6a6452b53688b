"""PyTorch takes a number that has left its graph for a constant, and says nothing.

The derivative then lacks a term, and the run would end at a wrong point. Only the values can show
that, since `detach` and `item` have honest uses too.
"""

from collections.abc import Callable

import numpy as np

from .._core.checks import Array
from .differences import EPS, Differences, irregular

ADVICE = (
    "A value has probably left PyTorch's graph: by torch.tensor([...]) (use torch.stack), by"
    " float, item, detach, numpy or the math module, under no_grad, or by being copied into a"
    " module's parameters (use torch.func.functional_call)."
)

_STEPS = (1e-5, 3e-5, 1e-4)  # in the variables' sizes
_AGREEMENT = 0.01  # a missing term has one slope over all of them; noise and curvature have not


def missing_share(
    differentiate: Callable[[Array], tuple[Array, Array]],
    x: Array,
    values: Array,
    jacobian: Array,
    region: Differences,
) -> float:
    """The share of a value's slope along a line that its derivative does not explain.

    If all is well, this costs one call and returns 0.
    """
    size = np.where(x == 0, abs(x).max() or 1.0, abs(x)) * irregular(x.size)
    way = region.moved(x, _STEPS[-1] * size) - x
    suspect, first = np.ones(values.size, bool), None
    for step in _STEPS:
        share = step / _STEPS[-1]
        y = np.clip(x + share * way, region.lower, region.upper)
        there, derivative = differentiate(y)
        with np.errstate(all="ignore"):
            # Across a kink, the change lies between those that the two derivatives predict.
            change, ends = there - values, np.sort([jacobian @ (y - x), derivative @ (y - x)], 0)
            miss = change - np.clip(change, *ends)
            whole = abs(change) + abs(derivative) @ abs(y - x)
            first = miss / share if first is None else first
            suspect &= abs(miss) > 1e3 * EPS * abs(values) + 1e-3 * whole
            suspect &= abs(miss / share - first) <= _AGREEMENT * abs(first)
        if not suspect.any():
            return 0.0
    return float((abs(miss[suspect]) / whole[suspect]).max())
