"""The QP of `minimize` and `minimax` meets the KKT conditions, from nothing and after changes."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nonsmooth import _probe

UNIT, DIAGONAL, FACTORED, INVERSE, ROOT = range(5)
LOWER, UPPER, BOTH = 1, 2, 3


class Subproblem:
    """min z + d'Bd/2 with values + gradients d <= z, and limits on d and normals d that admit 0."""

    def __init__(self, seed, n, m, rows, form, degenerate, f_unit=1.0):
        self.rng = rng = np.random.default_rng(seed)
        self.n, self.m, self.rows, self.form = n, m, rows, form
        self.degenerate, self.f_unit, self.scale = degenerate, f_unit, 1 / f_unit
        self.gradients = f_unit * self.draw(m, n)
        self.values = -f_unit * abs(self.draw(m))
        self.sides = rng.choice([LOWER, UPPER, BOTH], m) if seed % 3 == 0 else np.full(m, UPPER)
        self.normals = self.draw(rows, n)
        self.limits = self.draw_limits(rows, missing=0.3)
        self.bounds = self.draw_limits(n, missing=1.0 if seed % 2 else 0.5)
        if degenerate:
            self.gradients[-1] = self.gradients[0]
            self.normals[rows // 2 :] = 2 * self.normals[: rows - rows // 2]
        self.draw_metric()
        self.cache_gram = seed % 5 != 0
        self.state = np.zeros(_probe.qp_words(n, m, rows))

    def draw(self, *shape):
        if self.degenerate:
            return self.rng.integers(-1, 2, shape).astype(float)
        return self.rng.normal(size=shape)

    def draw_limits(self, count, missing):
        limits = abs(self.draw(count, 2)) * (self.rng.random((count, 1)) > 0.1)
        return np.where(self.rng.random((count, 2)) < missing, np.inf, limits) * [-1, 1]

    def draw_metric(self):
        n = self.n
        triangle = np.tril(self.rng.normal(size=(n, n)), -1) / np.sqrt(n) + np.eye(n)
        diagonal = np.exp(self.rng.normal(size=n))
        root = triangle * diagonal
        self.matrix, self.inverse = {
            UNIT: (np.eye(n), np.eye(n)),
            DIAGONAL: (np.outer(diagonal, np.ones(n)), np.diag(diagonal)),
            FACTORED: (triangle + np.diag(diagonal - 1), np.linalg.inv(root @ triangle.T)),
            INVERSE: (root @ root.T, root @ root.T),
            ROOT: (root, root @ root.T),
        }[self.form]

    def solve(self, changed=0, factor=0.0, p=None):
        *answer, status, steps = _probe.qp(
            *(self.n, self.m, self.rows, self.state, self.cache_gram, self.form, self.scale),
            *(self.matrix, self.gradients.T, self.values, self.sides, self.bounds),
            *(self.normals.ravel(), self.limits.T.ravel()),
            *(changed, factor, np.zeros(self.n) if p is None else p),
        )
        assert status == 0
        self.check(*answer)
        return steps

    def change(self):
        """One of the changes that a method makes between solves; returns the arguments of solve."""
        rng, kind = self.rng, self.rng.integers(5)
        self.values += 0.1 * self.f_unit * self.draw(self.m)
        if kind == 0:
            self.scale *= rng.choice([0.25, 4])
            self.limits = self.draw_limits(self.rows, missing=0.3)
            return {}
        if kind == 1:
            self.draw_metric()
            return {"changed": -1}
        piece = rng.integers(self.m)
        self.gradients[piece] = self.f_unit * self.draw(self.n)
        if self.form != INVERSE:
            return {"changed": piece + 1}
        w = rng.normal(size=self.n)
        p = self.inverse @ w
        factor = rng.uniform(-0.9, 2) / (p @ w)
        self.matrix = self.inverse = self.inverse + factor * np.outer(p, p)
        return {"changed": piece + 1, "factor": factor, "p": p}

    def check(self, d, multipliers, z, tolerance=1e-8):
        weights, forces = np.split(multipliers, [self.m])
        metric = self.scale * self.inverse
        normals = np.vstack([self.normals, np.eye(self.n)])
        vectors = np.vstack([self.gradients, normals])
        d_unit = (abs(metric) @ (abs(multipliers) @ abs(vectors) + self.f_unit)).max()
        near_d, near_z = tolerance * d_unit, tolerance * self.f_unit * (1 + d_unit)
        assert abs(d + metric @ (multipliers @ vectors)).max() <= near_d

        levels = self.values + self.gradients @ d
        assert np.all(levels[self.sides != LOWER] <= z + near_z)
        assert np.all(-levels[self.sides != UPPER] <= z + near_z)
        assert np.all(weights[self.sides == UPPER] >= 0)
        assert np.all(weights[self.sides == LOWER] <= 0)
        assert abs(weights @ levels - z) <= near_z
        # Where both sides of a piece bind, z is 0 and their weights cancel.
        assert abs(weights).sum() == pytest.approx(1) or (abs(z) <= near_z and BOTH in self.sides)

        lower, upper = np.vstack([self.limits, self.bounds]).T
        reached = normals @ d
        assert np.all((lower - near_d <= reached) & (reached <= upper + near_d))
        assert np.all(reached[forces > 0] >= upper[forces > 0] - near_d)
        assert np.all(reached[forces < 0] <= lower[forces < 0] + near_d)


subproblems = st.builds(
    Subproblem,
    seed=st.integers(0, 10**6),
    n=st.integers(1, 12),
    m=st.integers(1, 30),
    rows=st.integers(0, 8),
    form=st.integers(UNIT, ROOT),
    degenerate=st.booleans(),
    f_unit=st.sampled_from([1.0, 1e-9, 1e9]),
)


@settings(max_examples=200, derandomize=True, deadline=None, database=None)
@given(subproblems)
def test_cold_and_warm_solutions_meet_the_kkt_conditions(subproblem):
    subproblem.solve()
    for _ in range(8):
        subproblem.solve(**subproblem.change())


def test_a_warm_start_needs_a_fraction_of_the_steps():
    subproblem = Subproblem(seed=1, n=60, m=130, rows=0, form=ROOT, degenerate=False)
    cold = subproblem.solve()
    assert subproblem.solve() == 0
    subproblem.gradients[0] = subproblem.draw(60)
    subproblem.values[0] = 0
    assert subproblem.solve(changed=1) < cold / 3


@pytest.mark.parametrize("shape", [(1, 1), (3, 5), (8, 4), (17, 9), (64, 67), (203, 30)])
def test_the_kernels_products_agree_with_numpy(shape):
    rng = np.random.default_rng(0)
    a = np.asfortranarray(rng.normal(size=shape))
    x, y = rng.normal(size=shape[1]), np.full(shape[0], np.nan)
    _probe.product(a, x, y, 0)
    np.testing.assert_allclose(y, a @ x, atol=1e-12)
    _probe.product(a, x, y, 1)
    np.testing.assert_allclose(x, a.T @ y, atol=1e-11)
