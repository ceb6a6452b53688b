"""A Lagrangian lower bound for set covering, with a fractional cover recovered from the dual.

The problem is to minimize costs @ x over x in {0, 1} with covers @ x >= 1. With a price on each
row, the columns can be chosen one by one. The best bound equals that of the LP relaxation.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import linprog

import nonsmooth

rng = np.random.default_rng(0)
rows, columns = 30, 120
covers = (rng.random((rows, columns)) < 0.15).astype(float)
costs = rng.uniform(1, 2, columns) * covers.sum(axis=0) ** 0.5


def bound(prices):
    """The third item is the payload: `result.primal` is a weighted mean of these."""
    chosen = (costs < prices @ covers).astype(float)
    shortfall = 1 - covers @ chosen
    return costs @ chosen + prices @ shortfall, shortfall, chosen


result = nonsmooth.maximize(bound, np.zeros(rows), jac=True, bounds=[(0, None)] * rows)
cover = result.primal
lp = linprog(costs, A_ub=-covers, b_ub=-np.ones(rows), bounds=(0, 1))

print(f"Lagrangian bound {result.fun:.6f}, in {result.nfev} evaluations")
print(f"LP relaxation    {lp.fun:.6f}")
print(f"recovered cover  {costs @ cover:.6f}, with least coverage {(covers @ cover).min():.6f}")
assert result.success
assert (covers @ cover).min() > 1 - 1e-4
np.testing.assert_allclose(result.fun, lp.fun, rtol=1e-6)
np.testing.assert_allclose(costs @ cover, lp.fun, rtol=1e-4)

plt.plot(result.history.nfev, result.history.fun, ".", color="C1", ms=4, label="trial prices")
plt.step(result.history.nfev, result.history.best, where="post", label="best bound")
plt.axhline(lp.fun, color="black", ls=":", label="LP relaxation")
plt.gca().set(xlabel="evaluations", ylabel="lower bound", ylim=(0.7 * lp.fun, 1.03 * lp.fun))
plt.legend()
plt.savefig("bound.png")
