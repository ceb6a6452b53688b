"""Denoise a 128 x 128 image by total variation: 16,384 variables, and twice as many kinks.

It saves the picture as denoising.png. A lower bound from the dual problem checks the result.
"""

import matplotlib.pyplot as plt
import numpy as np

import nonsmooth

side, weight = 128, 0.15
row, column = np.mgrid[:side, :side] / side
clean = 0.2 + 0.6 * (np.hypot(row - 0.35, column - 0.35) < 0.22)
clean[75:110, 60:115] = 0.55
clean[15:60, 95:103] = 0.95
noisy = clean + 0.15 * np.random.default_rng(0).normal(size=clean.shape)


def energy(image):
    jumps = abs(np.diff(image, axis=0)).sum() + abs(np.diff(image)).sum()
    return ((image - noisy) ** 2).sum() / 2 + weight * jumps


result = nonsmooth.minimize(energy, noisy, jac="numpy")
denoised = result.x


def spread(down, across):
    """The transpose of taking the differences between neighbours."""
    return -np.diff(down, axis=0, prepend=0, append=0) - np.diff(across, prepend=0, append=0)


# Projected gradient steps on the dual. Any such pair of fields gives a lower bound.
down, across = np.zeros((side - 1, side)), np.zeros((side, side - 1))
for _ in range(1000):
    image = noisy - spread(down, across)
    down = (down + np.diff(image, axis=0) / 4.1).clip(-weight, weight)
    across = (across + np.diff(image) / 4.1).clip(-weight, weight)
bound = ((noisy**2).sum() - ((noisy - spread(down, across)) ** 2).sum()) / 2

print(result)
print(f"lower bound {bound:.2f}")
print(f"rms error {(noisy - clean).std():.3f} before, {(denoised - clean).std():.3f} after")
figure, axes = plt.subplots(1, 3, figsize=(9, 3.3), layout="constrained")
for ax, (title, image) in zip(
    axes, {"clean": clean, "noisy": noisy, "denoised": denoised}.items(), strict=True
):
    ax.imshow(image, cmap="gray", vmin=0, vmax=1)
    ax.set(title=title, xticks=[], yticks=[])
figure.savefig("denoising.png", dpi=90)
assert result.success and result.method == "composite"
assert bound <= result.fun <= 1.005 * bound
