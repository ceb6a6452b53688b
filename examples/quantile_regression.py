"""Quantiles of food expenditure against income in Engel's data, compared with an LP solver."""

from pathlib import Path

import numpy as np
from scipy.optimize import linprog

import nonsmooth

income, food = np.loadtxt(Path(__file__).parent / "data" / "engel.csv", delimiter=",", unpack=True)
A = np.column_stack([np.ones(len(income)), income])


def pinball_loss(line, quantile):
    residuals = food - A @ line
    slopes = np.where(residuals > 0, quantile, quantile - 1)
    return slopes @ residuals, -A.T @ slopes


print("quantile  intercept   slope        loss  by the LP")
for quantile in (0.1, 0.25, 0.5, 0.75, 0.9):
    result = nonsmooth.minimize(pinball_loss, [0, 0], args=(quantile,), jac=True)
    # The dual linear program chooses the slopes.
    lp = linprog(-food, A_eq=A.T, b_eq=[0, 0], bounds=(quantile - 1, quantile))

    intercept, slope = result.x
    print(f"{quantile:8} {intercept:10.2f} {slope:7.4f} {result.fun:11.3f} {-lp.fun:10.3f}")
    assert result.success
    np.testing.assert_allclose(result.fun, -lp.fun, rtol=1e-6)
