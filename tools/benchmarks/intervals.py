"""How often the fits' 95% intervals hold the true coefficient, and how wide they are."""

from collections.abc import Callable
from statistics import NormalDist
from typing import Any

import numpy as np
from timing import figure

import nonsmooth

SAMPLES = {"sandwich": 1000, "bootstrap": 200}
Sample = tuple[dict[str, Any], float]  # the arguments of a fit, and the true x[1]


def spreading(m: int, quantile: float) -> Callable[[np.random.Generator], Sample]:
    """The errors' scale is a skewed predictor."""

    def draw(rng: np.random.Generator) -> Sample:
        t = 0.3 + rng.gamma(3, 0.3, m)
        given = {"A": np.c_[np.ones(m), t], "b": t * rng.normal(size=m), "quantile": quantile}
        return given, NormalDist().inv_cdf(quantile)

    return draw


def even(m: int, n: int) -> Callable[[np.random.Generator], Sample]:
    def draw(rng: np.random.Generator) -> Sample:
        return {"A": np.c_[np.ones(m), rng.normal(size=(m, n - 1))], "b": rng.standard_t(4, m)}, 0

    return draw


def survey(rng: np.random.Generator) -> Sample:
    given, _ = even(600, 3)(rng)
    return given | {"weights": rng.lognormal(0, 0.7, 600)}, 0


def schools(rng: np.random.Generator) -> Sample:
    """Half of 50 schools of unequal sizes are treated."""
    school = np.repeat(np.arange(50), rng.integers(4, 20, 50))
    b = rng.normal(size=50)[school] + rng.normal(size=school.size)
    return {"A": np.c_[np.ones(school.size), school % 2], "b": b, "groups": school}, 0


KINDS = {
    "600 rows, unequal variances": spreading(600, 0.5),
    "2,000 rows, the same, quantile 0.1": spreading(2000, 0.1),
    "50 rows": even(50, 2),
    "300 rows, 15 columns": even(300, 15),
    "600 rows, sampling weights": survey,
    "50 groups": schools,
}


def main() -> None:
    for name, draw in KINDS.items():
        for cov, samples in SAMPLES.items():
            rng, misses, halves = np.random.default_rng(0), [], []
            for _ in range(samples):
                given, truth = draw(rng)
                fit = nonsmooth.quantile_regression(**given, cov=cov)
                misses.append(fit.x[1] - truth)
                halves.append(fit.conf_int()[1, 1] - fit.x[1])
            figure(f"{name}, {cov}: coverage", float(np.mean(np.abs(misses) <= halves)))
            figure("    width over the ideal one", np.mean(halves) / (1.96 * np.std(misses)))
