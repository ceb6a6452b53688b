"""A two-stage stochastic program without complete recourse, with its scenarios on a Dask cluster.

Depots are stocked before the demand is known, and then must serve every town in reach. If the stock
is too small, a scenario's linear program is infeasible, and its dual ray gives a feasibility cut.
HiGHS checks the result on all the scenarios as one linear program.
"""

from functools import partial

import matplotlib.pyplot as plt
import numpy as np
from distributed import Client, LocalCluster
from scipy import sparse
from scipy.optimize import linprog

import nonsmooth

rng = np.random.default_rng(0)
depots, towns, scenarios = 6, 12, 20
distances = np.linalg.norm(rng.random((depots, 1, 2)) - rng.random((towns, 2)), axis=2)
depot, town = np.nonzero(distances <= np.sort(distances, 0)[2])  # the three nearest are in reach
prices, tolls = rng.uniform(1, 2, depots), 20 * distances[depot, town] / scenarios
demands = rng.lognormal(2, 0.4, (scenarios, towns))

# A scenario's flows y >= 0 must meet  recourse @ y <= technology @ stock + (0, -demand).
recourse = np.vstack([np.eye(depots)[:, depot], -np.eye(towns)[:, town]])
technology = np.eye(depots + towns, depots)
sides = np.hstack([np.zeros((scenarios, depots)), -demands])


def scenario(side, stock):
    limits = technology @ stock + side
    lp = linprog(tolls, recourse, limits)
    if lp.success:
        return lp.fun, lp.ineqlin.marginals @ technology
    # The least total violation is 0 wherever the scenario is feasible, and its dual is a ray.
    excesses = np.repeat([0, 1], [tolls.size, side.size])
    ray = linprog(excesses, np.hstack([recourse, -np.eye(side.size)]), limits).ineqlin.marginals
    return nonsmooth.FeasibilityCut(ray @ technology, -ray @ side)


def first_stage(stock):
    return prices @ stock, prices


if __name__ == "__main__":
    parts = [first_stage] + [partial(scenario, side) for side in sides]
    local = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
    local["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    # With processes=True, or the address of a real cluster, nothing else changes.
    with LocalCluster(n_workers=2, processes=False, **local) as cluster, Client(cluster) as client:
        fun = nonsmooth.sum_of(parts, client)
        result = nonsmooth.minimize(fun, np.zeros(depots), jac=True, bounds=[(0, None)] * depots)

    links, blocks = np.tile(-technology, (scenarios, 1)), sparse.block_diag([recourse] * scenarios)
    costs = np.append(prices, np.tile(tolls, scenarios))
    whole = linprog(costs, sparse.hstack([links, blocks]), sides.ravel())

    is_feasible = np.isfinite(result.history.fun)
    print(f"by scenarios {result.fun:.6f}, in {result.nfev} evaluations")
    print(f"             of which {(~is_feasible).sum()} gave feasibility cuts")
    print(f"by HiGHS     {whole.fun:.6f}")
    assert result.success and not is_feasible.all()
    np.testing.assert_allclose(result.fun, whole.fun, rtol=1e-6)

    plt.plot(result.history.nfev, result.history.fun, "o", label="feasible stock")
    for k, nfev in enumerate(result.history.nfev[~is_feasible]):
        plt.axvline(nfev, color="C1", lw=1, label=None if k else "feasibility cuts")
    plt.axhline(whole.fun, color="black", ls=":", label="HiGHS")
    plt.gca().set(xlabel="evaluations", ylabel="expected cost")
    plt.legend()
    plt.savefig("stock.png")
