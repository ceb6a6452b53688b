"""`minimax`: the largest of smooth pieces."""

from collections.abc import Mapping
from typing import Any

from numpy.typing import ArrayLike

from ._checks import Function
from ._functions import VectorFunction
from ._methods import MINIMAX, Switch
from ._result import Result
from ._run import Run


def minimax(
    fun: Function,
    x0: ArrayLike,
    args: Any = (),
    jac: Any = None,
    *,
    absolute: bool = False,
    bounds: Any = None,
    constraints: Any = (),
    options: Mapping[str, Any] | None = None,
    **more_options: Any,
) -> Result:
    """Minimize the largest of smooth pieces."""
    pieces = VectorFunction(fun, jac, args)
    run = Run(x0, MINIMAX, bounds, constraints, {**more_options, **(options or {})}, pieces=pieces)
    run.state["absolute"] = Switch().checked("absolute", absolute)
    while run.request:
        run.advance()
    result = run.result()
    result.pieces = run.state["best_pieces"].copy()
    return result
