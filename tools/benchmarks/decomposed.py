"""Random sums of the kinds that decomposition gives, and some with curved terms.

Each `terms(x)` returns the values and the subgradients of all the terms. Duals are negated.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from families import Array
from numpy.random import Generator
from scipy import sparse
from scipy.optimize import Bounds


@dataclass
class Instance:
    x0: Array
    terms: Callable[[Array], tuple[Array, Any]]
    bounds: Bounds | None = None


def set_covering(rng: Generator, rows: int, columns: int) -> Instance:
    """A price for each row, and a term for each column."""
    covers = (
        sparse.random_array((columns, rows), density=6 / rows, random_state=rng, format="csr") != 0
    )
    covers = sparse.vstack([covers, sparse.eye_array(rows)], format="csr")
    costs = np.append(rng.integers(1, 100, columns), np.full(rows, 100))

    def terms(prices: Array) -> tuple[Array, Any]:
        profits = covers @ prices - costs
        chosen = covers.multiply((profits > 0)[:, None])
        return (
            np.append(profits.clip(0), -prices.sum()),
            sparse.vstack([chosen, np.full((1, rows), -1)]),
        )

    return Instance(np.zeros(rows), terms, Bounds(0, np.inf))


def generalized_assignment(rng: Generator, jobs: int, machines: int) -> Instance:
    """A price for each job, and a knapsack for each machine."""
    sizes = rng.integers(1, 20, (machines, jobs))
    costs = 110 - 5 * sizes + rng.uniform(-10, 10, sizes.shape)
    capacity, each = 8 * jobs // machines, np.arange(machines)
    left = np.arange(capacity + 1) - sizes[..., None]
    sources = (left.clip(0) + each[:, None, None] * (capacity + 1)).swapaxes(0, 1)
    barred = np.where(left < 0, -np.inf, 0).swapaxes(0, 1)

    def terms(prices: Array) -> tuple[Array, Any]:
        gains, best, packs = prices - costs, np.zeros((machines, capacity + 1)), []
        for job in range(jobs):
            with_job = best.take(sources[job]) + gains[:, job, None] + barred[job]
            packs.append(with_job > best)
            best = np.maximum(best, with_job)
        room, taken = np.full(machines, capacity), np.zeros((machines + 1, jobs))
        for job in reversed(range(jobs)):
            taken[:-1, job] = packed = packs[job][each, room]
            room -= packed * sizes[:, job]
        taken[-1] = -1
        return np.append(best[:, -1], -prices.sum()), taken

    return Instance(costs.min(0), terms)


def network_design(rng: Generator, nodes: int, arcs: int, goods: int) -> Instance:
    """A price for each good at each node, and a term for each arc, which may be opened."""
    tails = np.arange(arcs) % nodes
    heads = (tails + np.append(np.ones(nodes, int), rng.integers(2, nodes, arcs - nodes))) % nodes
    demands, supplies = rng.uniform(5, 25, goods), np.zeros((nodes, goods))
    for good, demand in enumerate(demands):
        supplies[rng.choice(nodes, 2, replace=False), good] = demand, -demand
    tolls, rents = rng.uniform(1, 10, arcs), rng.uniform(100, 500, arcs)
    capacities = demands.sum() * np.where(np.arange(arcs) < nodes, 1, rng.uniform(0.05, 0.3, arcs))
    places = np.arange(nodes * goods).reshape(nodes, goods)
    columns = np.hstack([places[tails], places[heads]]).ravel()

    def terms(prices: Array) -> tuple[Array, Any]:
        margins = prices[places[tails]] - prices[places[heads]] - tolls[:, None]
        order, flows = np.argsort(-margins), np.zeros(margins.shape)
        loaded = np.minimum(demands[order].cumsum(1), capacities[:, None])
        np.put_along_axis(flows, order, np.diff(loaded, prepend=0), 1)
        flows *= margins > 0
        profits = (margins * flows).sum(1) - rents
        flows *= (profits > 0)[:, None]
        slopes = np.hstack([flows, -flows]).ravel(), columns, 2 * goods * np.arange(arcs + 1)
        return (
            np.append(profits.clip(0), -supplies.ravel() @ prices),
            sparse.vstack(
                [sparse.csr_array(slopes, (arcs, prices.size)), -supplies.reshape(1, -1)]
            ),
        )

    return Instance(np.zeros(nodes * goods), terms)


def unit_commitment(rng: Generator, hours: int, units: int) -> Instance:
    """A price for each hour, and a term for each unit, which pays for every start."""
    most = rng.lognormal(4, 1, units)
    least, fuel = most * rng.uniform(0.3, 0.6, units), rng.uniform(10, 60, units)
    idling, starting = most * rng.uniform(1, 5, units), most * rng.uniform(20, 200, units)
    wave = np.sin(2 * np.pi * np.arange(hours) / 24) + 0.2 * rng.normal(size=hours)
    demand = most.sum() * (0.55 + 0.2 * wave)

    def terms(prices: Array) -> tuple[Array, Any]:
        power = np.where(prices[:, None] > fuel, most, least)
        gains = (prices[:, None] - fuel) * power - idling
        on, off, history = np.full(units, -np.inf), np.zeros(units), []
        for gain in gains:
            history.append((on > off - starting, on > off))
            on, off = np.maximum(on, off - starting) + gain, np.maximum(on, off)
        runs = on > off
        for hour in reversed(range(hours)):
            power[hour] *= runs
            runs = np.where(runs, *history[hour])
        return np.append(np.maximum(on, off), -demand @ prices), np.vstack([power.T, -demand])

    return Instance(np.zeros(hours), terms)


def _design(rng: Generator, rows: int, n: int, condition: float) -> Array:
    axes = np.linalg.qr(rng.normal(size=(n, n)))[0]
    return rng.normal(size=(rows, n)) * np.geomspace(1, 1 / condition, n) @ axes


def two_stage(rng: Generator, n: int, scenarios: int, stations: int = 12) -> Instance:
    """Capacities are bought, and in each scenario every station pays for its worst shortfall."""
    supplies = rng.random((stations, 4, n)) * (rng.random((stations, 4, n)) < 4 / n)
    needs = rng.lognormal(2, 0.5, (scenarios, stations, 4))
    costs = rng.uniform(1, 3, n)

    def terms(x: Array) -> tuple[Array, Any]:
        shortfalls = needs - supplies @ x
        worst, weight = shortfalls.max(2), 2 * n / stations / scenarios * 10
        slopes = (worst > 0)[..., None] * supplies[np.arange(stations), shortfalls.argmax(2)]
        return (
            np.append(weight * worst.clip(0).sum(1), costs @ x),
            np.vstack([-weight * slopes.sum(1), costs]),
        )

    return Instance(np.ones(n), terms, Bounds(0, np.inf))


def least_deviations(rng: Generator, n: int, rows: int, blocks: int) -> Instance:
    table = _design(rng, rows, n, 100)
    response = table @ rng.normal(size=n) + rng.laplace(size=rows)

    def terms(x: Array) -> tuple[Array, Any]:
        misfits = (table @ x - response).reshape(blocks, -1)
        slopes = np.einsum("br,brn->bn", np.sign(misfits), table.reshape(blocks, -1, n))
        return abs(misfits).sum(1), slopes

    return Instance(np.zeros(n), terms)


def sparse_logistic(rng: Generator, n: int, blocks: int) -> Instance:
    """Smooth terms, and one for the penalty."""
    table = _design(rng, blocks * (4 * n // blocks + 10), n, 30)
    table *= np.sign(table @ rng.normal(size=n) + rng.normal(size=len(table)))[:, None]
    table = table.reshape(blocks, -1, n)

    def terms(x: Array) -> tuple[Array, Any]:
        margins = table @ x
        slopes = np.einsum("br,brn->bn", (np.tanh(margins / 2) - 1) / 2, table)
        values = np.logaddexp(0, -margins).sum(1)
        return np.append(values, 0.3 * abs(x).sum()), np.vstack([slopes, 0.3 * np.sign(x)])

    return Instance(np.zeros(n), terms)


def farthest_of_each(rng: Generator, n: int, groups: int) -> Instance:
    """Each term is the distance to the farthest of five sites."""
    sites = rng.normal(size=(groups, 5, n)) * np.geomspace(1, 10, n)

    def terms(x: Array) -> tuple[Array, Any]:
        distances = np.linalg.norm(x - sites, axis=2)
        offsets = x - sites[np.arange(groups), distances.argmax(1)]
        return distances.max(1), offsets / distances.max(1)[:, None]

    return Instance(np.full(n, 5.0), terms)


def robust_waves(rng: Generator, waves: int, rows: int, blocks: int) -> Instance:
    """Not convex: an L1 fit of damped waves, from a fair guess."""
    t = np.linspace(0, 4, rows)[:, None]
    truth = np.array(
        [rng.uniform(1, 2, waves), rng.uniform(0, 1, waves), 2.0 + 3 * np.arange(waves)]
    )

    def model(x: Array) -> tuple[Array, Array]:
        size, decay, pace = x.reshape(3, -1)
        wave = np.exp((-decay * t).clip(max=50) + 1j * pace * t)
        return wave.real @ size, np.hstack(
            [wave.real, -t * size * wave.real, -t * size * wave.imag]
        )

    response = model(truth)[0] + 0.05 * rng.laplace(size=rows)

    def terms(x: Array) -> tuple[Array, Any]:
        values, slopes = model(x)
        slopes = np.sign(values - response)[:, None] * slopes
        return (
            abs(values - response).reshape(blocks, -1).sum(1),
            slopes.reshape(blocks, -1, x.size).sum(1),
        )

    return Instance((truth + 0.3 * rng.normal(size=truth.shape)).ravel(), terms)


def total_variation(rng: Generator, n: int) -> Instance:
    """An L1 fit to a signal with steps: a term for each sample and each jump."""
    signal = np.repeat(rng.normal(size=n // 50), 50) + 0.3 * rng.laplace(size=n)
    jumps = sparse.eye_array(n - 1, n, k=1) - sparse.eye_array(n - 1, n)
    rows = sparse.vstack([sparse.eye_array(n), 2 * jumps], format="csr")
    targets = np.append(signal, np.zeros(n - 1))

    def terms(x: Array) -> tuple[Array, Any]:
        misfits = rows @ x - targets
        return abs(misfits), rows.multiply(np.sign(misfits)[:, None])

    return Instance(np.zeros(n), terms)
