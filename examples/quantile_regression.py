"""Quantiles of food expenditure against income in Engel's data, with their confidence bands."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import nonsmooth

file = Path(__file__).parent / "data" / "engel.csv"
engel = pd.read_csv(file, comment="#", names=["income", "food"]).assign(intercept=1.0)
A = engel[["intercept", "income"]]

deciles = nonsmooth.quantile_regression(A, engel.food, [0.1, 0.5, 0.9], cov="sandwich")
print(deciles.summary())

# Income raises the top decile of the spending more than the bottom one: the intervals are apart.
slopes = deciles.conf_int()[:, 1]
assert deciles.success and slopes[0, 1] < slopes[2, 0]

_, axes = plt.subplot_mosaic("ab;ac", figsize=(8, 4.2), width_ratios=[3, 2], layout="constrained")
ends = np.array([engel.income.min(), engel.income.max()])
axes["a"].plot(engel.income, engel.food, ".", color="0.55", ms=4)
for quantile, (intercept, slope) in zip(deciles.quantile, deciles.x, strict=True):
    axes["a"].plot(ends, intercept + slope * ends, color="#1f5fa8")
    axes["a"].annotate(f" {quantile}", (ends[1], intercept + slope * ends[1]), va="center")
axes["a"].set(xlabel="household income", ylabel="food expenditure", xlim=(0, 5400))
axes["a"].set_title("Quantile lines through Engel's data")

bands = nonsmooth.quantile_regression(A, engel.food, np.arange(1, 20) / 20, cov="sandwich")
bands.plot(ax=[axes["b"], axes["c"]])
plt.show()
