"""The Lovász number of an odd cycle, by minimizing a largest eigenvalue.

It is the least largest eigenvalue of a symmetric matrix whose entries are free on the edges of the
graph and 1 elsewhere. At the minimum that eigenvalue is multiple, and so has a kink.
"""

import matplotlib.pyplot as plt
import numpy as np

import nonsmooth

n = 7
tails = np.arange(n)
heads = (tails + 1) % n


def spectrum(entries):
    matrix = np.ones((n, n))
    matrix[tails, heads] = matrix[heads, tails] = entries
    return np.linalg.eigvalsh(matrix)


start = np.random.default_rng(0).normal(size=n)
result = nonsmooth.minimize(lambda entries: spectrum(entries)[-1], start, jac="numpy")
closed_form = n * np.cos(np.pi / n) / (1 + np.cos(np.pi / n))  # Lovász (1979)

print(f"nonsmooth   {result.fun:.7f}, in {result.nfev} evaluations")
print(f"closed form {closed_form:.7f}")
assert result.success
np.testing.assert_allclose(result.fun, closed_form, rtol=1e-6)

shares = np.linspace(0, 1.5, 151)
plt.plot(shares, [spectrum(start + share * (result.x - start)) for share in shares])
plt.gca().set(xlabel="the way from the start to the minimum", ylabel="eigenvalues")
plt.savefig("eigenvalues.png")
