"""Ways to make a problem hard without moving its minimum: by its start, variables or values."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from families import Array, Instance, Oracle, instances
from numpy.random import Generator
from scipy.stats import ortho_group

import nonsmooth


@dataclass(frozen=True)
class Solved:
    """An instance and its minimum."""

    case: Instance
    best: float


def convex_bases(seed: int, most_variables: int) -> dict[str, Solved]:
    """The unconstrained convex instances. Their minima come from a run with four more digits."""
    return {
        name: Solved(case, nonsmooth.minimize(case.fun, case.x0, jac=True, tol=1e-12).fun)
        for name, case in instances(seed).items()
        if case.convex and not (case.bounds or case.rows) and case.x0.size <= most_variables
    }


def from_afar(case: Instance, rng: Generator, distance: float) -> Instance:
    return replace(case, x0=case.x0 + rng.normal(0, distance, case.x0.size))


def sheared(case: Instance, rng: Generator, condition: float) -> Instance:
    """In variables along whose diagonals f is up to `condition` times as flat."""
    n = case.x0.size
    turn, turn_back = ortho_group.rvs(n, 2, random_state=rng)
    shear = turn @ np.diag(condition ** np.linspace(-1, 0, n)) @ turn_back

    def fun(z: Array) -> tuple[float, Array]:
        f, g = case.fun(shear @ z + case.x0)
        return f, shear.T @ g

    return Instance(fun, np.zeros(n))


def steepened(base: Solved, growth: float) -> Instance:
    """f above its minimum is put through sinh, which makes the start `growth` times as high."""
    width = (base.case.fun(base.case.x0)[0] - base.best) / np.arcsinh(growth)

    def fun(x: Array) -> tuple[float, Array]:
        f, g = base.case.fun(x)
        with np.errstate(over="ignore", invalid="ignore"):
            excess = (f - base.best) / width
            return base.best + width * np.sinh(excess), np.cosh(excess) * g

    return replace(base.case, fun=fun)


def awkward(seed: int, most_variables: int = 50) -> Iterator[tuple[str, Solved]]:
    """Five variants of each base, all with exact values and subgradients."""
    rng = np.random.default_rng(seed)
    for name, base in convex_bases(seed, most_variables).items():
        for size in 1e3, 1e6:
            yield f"{name} from {size:g}", Solved(from_afar(base.case, rng, size), base.best)
            yield f"{name} sheared {size:g}", Solved(sheared(base.case, rng, size), base.best)
        yield f"{name} steep", Solved(steepened(base, 1e12), base.best)


def spoilers(rng: Generator) -> dict[str, tuple[Callable[[float], float], float]]:
    """What may happen to a value, and the gap that a solver should reach all the same."""
    return {
        "float32": (lambda f: np.float32(f).item(), 1e-4),
        "6 digits": (lambda f: float(format(f, ".5e")), 1e-3),
        "noise 1e-8": (lambda f: f * rng.uniform(1 - 1e-8, 1 + 1e-8), 1e-5),
        "noise 1e-4": (lambda f: f * rng.uniform(1 - 1e-4, 1 + 1e-4), 1e-2),
    }


def stopped_at_a_gap(fun: Oracle, rng: Generator, gap: float) -> Oracle:
    """Like a MIP solver that keeps its old solutions: any earlier cut within the gap will do."""
    pool: list[tuple[float, Array]] = []

    def loose(x: Array) -> tuple[float, Array]:
        f, g = fun(x)
        pool.append((f - g @ x, g))
        heights = np.array([height + slope @ x for height, slope in pool])
        heights[-1] = f
        chosen = rng.choice(np.flatnonzero(heights >= f - gap * abs(f)))
        return heights[chosen], pool[chosen][1]

    return loose
