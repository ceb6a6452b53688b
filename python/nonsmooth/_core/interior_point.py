"""PIQP and Clarabel, the interior-point solvers of the extras: versions, settings and statuses."""

import re
import time
from collections.abc import Generator, Sequence
from enum import Enum, auto
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from .checks import Array, extra

_OLDEST = {"clarabel": "0.11.1", "piqp": "0.7.0"}  # as in pyproject.toml


class Outcome(Enum):
    SOLVED = auto()
    INEXACT = auto()  # solved, but to fewer digits than were asked
    INFEASIBLE = auto()
    UNBOUNDED = auto()
    UNFINISHED = auto()  # the last iterate may be anything, and nothing is proved


_OUTCOMES = {
    "Solved": Outcome.SOLVED,
    "AlmostSolved": Outcome.INEXACT,
    "PrimalInfeasible": Outcome.INFEASIBLE,
    "DualInfeasible": Outcome.UNBOUNDED,
    "PIQP_SOLVED": Outcome.SOLVED,
    "PIQP_PRIMAL_INFEASIBLE": Outcome.INFEASIBLE,
    "PIQP_DUAL_INFEASIBLE": Outcome.UNBOUNDED,
}


def outcome_of(status: object) -> Outcome:
    """Of a status of either solver. A limit, a breakdown or half a proof settles nothing."""
    return _OUTCOMES.get(str(status).rpartition(".")[2], Outcome.UNFINISHED)


def _release(version: str) -> list[int]:
    return [int(number) for number in re.findall(r"\d+", version)[:3]]


def solver_library(name: str, purpose: str = "This problem", group: str = "sparse") -> ModuleType:
    """Import "piqp" or "clarabel", which the extra `group` installs."""
    library = extra(name, purpose, group)
    version, oldest = str(getattr(library, "__version__", "0")), _OLDEST[name]
    if _release(version) < _release(oldest):
        raise ImportError(
            f"{purpose} needs {name} {oldest} or later, but {version} is installed. Upgrade it with"
            f' `pip install "{name}>={oldest}"`.',
            name=name,
        )
    return library


class ConicSolution(NamedTuple):
    outcome: Outcome
    x: Array
    duals: Array
    slacks: Array


class ConicProblem:
    """Minimize x @ P @ x / 2 + q @ x, with b - A @ x in Clarabel's `cones`.

    P, of which only the upper triangle is given, and A are sparse. Clarabel equilibrates by no more
    than 1e4 and its tolerances are absolute, so pose the problem with x and the minimum near 1.
    """

    def __init__(
        self, P: Any, q: Array, A: Any, b: Array, cones: Sequence[Any], accuracy: float, **more: Any
    ) -> None:
        """`more` are further settings, by Clarabel's names."""
        from scipy import sparse

        clarabel = solver_library("clarabel")
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.max_threads = 1  # so that runs repeat
        settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = accuracy
        for name, value in more.items():
            setattr(settings, name, value)
        P, A = sparse.csc_matrix(P), sparse.csc_matrix(A)
        self._solver = clarabel.DefaultSolver(P, q, A, b, list(cones), settings)

    def fill(self) -> float:
        """The entries of the factor over those of the matrix, known before any factorization."""
        factor = self._solver.get_info().linsolver
        return float(factor.nnzL / max(factor.nnzA, 1))

    def solve(self, deadline: float = np.inf) -> ConicSolution:
        """Ctrl-C and the `deadline`, a time of `time.monotonic`, act after each iteration."""
        raised: list[BaseException] = []

        # Clarabel swallows a callback's exception. Only a generator is inside its `try` from its
        # first instruction on, which is where the handlers of pending signals run.
        def watch() -> Generator[bool, object, None]:
            try:
                while True:
                    yield time.monotonic() >= deadline
            except GeneratorExit:
                raise
            except BaseException as error:
                raised.append(error)
                yield True

        watcher = watch()
        next(watcher)
        self._solver.set_termination_callback(watcher.send)
        found = self._solver.solve()
        if raised:
            raise raised[0]
        return ConicSolution(outcome_of(found.status), *map(np.array, (found.x, found.z, found.s)))
