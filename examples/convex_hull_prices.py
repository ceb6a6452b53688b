"""Convex hull prices for unit commitment, with the dispatch recovered from the dual.

Each unit decides for itself when to run at the hourly prices, and pays for every start. The prices
that maximize the Lagrangian bound are those of the problem in which each unit's schedules are
replaced by their convex hull. For these units that hull is a linear program, which HiGHS solves.
"""

from functools import partial

import matplotlib.pyplot as plt
import numpy as np
from scipy import sparse
from scipy.optimize import linprog

import nonsmooth

rng = np.random.default_rng(0)
hours, units = 24, 15
most = rng.uniform(50, 400, units)  # MW
least = most * rng.uniform(0.3, 0.5, units)
fuel = np.sort(rng.uniform(15, 70, units))  # per MWh
idling, starting = most * rng.uniform(2, 6, units), most * rng.uniform(20, 90, units)
demand = most.sum() * (0.55 - 0.25 * np.cos(2 * np.pi * (np.arange(hours) - 3) / hours))


def unit(k, prices):
    """Its least cost net of revenue, by dynamic programming. The slope is minus its output."""
    output = np.where(prices > fuel[k], most[k], least[k])
    on, off = (-np.inf, []), (0.0, [])  # the best profit and schedule that end so
    for gain in (prices - fuel[k]) * output - idling[k]:
        before_on, before_off = max(on, (off[0] - starting[k], off[1])), max(on, off)
        on, off = (before_on[0] + gain, [*before_on[1], 1]), (before_off[0], [*before_off[1], 0])
    profit, runs = max(on, off)
    output = output * runs
    return -profit, -output, {"output": output, "cost": prices @ output - profit}


def consumers(prices):
    return prices @ demand, demand


parts = [partial(unit, k) for k in range(units)] + [consumers]
result = nonsmooth.maximize(nonsmooth.sum_of(parts), np.zeros(hours), jac=True)
dispatch = np.array([mean["output"] for mean in result.primal[:units]])
cost = sum(mean["cost"] for mean in result.primal[:units])

# The hull, in each unit's output, running and starting in each hour.
each, rise = sparse.eye(units * hours), sparse.eye(hours) - sparse.eye(hours, k=-1)
limits = sparse.bmat(
    [
        [each, -sparse.diags(most.repeat(hours)), None],
        [-each, sparse.diags(least.repeat(hours)), None],
        [None, sparse.kron(sparse.eye(units), rise), -each],
    ]
)
lp = linprog(
    np.concatenate([fuel, idling, starting]).repeat(hours),
    A_ub=limits,
    b_ub=np.zeros(limits.shape[0]),
    A_eq=sparse.kron([np.repeat([1, 0, 0], units)], sparse.eye(hours)),
    b_eq=demand,
    bounds=[(0, None)] * (units * hours) + [(0, 1)] * (2 * units * hours),
)

print(f"Lagrangian bound   {result.fun:.2f}, in {result.nfev} evaluations")
print(f"HiGHS on the hull  {lp.fun:.2f}")
print(f"recovered dispatch {cost:.2f}, off demand by {abs(dispatch.sum(0) - demand).max():.0e} MW")
assert result.success
np.testing.assert_allclose([result.fun, cost], lp.fun, rtol=1e-6)
np.testing.assert_allclose(dispatch.sum(0), demand, rtol=1e-8)
# The prices need not be unique, but those of HiGHS are no better.
np.testing.assert_allclose(nonsmooth.sum_of(parts)(lp.eqlin.marginals)[0], result.fun, rtol=1e-6)

_, (above, below) = plt.subplots(2, sharex=True, height_ratios=[1, 2])
above.step(range(hours), result.x, where="mid")
above.set(ylabel="price per MWh")
below.stackplot(range(hours), dispatch, step="mid", colors=plt.cm.viridis(np.linspace(0, 1, units)))
below.set(xlabel="hour", ylabel="output of each unit, MW")
plt.savefig("prices.png")
