"""The loop of `minimize`: ask, evaluate, tell."""

import numpy as np

from . import _driver
from ._compiled import Compiled
from ._objective import Oracle
from ._solver import Solver
from ._state import Need
from ._watch import Watch

_SECONDS_WITHOUT_PYTHON = 0.05  # how long Ctrl-C may have to wait


def _tell(solver: Solver, answer: object) -> None:
    if not isinstance(answer, tuple | list) or len(answer) not in (2, 3):
        raise TypeError(
            f"with jac=True, fun must return (f, g) or (f, g, payload), not {answer!r:.200}"
        )
    solver.tell(*answer)


def solve(solver: Solver, oracle: Oracle, watch: Watch) -> None:
    run, tell, is_idle = solver._run, solver.tell, watch.is_idle
    copy_of_x = run.x.copy
    solver._may_tell = True
    while run.request:
        try:
            answer = oracle(copy_of_x())
        except BaseException:
            watch.save()
            raise
        if type(answer) is tuple and len(answer) == 2:
            tell(*answer)
        else:
            _tell(solver, answer)
        if not is_idle:
            watch.look()


def solve_compiled(solver: Solver, fun: Compiled, watch: Watch, each_step: bool) -> None:
    """Fortran calls the function itself, unless a request needs one of Python's too."""
    run, addresses = solver._run, np.array(fun.addresses, np.uint64).view(np.int64)
    seconds = 0.0 if each_step else _SECONDS_WITHOUT_PYTHON
    while run.request:
        run.empty_journal()
        if run.request == Need.VALUE:
            _driver.run_compiled(run.state.memory, addresses, seconds)
            run.request = int(run.state["request"])
            solver._serve()
        else:
            solver.tell(*fun(solver.ask()))
        watch.look()
