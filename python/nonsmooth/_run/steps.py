"""The steps of `minimize`: ask, evaluate, tell."""

import numpy as np
from numpy.typing import NDArray

from .. import _driver
from .._core.state import Need, State
from .._core.status import Status
from .._problem.compiled import Compiled
from .._problem.objective import Oracle
from .._problem.unraisable import raising
from .run import Run
from .watch import Watch

_SECONDS_WITHOUT_PYTHON = 0.05  # how long Ctrl-C may have to wait


def _tell(run: Run, answer: object) -> None:
    if isinstance(answer, float) and not np.isfinite(answer):  # where f is undefined, so is g
        answer = answer, None
    if not isinstance(answer, tuple | list) or len(answer) not in (2, 3):
        raise TypeError(
            f"with jac=True, fun must return (f, g) or (f, g, payload), not {answer!r:.200}"
        )
    run.tell(*answer)


def solve(run: Run, oracle: Oracle, watch: Watch) -> None:
    tell, is_idle = run.tell, watch.is_idle
    copy_of_x = run.x.copy
    run.serve()
    while run.request:
        answer = oracle(copy_of_x())
        if type(answer) is tuple and len(answer) == 2:
            tell(*answer)
        else:
            _tell(run, answer)
        if not is_idle:
            watch.look()


def _run_compiled(state: State, addresses: NDArray[np.int64], seconds: float) -> None:
    def hold() -> None:
        """A function that has raised returns no value, so the driver must take none."""
        state["status"], state["request"] = Status.STOPPED, 0

    with raising(hold) as errors:
        _driver.run_compiled(state.memory, addresses, seconds)
        if errors:
            state["status"], state["request"] = Status.RUNNING, Need.VALUE


def solve_compiled(run: Run, fun: Compiled, watch: Watch) -> None:
    """Fortran calls the function itself, unless a request needs one of Python's too."""
    addresses = np.array(fun.addresses, np.uint64).view(np.int64)
    seconds = 0.0 if watch.needs_each_step else _SECONDS_WITHOUT_PYTHON
    run.serve()
    while run.request:
        run.empty_journal()
        if run.request == Need.VALUE and type(run) is Run and not (run.keeps_feasible or run.kept):
            _run_compiled(run.state, addresses, seconds)
            run.request = int(run.state["request"])
            run.serve()
        else:
            run.tell(*fun(run.x.copy()))
        watch.look()
