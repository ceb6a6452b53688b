"""The layer that gives every call unknowns of any shape, by wrapping its arguments."""

from collections.abc import Callable, Iterable, Mapping
from copy import copy
from functools import partial, wraps
from types import SimpleNamespace
from typing import Any, ParamSpec, TypeVar

import numpy as np

from .._core.checks import Function, numbers
from .._problem.compiled import as_compiled
from .._problem.shapes import Shapes
from .._problem.sums import Sum
from .._result.fit import name_coefficients
from .._result.result import Result
from .wrapped import Wrapped, by_name, solve_and_show

_Arguments = ParamSpec("_Arguments")
_Outcome = TypeVar("_Outcome")


def derivative(shapes: Shapes, name: str, given: Any) -> Any:
    """It may be None where f is undefined, and for a sum a list with one for each term."""
    if isinstance(given, tuple | list) and any(
        each is None or isinstance(each, Mapping) or hasattr(each, "toarray") for each in given
    ):
        return [derivative(shapes, f"{name}[{k}]", each) for k, each in enumerate(given)]
    return None if given is None else shapes.columns(name, given)


def _answer(shapes: Shapes, name: str, answer: Any) -> Any:
    if not isinstance(answer, tuple | list) or len(answer) < 2:
        return answer
    return answer[0], derivative(shapes, f"the derivative from {name}", answer[1]), *answer[2:]


def _hessian(shapes: Shapes, value: Any) -> Any:
    if hasattr(value, "toarray"):
        return value
    array, n = numbers("the value of hess", value, "iuf", "real"), shapes.size
    return array.reshape(n, n) if array.size == n * n else array


def _functions(shapes: Shapes, prefix: str, fun: Any, jac: Any) -> tuple[Any, Any]:
    """What is not callable is left for the solver to refuse, and a C function takes a vector."""
    is_pair = isinstance(jac, bool | np.bool_) and bool(jac)
    after = partial(_answer, shapes, f"{prefix}fun") if is_pair else None
    wrap = partial(Wrapped, before=shapes.shaped, after=after)
    if isinstance(fun, Sum):
        fun = fun.wrapped(wrap)
    elif callable(fun) and not as_compiled(fun):
        fun = wrap(fun)
    if callable(jac):
        jac = Wrapped(jac, shapes.shaped, partial(derivative, shapes, f"the value of {prefix}jac"))
    return fun, jac


def _constraint(shapes: Shapes, prefix: str, given: Any) -> Any:
    if isinstance(given, Mapping):
        fun, jac = _functions(shapes, prefix, given.get("fun"), given.get("jac"))
        return {**given, "fun": fun, "jac": jac}
    if hasattr(given, "fun"):
        given = copy(given)
        given.fun, given.jac = _functions(shapes, prefix, given.fun, getattr(given, "jac", None))
    return given


def _recut(shapes: Shapes, reuse: Function, term: int, payload: Any, x: Any) -> Any:
    return _answer(shapes, "reuse_cuts", reuse(term, payload, shapes.shaped(x)))


def flattened(shapes: Shapes, arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Those arguments of any call that have to do with x, for x as a vector. The others stay."""
    given = dict(arguments)
    if "fun" in given:
        given["fun"], given["jac"] = _functions(shapes, "", given["fun"], given.get("jac"))
    for name in "x0", "x", "finite_diff_rel_step":
        if given.get(name) is not None and not np.isscalar(given[name]):
            given[name] = shapes.vector(name, given[name])
    if given.get("bounds") is not None:
        lower, upper = shapes.limits(given["bounds"])
        given["bounds"] = SimpleNamespace(lb=lower, ub=upper)
    if (each := given.get("constraints")) is not None:
        if isinstance(each, Mapping | str) or not isinstance(each, Iterable):
            each = [each]
        given["constraints"] = [
            _constraint(shapes, f"constraints[{k}].", c) for k, c in enumerate(each)
        ]
    if callable(given.get("hess")):
        given["hess"] = Wrapped(given["hess"], shapes.shaped, partial(_hessian, shapes))
    if callable(hessp := given.get("hessp")):
        given["hessp"] = lambda x, p, *args: shapes.vector(
            "the value of hessp", hessp(shapes.shaped(x), shapes.shaped(p), *args)
        )
    if callable(given.get("reuse_cuts")):
        given["reuse_cuts"] = partial(_recut, shapes, given["reuse_cuts"])
    return given


def show(shapes: Shapes, result: Result) -> None:
    vars(result)["_vector"] = result.x
    result.x = shapes.shaped(result.x.copy())
    if "stderr" in result:
        name_coefficients(result, shapes.labels())
    if "multipliers" in result:
        result.multipliers.bounds = shapes.shaped(result.multipliers.bounds)


def any_shape(solver: Callable[_Arguments, _Outcome]) -> Callable[_Arguments, _Outcome]:
    """For a function whose arguments begin with `fun` and `x0`."""

    @wraps(solver)
    def call(*args: _Arguments.args, **keywords: _Arguments.kwargs) -> Any:
        shapes = Shapes.of(args[1] if len(args) > 1 else keywords.get("x0"))
        if shapes is None:
            return solver(*args, **keywords)
        given = flattened(shapes, by_name(solver, args, keywords))
        return solve_and_show(solver, given, partial(show, shapes))

    return call
