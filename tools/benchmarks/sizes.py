"""The default method from 100 to 10,000 variables: evaluations, own time and memory."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from cost import Cost, in_a_new_process
from families import Array, Instance
from matplotlib.figure import Figure
from numpy.random import Generator
from scipy import sparse

SIZES = 100, 300, 301, 1000, 3000, 10_000
PICTURE = Path(__file__).parents[2] / "docs" / "images" / "sizes.png"


def total_variation(rng: Generator, n: int) -> Instance:
    """A noisy signal that jumps every 25 samples."""
    noisy = np.repeat(rng.normal(size=n), 25)[:n] + 0.3 * rng.normal(size=n)

    def fun(x: Array) -> tuple[float, Array]:
        jumps, misfit = np.diff(x), x - noisy
        pulls = np.diff(np.sign(jumps), prepend=0, append=0)
        return misfit @ misfit + np.abs(jumps).sum(), 2 * misfit - pulls

    return Instance(fun, noisy.copy())


def _sparse(rng: Generator, rows: int, n: int, entries: Array) -> sparse.csr_array:
    """With as many entries in each row."""
    columns = rng.integers(n, size=entries.size)
    starts = np.arange(0, entries.size + 1, entries.size // rows)
    return sparse.csr_array((entries, columns, starts), (rows, n))


def lasso(rng: Generator, n: int) -> Instance:
    """Half as many observations as variables, of which a twentieth matter."""
    table = _sparse(rng, n // 2, n, rng.normal(size=n // 2 * 20))
    response = table @ (rng.normal(size=n) * (rng.random(n) < 0.05)) + rng.normal(size=n // 2) / 4
    transposed = table.T.tocsr()

    def fun(x: Array) -> tuple[float, Array]:
        misfit = table @ x - response
        return misfit @ misfit / 2 + 2 * np.abs(x).sum(), transposed @ misfit + 2 * np.sign(x)

    return Instance(fun, np.zeros(n))


def set_covering(rng: Generator, n: int) -> Instance:
    """Minus the Lagrangian dual. Each of 5n sets covers 6 of the n elements."""
    sets, costs = _sparse(rng, 5 * n, n, np.ones(30 * n)), rng.integers(1, 101, 5 * n)
    sets, costs = sparse.vstack([sets, sparse.identity(n)], "csr"), np.r_[costs, np.full(n, 100)]
    transposed = sets.T.tocsr()

    def fun(u: Array) -> tuple[float, Array]:
        gains = np.maximum(sets @ u - costs, 0)
        return gains.sum() - u.sum(), transposed @ np.sign(gains) - 1

    return Instance(fun, np.zeros(n), bounds=(np.zeros(n), np.full(n, np.inf)))


FAMILIES: dict[str, Callable[[Generator, int], Instance]] = {
    "total variation": total_variation,
    "lasso": lasso,
    "set covering": set_covering,
}


def instance(family: str, n: int) -> Instance:
    return FAMILIES[family](np.random.default_rng(0), n)


def draw(costs: dict[str, dict[int, Cost]]) -> None:
    picture = Figure(figsize=(8, 3.4), layout="constrained")
    left, right = picture.subplots(1, 2)
    for family, runs in costs.items():
        left.loglog(list(runs), [run.evaluations for run in runs.values()], "o-", label=family)
        right.loglog(list(runs), [run.own_seconds for run in runs.values()], "o-")
    for ax, label in (left, "evaluations"), (right, "own time, seconds"):
        ax.set(xlabel="variables", ylabel=label)
        ax.grid(alpha=0.3)
    left.legend()
    picture.savefig(PICTURE, dpi=110)


def main() -> None:
    costs: dict[str, dict[int, Cost]] = {family: {} for family in FAMILIES}
    for family, runs in costs.items():
        for n in SIZES:
            runs[n] = in_a_new_process(instance, family, n)
            print(f"  {family:<18}{n:>7,}  {runs[n]}", flush=True)
    draw(costs)
