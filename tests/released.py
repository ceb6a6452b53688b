"""The runs and calls of which tests/data keeps what a release wrote.

Run this file with a release installed, to write its folder: `python tests/released.py FOLDER`.
The data are formulas, so that they owe nothing to a seed or to NumPy's generators.
"""

import lzma
import pickle
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint

import nonsmooth
from nonsmooth import classic, problems
from nonsmooth.sklearn import QuantileRegressor

A = np.c_[np.ones(12), np.cos(np.outer(np.arange(12) ** 2, [1, 2]))]
B = np.sin(np.arange(12) ** 3)
TARGET = np.array([2.0, 0.5, -1.0])
BALL = NonlinearConstraint(lambda x: abs(x).sum(), -np.inf, 1, jac=np.sign)
WAVE = 2 * np.sin(np.arange(320.0) ** 2)
SHOR, CHAIN = problems.get("shor"), problems.get("chained-lq", 50)


def deviation(i, x):
    """A term that is finite where x[0] >= 0.5. Its payload is its multiplier."""
    if i == 0 and x[0] < 0.5 - 1e-9:
        return nonsmooth.FeasibilityCut([-1.0, 0, 0], -0.5)
    r = A[i] @ x - B[i]
    return abs(r), np.sign(r) * A[i], np.sign(r)


def distance(x):
    return (x - TARGET) @ (x - TARGET), 2 * (x - TARGET)


def shrinkage(x):
    return (x - WAVE) @ (x - WAVE) / 2 + abs(x).sum(), x - WAVE + np.sign(x)


def deviations_minimum():
    """Of an LP, so at one of its vertices."""
    rows, sides = np.r_[A, [[1, 0, 0]]], np.r_[B, 0.5]
    triples = [[i, j, k] for i in range(13) for j in range(i) for k in range(j)]
    vertices = [np.linalg.solve(rows[triple], sides[triple]) for triple in triples]
    return min(abs(A @ x - B).sum() for x in vertices if x[0] >= 0.5 - 1e-9)


@dataclass
class Run:
    """A call of `minimize`, whose checkpoint is written after `stop` evaluations."""

    fun: Callable
    x0: np.ndarray
    minimum: float
    stop: int
    arguments: dict = field(default_factory=dict)

    def __call__(self, **more):
        return nonsmooth.minimize(self.fun, self.x0, **{"jac": True} | self.arguments | more)


SHRUNK = shrinkage(np.sign(WAVE) * np.maximum(abs(WAVE) - 1, 0))[0]
TERMS = nonsmooth.sum_of([partial(deviation, i) for i in range(12)])
CAP = LinearConstraint(sparse.csr_array([[1.0, 0, 0]]), ub=0.75)
RUNS = {
    "sum": Run(TERMS, np.zeros(3), deviations_minimum(), 4, {"bounds": [(-5, 5)] * 3}),
    "large": Run(shrinkage, np.ones(320), SHRUNK, 4),
    "limited-memory": Run(CHAIN.fun, CHAIN.x0, CHAIN.best, 4, {"method": "limited-memory"}),
    "nonlinear": Run(distance, np.zeros(3), 2.375, 4, {"constraints": [BALL, CAP]}),
    "differences": Run(lambda x: SHOR.fun(x)[0], SHOR.x0, SHOR.best, 60, {"jac": None}),
}

CALLS = {
    "minimize": lambda: nonsmooth.minimize(lambda x: (*SHOR.fun(x), x), SHOR.x0, jac=True),
    "sum": RUNS["sum"],
    "nonlinear": RUNS["nonlinear"],
    "minimax": lambda: nonsmooth.minimax(lambda x: A @ x - B, np.zeros(3), absolute=True),
    "least_absolute": lambda: nonsmooth.least_absolute(lambda x: A @ x - B, np.zeros(3)),
    "quantile_regression": lambda: nonsmooth.quantile_regression(A, B, [0.25, 0.5]),
    "check_subgradient": lambda: nonsmooth.check_subgradient(SHOR.fun, SHOR.x0),
    "classic": lambda: classic.pbunu(SHOR.fun, SHOR.x0),
    "estimator": lambda: QuantileRegressor(alpha=0).fit(A[:, 1:], B),
}


def plain(thing):
    """The contents of a result, in types that are none of the package's."""
    if isinstance(thing, dict):
        return {name: plain(part) for name, part in thing.items()}
    if isinstance(thing, list | tuple):
        return [plain(part) for part in thing]
    if isinstance(thing, np.ndarray | np.generic):
        return thing.tolist()
    if isinstance(thing, nonsmooth.Status):
        return int(thing)
    return plain(vars(thing)) if hasattr(thing, "__dict__") else thing


def write(folder):
    """Each pickle holds the object, and beside it what the release saw in it."""

    def keep(name, data):
        (folder / f"{name}.xz").write_bytes(lzma.compress(data))

    for name, run in RUNS.items():
        draft = folder / "draft.npz"
        run(maxfev=run.stop, checkpoint=draft)
        keep(f"{name}.npz", draft.read_bytes())
        draft.unlink()
    for name, call in CALLS.items():
        result = call()
        keep(f"{name}.pickle", pickle.dumps((result, plain(result))))
    solver = nonsmooth.Solver(SHOR.x0)
    for _ in range(10):
        solver.tell(*SHOR.fun(solver.ask()))
    keep("solver.pickle", pickle.dumps((solver, plain(solver.result))))


if __name__ == "__main__":
    write(Path(sys.argv[1]))
