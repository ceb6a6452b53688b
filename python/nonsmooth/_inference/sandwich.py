"""Powell's sandwich: the covariance of the scores, between two inverses of the Hessian.

The Hessian weighs each row by the density of its residual at 0, which a kernel estimates. So the
rows may have unequal variances.
"""

from statistics import NormalDist

import numpy as np

from .._core.checks import Array
from .design import Design

_NORMAL = NormalDist()
_WIDENING = 1.27  # of Epanechnikov's kernel, to smooth as much as a uniform one
# A row on the fit counts for this share, and the mean density for so many rows. With less of either
# the intervals widen, and with more they cover less. 0.2 to 1.
_ON_THE_FIT = _BORROWED = 0.5


def half_width(design: Design, quantile: float) -> float:
    """Hall and Sheather's bandwidth for 95% intervals, as a share of the rows."""
    z = _NORMAL.inv_cdf(quantile)
    shape = 1.5 * _NORMAL.pdf(z) ** 2 / (2 * z**2 + 1)
    rows = design.effective_rows * (1 - design.n / design.m)
    return float(_WIDENING * (_NORMAL.inv_cdf(0.975) ** 2 * shape / rows) ** (1 / 3))


def _kernel(residuals: Array, weights: Array, width: float) -> tuple[Array, float]:
    """Epanechnikov's kernel in the residuals' ranks, and its integral over their values.

    Ranks follow a skewed distribution, and need no estimate of its scale.
    """
    order = np.argsort(residuals)
    values, shares = residuals[order], weights[order] / weights.sum()
    ranks = np.cumsum(shares) - shares / 2 - shares[values < 0].sum()
    heights = np.maximum(1 - (ranks / width) ** 2, 0)
    heights[[0, -1]] = 0  # an outlier at an end would stretch the kernel without limit
    kernel = np.empty(residuals.size)
    kernel[order] = heights
    return kernel, float(np.diff(values) @ (heights[1:] + heights[:-1]) / 2)


def sandwich(design: Design, residuals: Array, quantile: float) -> tuple[Array, Array]:
    """The covariance of the coefficients, and the degrees of freedom of each one's variance."""
    m, n, weights = design.m, design.n, design.weights
    width = half_width(design, quantile)
    # The fit passes through n rows, whose residuals overstate the density.
    is_off = np.ones(m, bool)
    is_off[np.argpartition(abs(residuals), n - 1)[:n]] = False
    # A row of high leverage has few like it under the kernel, so it borrows the mean density.
    own = 2 * width / (2 * width + _BORROWED * design.leverages)
    kernel = _ON_THE_FIT * own
    kernel[is_off], integral = _kernel(residuals[is_off], weights[is_off], width)
    mean = np.average(kernel[is_off], weights=weights[is_off])
    observed = weights * own * kernel
    inverse = np.linalg.inv(design.gram(observed + weights * (1 - own) * mean))

    if design.groups is None:
        scores = quantile * (1 - quantile) * design.gram(weights**2)
    else:
        scores = design.gram_of_groups(weights * is_off * (quantile - (residuals < 0)))
        scores *= design.units / (design.units - 1) * m / (m - n)
    influences = inverse @ design.back.T
    images = scores @ influences
    cov = influences.T @ images

    # Satterthwaite's rule, for the noise that the kernel's few rows give to each variance.
    pairs = zip(
        design.products(influences / cov.diagonal()), design.products(inverse @ images), strict=True
    )
    doubts = np.array([2 * np.sum((observed * u * v) ** 2) for u, v in pairs])
    if design.groups is not None:
        doubts += 1 / design.freedom_of_groups(influences)
    return (cov + cov.T) / 2 * integral**2, 1 / np.clip(doubts, 1 / (m - n), 1)
