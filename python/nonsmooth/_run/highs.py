"""HiGHS's interior-point method with crossover, for a linear program with boxes and equations.

The package highspy can be interrupted and starts warm. Without it, SciPy's copy of HiGHS serves.
"""

import mmap
import time
from importlib import import_module
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np

from .._core.checks import Array
from .._core.status import Status

_TOLERANCES = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-9}
_POLL = 0.05  # seconds between looks at Ctrl-C
_FIXED_BYTES, _BYTES_PER_ENTRY = 2**25, 64  # HiGHS needs at least so much


class Vertex(NamedTuple):
    status: Status
    steps: int
    u: Array | None
    multipliers: Array | None  # of the equations. Without success, a rough guess or None.


class BoxedProgram:
    """Minimize costs @ u, with u @ rows = 0 and lower <= u <= upper. It must be feasible."""

    def __init__(self, rows: Any, lower: Array, upper: Array) -> None:
        self._rows, self._lower, self._upper = rows, lower, upper
        self._highs: Any = None

    def solve(self, costs: Array, most_steps: int, deadline: float) -> Vertex:
        seconds = deadline - time.monotonic()
        if seconds <= 0 or most_steps <= 0:
            return Vertex(Status.BUDGET_SPENT, 0, None, None)
        _require_room(_FIXED_BYTES + _BYTES_PER_ENTRY * (self._rows.nnz + 4 * costs.size))
        solve = self._by_highspy if find_spec("highspy") else self._by_scipy
        return solve(costs, most_steps, seconds)

    def _by_scipy(self, costs: Array, most_steps: int, seconds: float) -> Vertex:
        from scipy.optimize import linprog

        found = linprog(
            costs,
            A_eq=self._rows.T,
            b_eq=np.zeros(self._rows.shape[1]),
            bounds=np.column_stack([self._lower, self._upper]),
            method="highs-ipm",
            options={"presolve": False, "maxiter": most_steps, "time_limit": seconds} | _TOLERANCES,
        )
        ends = Status.SUCCESS, Status.BUDGET_SPENT, Status.STALLED, Status.UNBOUNDED, Status.STALLED
        return Vertex(ends[found.status], found.nit, found.x, found.eqlin.marginals)

    def _by_highspy(self, costs: Array, most_steps: int, seconds: float) -> Vertex:
        highspy = import_module("highspy")

        (m, n), rows, is_first = self._rows.shape, self._rows, self._highs is None
        highs = self._highs = highspy.Highs() if is_first else self._highs
        options = {
            "output_flag": False,
            "threads": 1,
            "presolve": "off",  # which takes long over dense columns, and cannot be interrupted
            "solver": "ipx" if is_first else "simplex",
            "small_matrix_value": 1e-12,
            "ipm_iteration_limit": most_steps,
            "simplex_iteration_limit": most_steps,
            "time_limit": highs.getRunTime() + seconds,
        }
        for name, value in (options | _TOLERANCES).items():
            highs.setOptionValue(name, value)
        if is_first:
            highs.passModel(
                *(m, n, rows.nnz, highspy.MatrixFormat.kColwise, highspy.ObjSense.kMinimize, 0.0),
                *(costs, self._lower, self._upper, np.zeros(n), np.zeros(n)),
                *(rows.indptr.astype(np.intc), rows.indices.astype(np.intc), rows.data),
                np.zeros(m, np.intc),
            )
        else:
            highs.changeColsCost(m, np.arange(m, dtype=np.intc), costs)
        _run_interruptibly(highs)

        end, info, solution = highs.getModelStatus().name, highs.getInfo(), highs.getSolution()
        if end == "kMemoryLimit":
            raise MemoryError("HiGHS ran out of memory")
        status = {
            "kOptimal": Status.SUCCESS,
            "kUnbounded": Status.UNBOUNDED,
            "kUnboundedOrInfeasible": Status.UNBOUNDED,
            "kTimeLimit": Status.BUDGET_SPENT,
            "kIterationLimit": Status.BUDGET_SPENT,
        }.get(end, Status.STALLED)
        return Vertex(
            status,
            max(info.ipm_iteration_count, 0) + max(info.simplex_iteration_count, 0),
            np.array(solution.col_value) if solution.value_valid else None,
            np.array(solution.row_dual) if len(solution.row_dual) == n else None,
        )


def _require_room(size: int) -> None:
    """Python waits for ever for a thread that has no memory to start with."""
    try:
        mmap.mmap(-1, size).close()
    except OSError:
        raise MemoryError(f"HiGHS needs at least {size / 1e6:,.0f} MB more") from None


def _run_interruptibly(highs: Any) -> None:
    """On a thread of its own, since an exception must not pass through HiGHS's callbacks."""
    from concurrent.futures import ThreadPoolExecutor, wait

    is_wanted = True

    def ask(event: Any) -> None:
        event.interrupt(not is_wanted)

    hooks = highs.cbIpmInterrupt, highs.cbSimplexInterrupt
    for hook in hooks:
        hook.subscribe(ask)
    with ThreadPoolExecutor(1) as thread:
        try:
            run = thread.submit(highs.run)
            while wait([run], _POLL).not_done:
                pass
        finally:
            is_wanted = False
    for hook in hooks:
        hook.unsubscribe(ask)
    run.result()
