"""Quantiles of food expenditure against income in Engel's data, compared with an LP solver."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import linprog

import nonsmooth

income, food = np.loadtxt(Path(__file__).parent / "data" / "engel.csv", delimiter=",", unpack=True)
A = np.column_stack([np.ones(len(income)), income])
result = nonsmooth.quantile_regression(A, food, [0.1, 0.25, 0.5, 0.75, 0.9])
assert result.success

_, ax = plt.subplots(figsize=(6.4, 4.2), layout="constrained")
ax.plot(income, food, ".", color="0.55", ms=4)
ends = np.array([income.min(), income.max()])

print("quantile  intercept   slope        loss  by the LP")
for quantile, (intercept, slope), loss in zip(result.quantile, result.x, result.fun, strict=True):
    # The dual linear program chooses the slope of the loss at each residual.
    lp = linprog(-food, A_eq=A.T, b_eq=[0, 0], bounds=(quantile - 1, quantile))
    print(f"{quantile:8} {intercept:10.2f} {slope:7.4f} {loss:11.3f} {-lp.fun:10.3f}")
    np.testing.assert_allclose(loss, -lp.fun, rtol=1e-9)

    line = intercept + slope * ends
    ax.plot(ends, line, color="#1f5fa8", lw=2 if quantile == 0.5 else 1)
    ax.annotate(f" {quantile}", (ends[1], line[1]), va="center")

ax.set(xlabel="household income", ylabel="food expenditure", xlim=(0, 5400))
ax.set_title("Quantile lines through Engel's data")
plt.show()
