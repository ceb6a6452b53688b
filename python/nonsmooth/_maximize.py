"""`maximize`: `minimize` on the negative, with all that the user sees in their own signs."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from ._core.checks import Function, real
from ._minimize import minimize
from ._problem.compiled import as_compiled
from ._problem.sums import Sum
from ._result.result import Result
from ._run.watch import NEGATED
from ._run.wrapped import Wrapped, by_name, solve_and_show

_OPPOSITES = {
    "unbounded below": "unbounded above",
    "minimum": "maximum",
    "falling": "rising",
    "decrease": "increase",
    "lower bound": "upper bound",
    "nonsmooth.check_subgradient": "nonsmooth.check_subgradient, on -f",
}


def _negative(value: Any) -> Any:
    """What has no negative stays: None, a feasibility cut, or a fault for `minimize` to name."""
    if isinstance(value, tuple | list):
        return (tuple if isinstance(value, tuple) else list)(map(_negative, value))
    if isinstance(value, Mapping):
        return {key: _negative(item) for key, item in value.items()}
    kind = getattr(getattr(value, "dtype", None), "kind", None)
    if kind == "O" and isinstance(value, np.ndarray):
        return _negative(value.tolist())
    try:
        return -1.0 * value if kind == "u" else -value
    except TypeError:
        return value


def _negative_answer(answer: Any) -> Any:
    """A payload keeps its sign."""
    is_triple = isinstance(answer, tuple | list) and len(answer) == 3
    return (*_negative(answer[:2]), answer[2]) if is_triple else _negative(answer)


def _negate(record: Any, *names: str) -> None:
    for name in names:
        if record is not None and name in record:
            record[name] = _negative(record[name])


def _show(result: Result) -> None:
    vars(result)["_is_maximum"] = True
    _negate(result, "fun")
    if "message" not in result:  # in a callback
        return
    for word, opposite in _OPPOSITES.items():
        result.message = result.message.replace(word, opposite)
    _negate(result.history, "fun", "best")
    _negate(result.multipliers, "bounds", "constraints")
    _negate(result.certificate, "fun", "subgradients", "normal")
    _negate(result.certificate.constraint_cuts, "weights")
    if (terms := result.certificate.terms) is not None:
        entries, *places = terms.subgradients
        terms.update(fun=-terms.fun, subgradients=(-entries, *places))


def maximize(fun: Any, x0: Any, *args: Any, **options: Any) -> Result:
    """Maximize a function with kinks, such as a Lagrangian dual. It takes all that `minimize` does.

    All is in the signs of `fun`: its supergradients, `target`, the cuts from `reuse_cuts`, and in
    the result `fun`, the history, the multipliers and the certificate. So a multiplier is negative
    on an upper limit. Where f is undefined, it may be minus infinity.

    Returns
    -------
    Result
        In place of `lower_bound` it has `upper_bound`, which holds if f is concave.

    Examples
    --------
    >>> import numpy as np
    >>> import nonsmooth
    >>> def fun(x):
    ...     return 5 - abs(x[0] - 2), -np.sign(x - 2)
    >>> result = nonsmooth.maximize(fun, [0.0], jac=True, bounds=[(0, 9)])
    >>> round(result.fun, 5), round(result.upper_bound, 5)
    (5.0, 5.0)
    """
    given = by_name(minimize, (fun, x0, *args), options)
    if compiled := as_compiled(fun):
        fun, given["jac"] = compiled, given.get("jac") or True
    is_pair = isinstance(given.get("jac"), bool | np.bool_) and given["jac"]
    wrap: Function = partial(Wrapped, after=_negative_answer if is_pair else _negative)
    given["fun"] = (
        fun.wrapped(wrap) if isinstance(fun, Sum) else wrap(fun) if callable(fun) else fun
    )
    for name in "jac", "hess", "hessp", "reuse_cuts":
        if callable(given.get(name)):
            given[name] = Wrapped(given[name], after=_negative)
    if "target" in given:
        given["target"] = -real("target", given["target"])
    if given.get("progress"):
        given["progress"] = NEGATED
    result: Result = solve_and_show(minimize, given, _show)
    return result
