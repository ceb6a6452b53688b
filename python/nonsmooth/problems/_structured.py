"""The larger problems among the 25 nonsmooth ones, whose derivatives are plain to write down."""

from collections.abc import Callable
from functools import cache, lru_cache

import numpy as np
from numpy.typing import ArrayLike

from ._coefficients import coefficients
from ._problem import Array, Checked, Problem, sign, vector

# Up to this order a product with the Hilbert matrix is summed term by term, as in the published
# runs. Above it, a fast Fourier transform takes O(n log n) time and O(n) memory.
_HILBERT_DIRECT_LIMIT = 100


def _zero_hessian(x: Array) -> Array:
    return np.zeros((x.size, x.size))


def _convex(
    slug: str,
    name: str,
    fun: Callable[[Array], tuple[float, Array]],
    x0: ArrayLike,
    best: float = 0.0,
    *,
    hess: Callable[[Array], Array] = _zero_hessian,
    xmax: float = 1000.0,
) -> Problem:
    start = vector(x0)
    return Problem(
        slug=slug,
        name=name,
        x0=start,
        fun=Checked(fun, start.size),
        hess=Checked(hess, start.size),
        best=best,
        convex=True,
        xmax=xmax,
    )


def unit(n: int, index: int | np.intp, entry: ArrayLike) -> Array:
    """A vector with one nonzero entry."""
    result = np.zeros(n)
    result[index] = entry
    return result


@cache
def _maxquad_data() -> tuple[Array, Array]:
    i, k = np.arange(1.0, 11.0), np.arange(1.0, 6.0)[:, None]
    upper = np.triu(np.exp(i[:, None] / i) * np.cos(i[:, None] * i), 1)
    matrices = (upper + upper.T) * np.sin(k)[:, :, None]
    diagonals = i / 10 * np.abs(np.sin(k)) + np.abs(matrices).sum(axis=2)
    return matrices + diagonals[:, :, None] * np.eye(10), np.exp(i / k) * np.sin(i * k)


def _maxquad_active(x: Array) -> tuple[float, Array, Array]:
    matrices, linear = _maxquad_data()
    products = matrices @ x
    values = products @ x - linear @ x
    k = values.argmax()
    return float(values[k]), 2 * products[k] - linear[k], matrices[k]


def _maxquad(x: Array) -> tuple[float, Array]:
    return _maxquad_active(x)[:2]


def _maxquad_hessian(x: Array) -> Array:
    return 2 * _maxquad_active(x)[2]


def maxquad() -> Problem:
    best = -0.841408334596
    return _convex("maxquad", "Maxquad", _maxquad, np.ones(10), best, hess=_maxquad_hessian)


def maxq_start(n: int) -> Array:
    start = np.arange(1.0, n + 1)
    start[n // 2 :] *= -1
    return start


def largest_square(x: Array) -> tuple[float, Array]:
    i = (x * x).argmax()
    return float(x[i] * x[i]), unit(x.size, i, 2 * x[i])


def _largest_square_hessian(x: Array) -> Array:
    return np.diag(unit(x.size, (x * x).argmax(), 2.0))


def maxq() -> Problem:
    hess = _largest_square_hessian
    return _convex("maxq", "Maxq", largest_square, maxq_start(20), hess=hess, xmax=5.0)


def _largest_magnitude(x: Array) -> tuple[float, Array]:
    i = np.abs(x).argmax()
    return float(abs(x[i])), unit(x.size, i, sign(x[i]))


def maxl() -> Problem:
    return _convex("maxl", "Maxl", _largest_magnitude, maxq_start(20), xmax=10.0)


def _tr48(x: Array) -> tuple[float, Array]:
    costs, demands, supplies = coefficients("tr48", "a d s")
    profits = x[:, None] - costs
    shipped = np.bincount(profits.argmax(axis=0), demands, minlength=x.size)
    return float(demands @ profits.max(axis=0) - supplies @ x), shipped - supplies


def tr48() -> Problem:
    return _convex("tr48", "TR48", _tr48, np.zeros(48), -638565.0)


def _goffin(x: Array) -> tuple[float, Array]:
    i = x.argmax()
    return float(x.size * x[i] - x.sum()), unit(x.size, i, x.size) - 1


def goffin() -> Problem:
    return _convex("goffin", "Goffin", _goffin, np.arange(1, 51) - 25.5, xmax=10.0)


@lru_cache(maxsize=1)
def _hilbert_spectrum(n: int) -> tuple[int, np.typing.NDArray[np.complex128]]:
    length = 1 << (2 * n - 2).bit_length()
    return length, np.fft.rfft(1 / np.arange(1, 2 * n), length)


def _hilbert_product(x: Array) -> Array:
    n = x.size
    if n <= _HILBERT_DIRECT_LIMIT:
        index = np.arange(float(n))
        return vector((x[:, None] / (index[:, None] + index + 1)).sum(axis=0))
    length, spectrum = _hilbert_spectrum(n)
    return np.fft.irfft(spectrum * np.fft.rfft(x[::-1], length), length)[n - 1 : 2 * n - 1]


def largest_hilbert_residual(x: Array) -> tuple[float, Array]:
    residuals = _hilbert_product(x)
    i = int(np.abs(residuals).argmax())
    return float(abs(residuals[i])), sign(residuals[i]) / np.arange(i + 1, i + 1 + x.size)


def mxhilb(n: int) -> Problem:
    return _convex("mxhilb", "MXHILB", largest_hilbert_residual, np.ones(n), xmax=5.0)


def _total_hilbert_residual(x: Array) -> tuple[float, Array]:
    residuals = _hilbert_product(x)
    return float(np.abs(residuals).sum()), _hilbert_product(sign(residuals))


def l1hilb(n: int) -> Problem:
    return _convex("l1hilb", "L1HILB", _total_hilbert_residual, np.ones(n))
