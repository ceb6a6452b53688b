"""An equiripple low-pass filter by `minimax`, compared with the Remez exchange algorithm."""

import matplotlib.pyplot as plt
import numpy as np
from scipy.signal import remez

import nonsmooth

taps, passband, stopband = 31, 0.2, 0.25  # frequencies in cycles per sample
frequencies = np.r_[np.linspace(0, passband, 800), np.linspace(stopband, 0.5, 1000)]
wanted = frequencies <= passband
# The response of a symmetric filter is a sum of cosines.
cosines = np.cos(2 * np.pi * np.outer(frequencies, np.arange(taps // 2 + 1)))

result = nonsmooth.minimax(
    lambda c: cosines @ c - wanted, np.zeros(taps // 2 + 1), jac=lambda c: cosines, absolute=True
)
ours = np.r_[result.x[:0:-1] / 2, result.x[0], result.x[1:] / 2]
theirs = remez(taps, [0, passband, stopband, 0.5], [1, 0], grid_density=128)

print(f"ripple {result.fun:.6f}, in {result.nfev} evaluations")
print(f"{np.count_nonzero(result.weights)} frequencies attain it")
print(f"the taps differ from those of remez by at most {abs(ours - theirs).max():.1e}")
assert result.success
np.testing.assert_allclose(ours, theirs, atol=1e-5)

grid = np.linspace(0, 0.5, 1000)
response = np.cos(2 * np.pi * np.outer(grid, np.arange(taps // 2 + 1))) @ result.x
active = result.weights != 0
plt.plot(grid, response, label="response")
plt.plot(frequencies[active], cosines[active] @ result.x, "o", ms=4, label="the ripple is attained")
plt.xlabel("frequency, in cycles per sample")
plt.legend()
plt.savefig("filter.png")
