"""The matrix-vector kernels: their speed over that of NumPy's BLAS."""

from functools import partial

import numpy as np
from timing import figure, seconds_per_call

from nonsmooth import _probe
from nonsmooth._core.state import aligned_zeros


def main() -> None:
    rng = np.random.default_rng(0)
    for n in (200, 1000):
        a = aligned_zeros(n * n).reshape((n, n), order="F")
        a[...] = rng.normal(size=(n, n))
        x, y = aligned_zeros(n), aligned_zeros(n)
        for transposed, name in enumerate(("A x", "A'y")):
            x[:], y[:] = rng.normal(size=(2, n))
            theirs = partial(np.dot, a.T, y, x) if transposed else partial(np.dot, a, x, y)
            ours = partial(_probe.product, a, x, y, transposed)
            speed = seconds_per_call(theirs) / seconds_per_call(ours)
            figure(f"{name}, n = {n}", speed, "at least 0.8")
