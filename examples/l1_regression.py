"""Fit Brownlee's stack loss data by least absolute deviations, and compare with an LP solver."""

from pathlib import Path

import numpy as np
from scipy.optimize import linprog

import nonsmooth

data = np.loadtxt(Path(__file__).parent / "data" / "stackloss.csv", delimiter=",")
y = data[:, 0]
A = np.column_stack([np.ones(len(y)), data[:, 1:]])


def total_deviation(coefficients):
    residuals = A @ coefficients - y
    return np.abs(residuals).sum(), A.T @ np.sign(residuals)


result = nonsmooth.minimize(total_deviation, np.zeros(4), jac=True)

# The dual linear program: maximize y @ w over |w| <= 1 with A.T @ w = 0.
lp = linprog(-y, A_eq=A.T, b_eq=np.zeros(4), bounds=(-1, 1))
lp_coefficients = -lp.eqlin.marginals

print(f"nonsmooth: {result.fun:.6f} at {result.x.round(4)}, in {result.nfev} evaluations")
print(f"LP solver: {-lp.fun:.6f} at {lp_coefficients.round(4)}")
assert result.success
np.testing.assert_allclose(result.fun, -lp.fun, rtol=1e-6)
np.testing.assert_allclose(result.x, lp_coefficients, rtol=1e-3)
