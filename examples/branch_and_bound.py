"""Branch and bound for generalized assignment, with a Lagrangian dual at every node.

Each job goes to one machine, and each machine has a capacity. With a price on each job, every
machine solves a knapsack problem of its own. A child keeps the cuts of those of its parent's
packings that it still allows, and stops as soon as its bound cannot beat the incumbent.
"""

from functools import partial

import numpy as np
from scipy.optimize import LinearConstraint, milp

import nonsmooth

rng = np.random.default_rng(1)
machines, jobs = 4, 24
sizes = rng.integers(1, 101, (machines, jobs))
costs = 111 - sizes + rng.integers(-10, 11, sizes.shape)
capacities = (0.8 * sizes.sum(1) / machines).astype(int)


def machine(k, prices, banned):
    """The packing that costs machine k the least, if it is paid the prices."""
    room, gains = capacities[k], prices - costs[k]
    best, packings = np.zeros(room + 1), np.zeros((room + 1, jobs), bool)
    for j in np.flatnonzero((gains > 0) & ~banned[k]):
        better = sizes[k, j] + np.flatnonzero(best[: -sizes[k, j]] + gains[j] > best[sizes[k, j] :])
        rest = better - sizes[k, j]
        best[better], packings[better] = best[rest] + gains[j], packings[rest]
        packings[better, j] = True
    return *cut(k, packings[-1], prices, banned), packings[-1]


def cut(k, packing, prices, banned):
    if (packing & banned[k]).any():
        return None
    return (costs[k] - prices) @ packing, -1.0 * packing


parts = [partial(machine, k) for k in range(machines)]
dual = nonsmooth.sum_of([*parts, lambda prices, banned: (prices.sum(), np.ones(jobs))])

incumbent, assignment, evaluations = costs.max(0).sum() + 1, None, []
nodes = [(np.zeros((machines, jobs), bool), None)]
while nodes:
    banned, parent = nodes.pop()
    result = nonsmooth.maximize(
        dual,
        parent.x if parent else costs.min(0),
        args=(banned,),
        jac=True,
        warm_start=parent,
        reuse_cuts=partial(cut, banned=banned) if parent else False,
        target=incumbent - 0.999,  # the costs are integers
    )
    assert result.success
    evaluations.append(result.nfev)
    if result.status == nonsmooth.Status.TARGET_REACHED:
        continue
    shares = np.array(result.primal[:machines])
    k, j = np.unravel_index(abs(shares - 0.5).argmin(), shares.shape)
    if abs(shares[k, j] - 0.5) > 0.499:
        assignment = shares.round()
        incumbent = (costs * assignment).sum()
        continue
    without, only = banned.copy(), banned.copy()
    without[k, j] = only[np.arange(machines) != k, j] = True
    nodes += [(without, result), (only, result)]

rows = [
    LinearConstraint(np.tile(np.eye(jobs), machines), 1, 1),
    LinearConstraint(np.eye(machines).repeat(jobs, 1) * sizes.ravel(), ub=capacities),
]
highs = milp(costs.ravel(), constraints=rows, integrality=1, bounds=(0, 1))

print(f"least cost {incumbent:.0f}, and {highs.fun:.0f} by HiGHS")
print(f"{evaluations[0]} evaluations at the root")
print(f"{np.mean(evaluations[1:]):.1f} at each of the {len(evaluations) - 1} other nodes")
assert incumbent == round(highs.fun)
assert (assignment.sum(0) == 1).all() and ((sizes * assignment).sum(1) <= capacities).all()
