"""Robust fits: a plane through Brownlee's stack loss data, and a decay curve with outliers."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import least_squares, linprog

import nonsmooth

# A linear model: the median's fit is that of least absolute deviations, with half its sum.
data = np.loadtxt(Path(__file__).parent / "data" / "stackloss.csv", delimiter=",")
loss = data[:, 0]
A = np.column_stack([np.ones(len(loss)), data[:, 1:]])
plane = nonsmooth.quantile_regression(A, loss)

# The dual linear program: maximize loss @ w over |w| <= 1 with A.T @ w = 0.
lp = linprog(-loss, A_eq=A.T, b_eq=np.zeros(4), bounds=(-1, 1))
print(f"nonsmooth: {2 * plane.fun:.6f} at {plane.x.round(4)}")
print(f"LP solver: {-lp.fun:.6f} at {-lp.eqlin.marginals.round(4)}")
assert plane.success
np.testing.assert_allclose(plane.x, -lp.eqlin.marginals, rtol=1e-9)


# A nonlinear model, of readings of which every sixth is far too high.
def decay(p, t):
    return p[0] * np.exp(-p[1] * t) + p[2]


def residuals(p):
    return readings - decay(p, t)


rng = np.random.default_rng(0)
truth, t = np.array([2.0, 1.5, 0.3]), np.linspace(0, 4, 60)
readings = decay(truth, t) + rng.normal(0, 0.03, t.size)
readings[4::6] += rng.uniform(0.8, 2, 10)

curve = nonsmooth.least_absolute(residuals, [1, 1, 0])
squares = least_squares(residuals, [1, 1, 0])
print(f"truth {truth}, least absolute {curve.x.round(2)}, least squares {squares.x.round(2)}")
assert curve.success
assert abs(curve.x - truth).max() < abs(squares.x - truth).max() / 3

_, ax = plt.subplots(layout="constrained")
ax.plot(t, readings, ".", color="0.5")
ax.plot(t, decay(curve.x, t), color="#1f5fa8", label="least absolute")
ax.plot(t, decay(squares.x, t), "--", color="#d1731f", label="least squares")
ax.set(xlabel="t", ylabel="reading")
ax.legend()
plt.show()
