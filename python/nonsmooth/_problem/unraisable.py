"""Exceptions in compiled functions.

C has no way to pass one on. So numba, ctypes, cffi and Cython report it to `sys.unraisablehook`,
and return a number that is no value of the function.
"""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

_Listener = Callable[[BaseException], None]


class _Hook:
    """The process has one hook, which all runs share while any of them is in compiled code."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._listeners: dict[int, list[_Listener]] = {}  # by thread; the innermost run is last
        self._earlier = sys.unraisablehook

    def __call__(self, report: Any) -> None:
        listeners = self._listeners.get(threading.get_ident())
        # The garbage collector reports here too, of an object's `__del__`.
        source = report.err_msg or ""
        if listeners and (isinstance(report.object, str) or "ctypes" in source or "cffi" in source):
            listeners[-1](report.exc_value)
        else:
            self._earlier(report)

    def add(self, listener: _Listener) -> None:
        with self._lock:
            if not self._listeners and sys.unraisablehook is not self:
                self._earlier, sys.unraisablehook = sys.unraisablehook, self
            self._listeners.setdefault(threading.get_ident(), []).append(listener)

    def remove(self) -> None:
        with self._lock:
            listeners = self._listeners[thread := threading.get_ident()]
            listeners.pop()
            if not listeners:
                del self._listeners[thread]
            if not self._listeners and sys.unraisablehook is self:
                sys.unraisablehook = self._earlier


_HOOK = _Hook()


@contextmanager
def raising(at_once: Callable[[], None] = lambda: None) -> Iterator[list[BaseException]]:
    """Raise such an exception when the block ends. `at_once` runs before the function returns."""
    errors: list[BaseException] = []

    def listen(error: BaseException) -> None:
        errors.append(error)
        at_once()

    _HOOK.add(listen)
    try:
        yield errors
    finally:
        _HOOK.remove()
    if errors:
        raise errors[0]
