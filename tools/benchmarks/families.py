"""Families of problems from statistics, operations research and signal processing.

They come as a user would write them: in their natural units, from an obvious start, with a value
and one subgradient. Each function takes a random generator and the size.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

Array = NDArray[np.float64]
Oracle = Callable[[Array], tuple[float, Array]]


@dataclass(frozen=True)
class Instance:
    fun: Oracle
    x0: Array
    bounds: tuple[Array, Array] | None = None
    rows: tuple[Array, Array, Array] | None = None  #: A, lower, upper
    convex: bool = True


def _survey(rng: Generator, rows: int, n: int) -> tuple[Array, Array]:
    """Skewed predictors that share two factors, each in its own unit, and a noisy response."""
    table = rng.normal(size=(rows, 2)) @ rng.normal(size=(2, n)) / 2 + rng.gamma(2, size=(rows, n))
    table[:, -1] = 1
    response = table @ rng.normal(size=n) + rng.laplace(size=rows)
    return table * np.exp(2 * rng.normal(size=n)), response


def _l1_misfit(table: Array, response: Array) -> Oracle:
    def fun(x: Array) -> tuple[float, Array]:
        misfit = table @ x - response
        return np.abs(misfit).sum(), np.sign(misfit) @ table

    return fun


def least_deviations(rng: Generator, n: int) -> Instance:
    return Instance(_l1_misfit(*_survey(rng, 20 * n, n)), np.zeros(n))


def plain_l1(rows: int, n: int) -> Oracle:
    """An L1 regression on a standard normal matrix: two matrix-vector products."""
    rng = np.random.default_rng(0)
    table = rng.normal(size=(rows, n))
    return _l1_misfit(table, table @ rng.normal(size=n) + rng.normal(size=rows))


def uniform_fit(rng: Generator, n: int) -> Instance:
    """The best uniform approximation of a bump by Gaussians."""
    grid = np.linspace(0, 1, 30 * n)
    basis = np.exp(-(((grid[:, None] - np.linspace(0, 1, n)) * n / 2) ** 2))
    target = np.sqrt(np.abs(grid - rng.uniform(0.2, 0.8)))

    def fun(x: Array) -> tuple[float, Array]:
        misfit = basis @ x - target
        worst = np.abs(misfit).argmax()
        return abs(misfit[worst]), np.sign(misfit[worst]) * basis[worst]

    return Instance(fun, np.zeros(n))


def sparse_logistic(rng: Generator, n: int) -> Instance:
    features = rng.normal(size=(5 * n, n))
    features *= np.sign(features[:, :4].sum(axis=1) + rng.logistic(size=5 * n))[:, None]
    penalty = 0.15 * n

    def fun(x: Array) -> tuple[float, Array]:
        loss = np.logaddexp(0, -features @ x)
        slope = np.expm1(-loss) @ features
        return loss.sum() + penalty * np.abs(x).sum(), slope + penalty * np.sign(x)

    return Instance(fun, np.zeros(n))


def group_lasso(rng: Generator, n: int) -> Instance:
    """Groups of four variables."""
    design = rng.normal(size=(2 * n, n))
    response = design[:, :8] @ rng.normal(size=8) + rng.normal(size=2 * n)
    penalty = 0.8 * n

    def fun(x: Array) -> tuple[float, Array]:
        misfit = design @ x - response
        lengths = np.linalg.norm(x.reshape(-1, 4), axis=1)
        units = x / np.repeat(np.where(lengths > 0, lengths, 1), 4)
        return misfit @ misfit / 2 + penalty * lengths.sum(), misfit @ design + penalty * units

    return Instance(fun, np.zeros(n))


def total_variation(rng: Generator, n: int) -> Instance:
    noisy = np.repeat(rng.normal(size=4), n // 4) + 0.3 * rng.normal(size=n)

    def fun(x: Array) -> tuple[float, Array]:
        jumps = x[1:] - x[:-1]
        slope = 2 * (x - noisy)
        slope[1:] += np.sign(jumps)
        slope[:-1] -= np.sign(jumps)
        return (x - noisy) @ (x - noisy) + np.abs(jumps).sum(), slope

    return Instance(fun, noisy.copy())


def enclosing_ball(rng: Generator, n: int) -> Instance:
    cloud = 500 + 40 * rng.normal(size=(10 * n, n))

    def fun(x: Array) -> tuple[float, Array]:
        distances = np.linalg.norm(cloud - x, axis=1)
        far = distances.argmax()
        return distances[far], (x - cloud[far]) / distances[far]

    return Instance(fun, cloud[0].copy())


def spectral_norm(rng: Generator, n: int) -> Instance:
    """The least largest singular value in an affine family of 10 x 10 matrices."""
    base, terms = rng.normal(size=100), rng.normal(size=(n, 100))

    def fun(x: Array) -> tuple[float, Array]:
        left, values, right = np.linalg.svd((base + x @ terms).reshape(10, 10))
        return values[0], terms @ np.outer(left[:, 0], right[0]).ravel()

    return Instance(fun, np.zeros(n))


def assignment_dual(rng: Generator, n: int) -> Instance:
    """The Lagrangian dual of a generalized assignment problem, with prices on n capacities."""
    load = rng.integers(5, 26, (8 * n, n))
    cost = 111 - 3 * load + rng.integers(-10, 11, load.shape)
    capacity, jobs = 0.8 * load.sum(axis=0) / n, np.arange(8 * n)

    def fun(x: Array) -> tuple[float, Array]:
        priced = cost + load * x
        agent = priced.argmin(axis=1)
        used = np.bincount(agent, load[jobs, agent], n)
        return capacity @ x - priced[jobs, agent].sum(), capacity - used

    return Instance(fun, np.zeros(n), bounds=(np.zeros(n), np.full(n, np.inf)))


def medians_dual(rng: Generator, n: int) -> Instance:
    """The Lagrangian dual of choosing n/10 medians among n places."""
    places = rng.uniform(0, 100, (n, 2))
    distance = np.linalg.norm(places[:, None] - places, axis=2)

    def fun(x: Array) -> tuple[float, Array]:
        saving = np.maximum(x - distance, 0)
        chosen = saving[np.argsort(saving.sum(axis=1))[-(n // 10) :]]
        return chosen.sum() - x.sum(), np.count_nonzero(chosen, axis=0) - 1.0

    return Instance(fun, np.zeros(n))


def matrix_game(rng: Generator, n: int) -> Instance:
    payoff = rng.uniform(0, 10, (2 * n, n))

    def fun(x: Array) -> tuple[float, Array]:
        reply = payoff[(payoff @ x).argmax()]
        return reply @ x, reply

    simplex = (np.ones((1, n)), np.ones(1), np.ones(1))
    return Instance(fun, np.full(n, 1 / n), (np.zeros(n), np.ones(n)), simplex)


def blind_deconvolution(rng: Generator, n: int) -> Instance:
    """Two signals from products of their measurements, some of which are wrong."""
    half = n // 2
    first, second = rng.normal(size=(2, 6 * n, half))
    truth = rng.normal(size=n)
    measured = (first @ truth[:half]) * (second @ truth[half:])
    measured[: n // 2] = half * rng.normal(size=n // 2)

    def fun(x: Array) -> tuple[float, Array]:
        u, v = first @ x[:half], second @ x[half:]
        signs = np.sign(u * v - measured)
        slope = np.concatenate([(signs * v) @ first, (signs * u) @ second])
        return signs @ (u * v - measured), slope

    return Instance(fun, truth + 0.5 * rng.normal(size=n), convex=False)


def robust_decay(rng: Generator, n: int) -> Instance:
    """An L1 fit of n/2 decaying exponentials."""
    half = n // 2
    times, rates = np.geomspace(0.01, 10 ** (half - 1), 60), 0.1 ** np.arange(half) * 5
    seen = np.exp(-np.outer(times, rates)) @ rng.uniform(50, 200, half) + rng.standard_t(2, 60)

    def fun(x: Array) -> tuple[float, Array]:
        curves = np.exp(-np.outer(times, x[half:]))
        signs = np.sign(curves @ x[:half] - seen)
        slope = np.concatenate([signs @ curves, -x[:half] * ((signs * times) @ curves)])
        return signs @ (curves @ x[:half] - seen), slope

    start = np.concatenate([np.full(half, 100.0), rates * rng.uniform(0.5, 2, half)])
    return Instance(fun, start, (np.zeros(n), np.full(n, np.inf)), convex=False)


SIZES: dict[Callable[[Generator, int], Instance], tuple[int, ...]] = {
    least_deviations: (6, 30),
    uniform_fit: (8, 20),
    sparse_logistic: (15, 50),
    group_lasso: (16, 48),
    total_variation: (16, 40),
    enclosing_ball: (5, 30),
    spectral_norm: (6, 25),
    assignment_dual: (8, 25),
    medians_dual: (30, 80),
    matrix_game: (10, 50),
    blind_deconvolution: (12, 50),
    robust_decay: (4, 6),
}


def instances(seed: int = 0) -> dict[str, Instance]:
    """Every family at two sizes."""
    rng = np.random.default_rng(seed)
    return {f"{family.__name__}-{n}": family(rng, n) for family in SIZES for n in SIZES[family]}
