"""Objectives that are C functions: double f(int n, double *x, double *g, void *data)."""

import ctypes
from typing import Any

import numpy as np

from .._core.checks import Array
from .unraisable import raising

_SIGNATURES = ("double (int, double *, double *, void *)", "double (int, double *, double *)")
_C_NAMES = {
    ctypes.c_int: "int",
    ctypes.c_double: "double",
    ctypes.c_void_p: "void *",
    ctypes.POINTER(ctypes.c_double): "double *",
}
_PROTOTYPE = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_int, *[ctypes.c_void_p] * 3)


def _capsule(name: str, restype: Any, *arguments: Any) -> Any:
    types: list[Any] = [ctypes.py_object, ctypes.c_char_p][: len(arguments)]
    return ctypes.PYFUNCTYPE(restype, *types)((f"PyCapsule_{name}", ctypes.pythonapi))(*arguments)


def _signature(pointer: Any) -> str:
    restype, *argtypes = (
        _C_NAMES.get(kind, str(kind)) for kind in (pointer.restype, *(pointer.argtypes or ()))
    )
    return f"{restype} ({', '.join(argtypes)})"


class Compiled:
    """The addresses of the function and of its data. It can also be called from Python."""

    def __init__(self, owner: object, signature: str, function: int, data: int | None) -> None:
        if signature not in _SIGNATURES:
            raise TypeError(
                f"a compiled fun must have the signature {_SIGNATURES[0]!r}, for n, x, g and data,"
                f" not {signature!r}; a ctypes function needs its restype and argtypes set"
            )
        if not function:
            raise ValueError("the compiled fun is a null pointer")
        self._owner = owner  # the code and the data live as long as it does
        self.addresses = function, data or 0

    def __call__(self, x: Array) -> tuple[float, Array]:
        function, data = self.addresses
        g = np.full(x.size, np.nan)
        with raising():
            f = _PROTOTYPE(function)(x.size, x.ctypes.data, g.ctypes.data, data)
        return f, g


def as_compiled(fun: Any) -> Compiled | None:
    """A ctypes function, a numba cfunc or a scipy.LowLevelCallable; else None."""
    if isinstance(fun, tuple) and hasattr(fun, "signature") and hasattr(fun, "user_data"):
        capsule = tuple.__getitem__(fun, 0)
        name = _capsule("GetName", ctypes.c_char_p, capsule)
        function = _capsule("GetPointer", ctypes.c_void_p, capsule, name)
        data = _capsule("GetContext", ctypes.c_void_p, capsule)
        return Compiled(fun, fun.signature, function, data)
    pointer = getattr(fun, "ctypes", fun)
    if not isinstance(pointer, ctypes._CFuncPtr):  # type: ignore[attr-defined]
        return None
    return Compiled(fun, _signature(pointer), ctypes.cast(pointer, ctypes.c_void_p).value or 0, 0)
