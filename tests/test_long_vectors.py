"""Tens of thousands of variables: passes in strips, sparse subgradients, and memory."""

import mmap
import subprocess
import sys

import numpy as np
import pytest
from scipy.optimize import Bounds

import nonsmooth
from nonsmooth._core import pages

N = 30_011  # no multiple of any vector's width or strip's length


def shrinkage(n):
    """The function, and the point that its minimizer within any bounds is the clipping of."""
    y = 2 * np.random.default_rng(0).normal(size=n)

    def fun(x):
        return (x - y) @ (x - y) / 2 + abs(x).sum(), x - y + np.sign(x)

    return fun, np.sign(y) * np.maximum(abs(y) - 1, 0)


def mixed_bounds(n):
    kinds = np.array([[-0.5, np.inf], [-np.inf, 0.7], [-1, 1], [0.2, 0.2], [-np.inf, np.inf]])
    return Bounds(*kinds[np.random.default_rng(1).integers(len(kinds), size=n)].T)


@pytest.mark.parametrize("bounds", [None, mixed_bounds(N)])
def test_the_measures_of_a_long_certificate_can_be_recomputed(bounds):
    fun, _ = shrinkage(N)
    result = nonsmooth.minimize(fun, np.ones(N), jac=True, bounds=bounds, maxfev=40)
    c = result.certificate
    misses = abs(result.fun - c.fun - (c.subgradients * (result.x - c.points)).sum(1))
    slope = abs(c.weights @ c.subgradients + c.normal) @ c.x_scale
    radius = c.weights @ ((abs(c.points - result.x) / c.x_scale).max(1) + c.spreads)
    error = c.weights @ misses
    if bounds is not None:
        held = c.normal != 0
        error += c.normal[held] @ (np.where(c.normal > 0, bounds.ub, bounds.lb) - result.x)[held]

    assert c.weights.size > 1
    assert c.measures == pytest.approx([error, slope, radius], rel=1e-9)


def test_thousands_of_bounds_of_every_kind_hold_the_closed_form():
    (fun, free), bounds = shrinkage(5003), mixed_bounds(5003)
    result = nonsmooth.minimize(
        fun, np.ones(5003), jac=True, bounds=bounds, method="limited-memory", maxfev=1500
    )
    assert result.fun == pytest.approx(fun(free.clip(bounds.lb, bounds.ub))[0], rel=1e-5)


def test_a_few_scattered_variables_are_found_among_many_idle_ones():
    used = np.array([0, 63, 64, 511, 512, 17_000, N - 9, N - 1])
    centre = np.arange(1.0, 9)

    def fun(x):
        misses, g = x[used] - centre, np.zeros(N)
        worst = abs(misses).argmax()
        g[used[worst]] = np.sign(misses[worst])
        return 1 + abs(misses[worst]), g

    result = nonsmooth.minimize(fun, np.zeros(N), jac=True, maxfev=300)
    assert result.x[used] == pytest.approx(centre, abs=1e-5)
    assert not np.delete(result.x, used).any()


def test_minimize_gives_the_cuts_that_a_solver_keeps():
    fun, _ = shrinkage(N)
    solver = nonsmooth.Solver(np.ones(N), options={"maxfev": 30})
    while not solver.done:
        solver.tell(*fun(solver.ask()))
    moved = nonsmooth.minimize(fun, np.ones(N), jac=True, maxfev=30).certificate

    for kept in solver.result.certificate, solver.result.certificate:
        assert np.array_equal(kept.points, moved.points)
        assert np.array_equal(kept.subgradients, moved.subgradients)


@pytest.mark.parametrize("length", [0, 1, mmap.PAGESIZE - 1, 3 * mmap.PAGESIZE + 5])
def test_releasing_a_part_spares_its_neighbours(length):
    memory, first = np.ones(6 * mmap.PAGESIZE, np.uint8), 1001
    pages.release(memory[first : first + length])

    assert memory[:first].all() and memory[first + length :].all()
    if sys.platform == "linux":
        assert np.count_nonzero(memory == 0) > length - 2 * mmap.PAGESIZE


def test_a_run_without_checkpoints_loads_neither_openssl_nor_zipfile():
    script = """
import sys, numpy
before = set(sys.modules)
import nonsmooth
nonsmooth.minimize(lambda x: (abs(x).sum(), numpy.sign(x)), [1.0], jac=True)
print(*{"_hashlib", "zipfile"} & (set(sys.modules) - before))
"""
    assert not subprocess.check_output([sys.executable, "-c", script], text=True).split()
