"""The error for code that cannot be traced, which names the user's line."""

import linecache
import sys
import traceback
from types import FrameType
from typing import Any

Line = tuple[str, int]  # a file, and a number

_LIBRARIES = ("nonsmooth", "numpy", "scipy", "pandas", "contextlib", "functools", "statistics")
_OTHERWISE = (
    "Write that part with NumPy's functions, or if it is smooth, wrap it in nonsmooth.smooth."
    ' Without jac="numpy", any code will do.'
)


class LeftTrace(TypeError):
    """A value would lose its derivative. The message says why, and what to write instead."""


class Untraceable(TypeError):
    """What the user sees of it."""


def _is_users(frame: FrameType) -> bool:
    return str(frame.f_globals.get("__name__")).partition(".")[0] not in _LIBRARIES


def users_line() -> Line | None:
    """The innermost on the stack."""
    frames = traceback.walk_stack(sys._getframe())
    return next(((f.f_code.co_filename, k) for f, k in frames if _is_users(f)), None)


def untraceable(name: str, reason: str, line: Line | None, fun: Any = None) -> Untraceable:
    """Where no line is to blame, it names the first of the function."""
    if line is None and hasattr(fun, "__code__"):
        line = fun.__code__.co_filename, fun.__code__.co_firstlineno
    where = f' at line {line[1]} of "{line[0]}"' if line else ""
    code = linecache.getline(*line).strip() if line else ""
    shown = f"\n    {code}\n" if code else " "
    return Untraceable(f'jac="numpy" cannot trace {name}{where}:{shown}{reason} {_OTHERWISE}')


def explained(name: str, error: Exception, fun: Any) -> Untraceable:
    """For an error that a traced call has raised, and a plain call has not."""
    frames = traceback.walk_tb(error.__traceback__)
    lines = [(f.f_code.co_filename, k) for f, k in frames if _is_users(f)]
    cause: BaseException | None = error
    while cause and not isinstance(cause, LeftTrace):
        cause = cause.__cause__ or cause.__context__
    reason = str(cause) if cause else f"With traced values it raises {error!r}."
    return untraceable(name, reason, lines[-1] if lines else None, fun)
