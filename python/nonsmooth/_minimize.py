"""`minimize`: a loop on the `Solver`."""

from collections.abc import Mapping
from typing import Any

from numpy.typing import ArrayLike

from ._checks import Function
from ._functions import VectorFunction
from ._result import Result
from ._solver import Solver


def minimize(
    fun: Function,
    x0: ArrayLike,
    args: Any = (),
    method: str | None = None,
    jac: Any = None,
    hess: Any = None,
    *,
    bounds: Any = None,
    constraints: Any = (),
    options: Mapping[str, Any] | None = None,
    **more_options: Any,
) -> Result:
    """Minimize a function with kinks."""
    solver = Solver(
        x0,
        method,
        hess=hess and (lambda x: hess(x, *args)),
        bounds=bounds,
        constraints=constraints,
        options=options,
        **more_options,
    )
    vector = VectorFunction(fun, jac, args)
    while not solver.done:
        x = solver.ask()
        if jac is True:
            solver.tell(*fun(x, *args))
        else:
            solver.tell(vector.values(x), vector.jacobian(x, solver._run.constraints.bounds))
    return solver.result
