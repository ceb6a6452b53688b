"""The user's functions and results, seen through a change of form or of sign."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from .._core.checks import Function
from .._core.methods import merged_options
from .._result.result import Result


@dataclass(frozen=True, eq=False)
class Wrapped:
    """``after(fun(before(x), *args))``. It can be pickled for a worker if its three parts can."""

    fun: Function
    before: Function | None = None
    after: Function | None = None

    def __call__(self, x: Any, *args: Any) -> Any:
        answer = self.fun(x if self.before is None else self.before(x), *args)
        return answer if self.after is None else self.after(answer)


def wants_result(callback: Function) -> bool:
    try:
        return list(inspect.signature(callback).parameters) == ["intermediate_result"]
    except (TypeError, ValueError):  # a built-in without a signature
        return False


def by_name(solver: Function, args: Any, keywords: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments of a call, with its options as keywords."""
    given = inspect.signature(solver).bind(*args, **keywords).arguments
    given |= given.pop("more_options", {})
    options = given.pop("options", None)
    return merged_options(options, {k: v for k, v in given.items() if v is not None or k == "x0"})


def solve_and_show(solver: Function, given: dict[str, Any], show: Callable[[Result], None]) -> Any:
    """`show` changes each result that the user will see, in the callback and at the end."""
    callback = given.get("callback")
    if callable(callback):

        def with_shown(intermediate_result: Result) -> None:
            show(intermediate_result)
            if is_for_result:
                callback(intermediate_result=intermediate_result)
            else:
                callback(intermediate_result.x)

        given["callback"], is_for_result = with_shown, wants_result(callback)
    prints = given.pop("disp", False)
    show(result := solver(**given))
    if prints:
        print(result)
    return result
