"""The weighted bootstrap: each row, or each group, gets a random exponential weight.

No row drops out, so no fit is singular, as one of a resample is where a level is rare.
"""

from collections.abc import Callable

import numpy as np

from .._core.checks import Array
from .design import Design

RESAMPLES = 200  # the errors then vary by 5% with the seed
_MOST_FAILURES = 5  # fits that may be left out

Refit = Callable[[Array], Array | None]  # from weights to x for each quantile; None if it fails


def refitted(design: Design, refit: Refit, rng: "np.random.Generator") -> Array | None:
    """The coefficients, by resample and by quantile."""
    weights, failures = np.zeros(design.kept.size), 0
    samples: list[Array] = []
    while len(samples) < RESAMPLES and failures <= _MOST_FAILURES:
        draws = rng.exponential(size=design.units)
        if design.groups is not None:
            draws = draws[design.groups]
        weights[design.kept] = design.weights * draws
        if (x := refit(weights)) is None:
            failures += 1
        else:
            samples.append(x)
    return np.array(samples) if len(samples) == RESAMPLES else None


def spread(design: Design, samples: Array) -> tuple[Array, Array]:
    """The covariance of the coefficients, and the degrees of freedom of each one's variance."""
    cov = np.atleast_2d(np.cov(samples, rowvar=False))
    influences = np.asarray(np.linalg.solve(design.gram(design.weights), design.back.T), float)
    doubts = 1 / (RESAMPLES - 1) + 1 / design.freedom_of_groups(influences)
    return cov * design.units / (design.units - 1), 1 / doubts
