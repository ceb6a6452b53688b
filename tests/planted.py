"""Convex problems whose minimum is known, since its multipliers are planted."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

import nonsmooth

CALLS = ("minimize", "largest", "smooth", "values", "sum_of", "minimax", "least_absolute")
CONSTRAINTS = ("none", "bounds", "rows", "kinked")
STARTS = ("zero", "kinks", "near", "far")


@dataclass
class Planted:
    """f is the sum of |a x - y|, the largest of a x - y, or that sum plus a quadratic."""

    call: str
    a: np.ndarray
    y: np.ndarray
    curvatures: np.ndarray
    centre: np.ndarray
    minimizer: np.ndarray
    start: np.ndarray
    region: dict

    def residuals(self, x):
        return self.a @ x - self.y

    def fun(self, x):
        r = self.residuals(x)
        if self.call in ("largest", "minimax"):
            return r.max(), self.a[r.argmax()]
        slopes = self.curvatures * (x - self.centre)
        return abs(r).sum() + slopes @ (x - self.centre) / 2, np.sign(r) @ self.a + slopes

    def terms(self, x):
        r = self.residuals(x)
        return abs(r), np.sign(r)[:, None] * self.a

    def solve(self, **options):
        options |= self.region
        if self.call in ("minimax", "least_absolute"):
            call = getattr(nonsmooth, self.call)
            return call(self.residuals, self.start, jac=lambda _: self.a, **options)
        if self.call == "values":
            return nonsmooth.minimize(lambda x: self.fun(x)[0], self.start, **options)
        fun = nonsmooth.sum_of(self.terms) if self.call == "sum_of" else self.fun
        return nonsmooth.minimize(fun, self.start, jac=True, **options)

    def gap(self, result):
        best = self.fun(self.minimizer)[0]
        return (result.fun - best) / abs(best)

    def is_false(self, result):
        """A success beyond ten times its accuracy, and beyond the rounding of the residuals."""
        rounding = 1e-14 * (abs(self.a) @ abs(self.minimizer)).sum()
        excess = result.fun - self.fun(self.minimizer)[0]
        return result.success and excess > 10 * result.accuracy + rounding


def _region(kind, rng, x, held, units):
    """Constraints on the variables `held` that are active at x, and the slope that they balance."""
    slope = np.zeros(x.size)
    if kind == "none" or not held.size:
        return {}, slope
    if kind == "bounds":
        lower, active = np.full(x.size, -np.inf), held[::2]
        lower[active], slope[active] = x[active], rng.uniform(0, 2, active.size)
        return {"bounds": Bounds(lower * units, np.inf)}, slope
    if kind == "rows":
        rows = np.zeros((min(1 + held.size // 8, 12), x.size))
        rows[:, held] = rng.normal(size=(len(rows), held.size))
        upper = np.where(np.arange(len(rows)) % 3 == 1, rows @ x, np.inf)
        linear = LinearConstraint(rows / units, rows @ x, upper)
        return {"constraints": linear}, rng.uniform(0, 1, len(rows)) @ rows
    offsets = rng.normal(size=held.size) * (np.arange(held.size) % 4 != 3)
    slope[held] = -np.where(offsets, np.sign(offsets), rng.uniform(-1, 1, held.size))

    def misses(z):
        return (z / units - x)[held] + offsets

    def jac(z):
        return np.bincount(held, np.sign(misses(z)), x.size) / units

    ball = NonlinearConstraint(lambda z: abs(misses(z)).sum(), -np.inf, abs(offsets).sum(), jac=jac)
    return {"constraints": ball}, slope


def planted(rng, n, call="minimize", constraints="none", start="zero", spread=0, flatness=1.0):
    """The units of f and of each variable are up to 10**spread. With a `flatness` below 1, the
    first columns are so nearly collinear. A start on kinks is 0, on those of a heavy penalty."""
    x, block = rng.normal(size=n), min(n // 2, 6) * (flatness < 1 and n > 3)
    kinks = min(n, 8) if call == "smooth" else n
    is_largest = call in ("largest", "minimax")
    a = rng.normal(size=(3 * kinks + 2, n))
    if call == "smooth":
        a[:, kinks:] = 0
    held = np.arange(block, n)
    if start == "kinks":
        x[held] = 3 + x[-1]
    if block:
        a[:, 0] = a[:, 1:block].sum(1) + flatness * a[:, 0]
        x[:block] += np.r_[1, -np.ones(block - 1)] / flatness
    units = 10 ** rng.uniform(-spread, spread, n)
    region, slope = _region(constraints, rng, x, held, units)

    is_active = np.arange(len(a)) <= kinks - (not is_largest)
    errors = rng.laplace(size=len(a)) * ~is_active
    duals = np.where(is_active, rng.uniform(-1, 1, len(a)), np.sign(errors))
    if is_largest:
        errors, duals = 5 - abs(errors), abs(duals) * is_active / (abs(duals) @ is_active)
    curvatures = rng.uniform(1, 3, n) * (np.arange(n) >= kinks)
    centre = x - slope / np.where(curvatures, curvatures, np.inf)
    a += np.outer(duals, slope * (curvatures == 0) - duals @ a) / (duals @ duals)
    if start == "kinks":
        penalty = 1e3 * np.diff(np.eye(n)[held], axis=0)
        penalty = np.r_[penalty, -penalty] if is_largest else penalty
        a, errors = np.r_[a, penalty], np.r_[errors, np.full(len(penalty), 5.0 * is_largest)]

    x0 = {"near": x + rng.normal(size=n) / 100, "far": 1e4 * rng.normal(size=n)}.get(start, 0 * x)
    factor = 10 ** rng.uniform(-spread, spread)
    quadratic = factor * curvatures / units**2, centre * units
    return Planted(
        call,
        factor * a / units,
        factor * (a @ x - errors),
        *quadratic,
        x * units,
        x0 * units,
        region,
    )
