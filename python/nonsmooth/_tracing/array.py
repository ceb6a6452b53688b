"""The array that a traced function computes with.

It holds the indices of its elements on the tape, in a NumPy array, so that views, copies and
assignments behave as NumPy's do. The indices of a complex array are complex.
"""

import sys
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any

import numpy as np

from .._core.checks import Function
from .errors import LeftTrace
from .tape import Indices, Node, Tape

# The rules, which the other modules enter: for ufuncs by name, and for NumPy's functions.
UFUNCS: dict[str, Function] = {}
FUNCTIONS: dict[Any, Function] = {}

ACTIVE: ContextVar[Tape | None] = ContextVar("tape", default=None)

_TO_NUMBER = (
    "A value that depends on x becomes a plain number there, and would lose its derivative. Drop"
    " float(); use NumPy in place of math; use np.stack in place of np.array(..., float); and"
    " assign only into arrays made from x, as by np.zeros_like(x, shape=...)."
)
_ELSEWHERE = (
    "A value that depends on x is used in another thread, or in a smooth function that did not get"
    " it as an argument."
)


def active_tape() -> Tape:
    if (tape := ACTIVE.get()) is None:
        raise LeftTrace(_ELSEWHERE)
    return tape


def _operator(name: str, reflected: bool = False) -> Callable[["Traced", Any], Any]:
    def operate(self: "Traced", other: Any) -> Any:
        if not self.tape.is_open and not ACTIVE.get():
            return getattr(np, name)(*_released((other, self) if reflected else (self, other)))
        if hasattr(other, "tocsr") and name == "multiply":
            return _times_sparse(self, other, reflected)
        return UFUNCS[name](other, self) if reflected else UFUNCS[name](self, other)

    return operate


def _times_sparse(array: "Traced", matrix: Any, reflected: bool) -> Any:
    if array.ndim and hasattr(matrix, "getrow"):  # SciPy's older kind, for which * means @
        return UFUNCS["matmul"](*((matrix, array) if reflected else (array, matrix)))
    return array * matrix.toarray()


def _operators(name: str) -> tuple[Any, Any, Any]:
    def in_place(self: "Traced", other: Any) -> Any:
        result = UFUNCS[name](self, other)
        if not self.ndim:
            return result
        self[...] = result
        return self

    return _operator(name), _operator(name, reflected=True), in_place


def _method(function: Any) -> Any:
    return lambda self, *args, **options: call(function, (self, *args), options)


def _moving(name: str) -> Any:
    return lambda self, *args, **options: Traced(
        self.tape, getattr(self.indices, name)(*args, **options)
    )


class Traced:
    __slots__ = ("indices", "tape")
    __array_priority__ = 1000.0
    __pandas_priority__ = 10_000

    def __init__(self, tape: Tape, indices: Indices) -> None:
        self.tape, self.indices = tape, indices

    @property
    def value(self) -> Any:
        values, indices = self.tape.values, self.indices
        if self.is_complex:
            return values[indices.real.astype(np.intp)] + 1j * values[indices.imag.astype(np.intp)]
        return values[indices]

    @property
    def is_complex(self) -> bool:
        return bool(self.indices.dtype.kind == "c")

    @property
    def real(self) -> "Traced":
        return Traced(self.tape, self.indices.real.astype(np.intp, copy=False))

    @property
    def imag(self) -> "Traced":
        return Traced(self.tape, self.indices.imag.astype(np.intp))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.indices.shape)

    @property
    def ndim(self) -> int:
        return int(self.indices.ndim)

    @property
    def size(self) -> int:
        return int(self.indices.size)

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(complex if self.is_complex else float)

    T = property(lambda self: Traced(self.tape, self.indices.T))
    mT = property(lambda self: Traced(self.tape, self.indices.mT))
    flat = property(lambda self: self.ravel())
    reshape, ravel, flatten = _moving("reshape"), _moving("ravel"), _moving("flatten")
    transpose, swapaxes, squeeze = _moving("transpose"), _moving("swapaxes"), _moving("squeeze")
    copy, repeat, take = _moving("copy"), _moving("repeat"), _moving("take")
    diagonal, compress, __copy__ = _moving("diagonal"), _moving("compress"), copy
    __add__, __radd__, __iadd__ = _operators("add")
    __sub__, __rsub__, __isub__ = _operators("subtract")
    __mul__, __rmul__, __imul__ = _operators("multiply")
    __truediv__, __rtruediv__, __itruediv__ = _operators("divide")
    __floordiv__, __rfloordiv__, __ifloordiv__ = _operators("floor_divide")
    __mod__, __rmod__, __imod__ = _operators("remainder")
    __pow__, __rpow__, __ipow__ = _operators("power")
    __matmul__, __rmatmul__, __imatmul__ = _operators("matmul")
    __lt__, __le__ = _operator("less"), _operator("less_equal")
    __gt__, __ge__ = _operator("greater"), _operator("greater_equal")
    __eq__, __ne__ = _operator("equal"), _operator("not_equal")
    sum, mean, prod, dot = map(_method, (np.sum, np.mean, np.prod, np.dot))
    max, min, argmax, argmin = map(_method, (np.max, np.min, np.argmax, np.argmin))
    cumsum, cumprod, std, var = map(_method, (np.cumsum, np.cumprod, np.std, np.var))
    clip, trace, round, argsort = map(_method, (np.clip, np.trace, np.round, np.argsort))
    any, all, nonzero, __round__ = map(_method, (np.any, np.all, np.nonzero, np.round))

    def __neg__(self) -> Any:
        return np.negative(self)

    def __pos__(self) -> Any:
        return self.copy()

    def __abs__(self) -> Any:
        return np.absolute(self)

    def __getattr__(self, name: str) -> Any:
        """NumPy applies a ufunc to an array of objects by calling their method of its name."""
        if name in UFUNCS or name == "conj":
            return lambda *others: getattr(np, name)(self, *others)
        raise AttributeError(f"a traced array has no attribute {name!r}")

    def __deepcopy__(self, memo: object) -> Any:
        return self.copy()

    def __len__(self) -> int:
        return len(self.indices)

    def __iter__(self) -> Iterator["Traced"]:
        return (Traced(self.tape, row) for row in self.indices)

    def __getitem__(self, key: Any) -> "Traced":
        return Traced(self.tape, self.indices[_plain_key(key)])

    def __setitem__(self, key: Any, value: Any) -> None:
        if isinstance(key, Outcome) and key.shape == self.shape and not np.ndim(value):
            key, value = ..., call(np.where, (key, value, self), {})
        given = lift(value)
        if given.is_complex and not self.is_complex:
            raise LeftTrace("A complex value is assigned into a real array.")
        self.tape.was_written = True
        self.indices[_plain_key(key)] = given.indices

    def fill(self, value: Any) -> None:
        self[...] = value

    def sort(self, *args: Any, **options: Any) -> None:
        self[...] = call(np.sort, (self, *args), options)

    def item(self, *index: Any) -> "Traced":
        return Traced(self.tape, np.array(self.indices.item(*index))[()])

    def tolist(self) -> Any:
        return [row.tolist() for row in self] if self.ndim else self

    def astype(self, dtype: Any, *args: Any, **options: Any) -> Any:
        wanted = np.dtype(dtype)
        if wanted.kind in "iub":
            return np.asarray(self != 0 if wanted.kind == "b" else np.trunc(self)).astype(dtype)
        if wanted == np.complex128:
            return Traced(self.tape, self.indices.astype(complex))
        if wanted not in (float, object):
            raise LeftTrace(f"Only float64 and complex128 are traced, not {wanted}.")
        return self.copy() if wanted.kind == "O" else self.real.copy()

    def __bool__(self) -> bool:
        return bool(self != 0) if ACTIVE.get() else bool(self._released())

    def __int__(self) -> int:
        return int(self.astype(int) if ACTIVE.get() else self._released())

    def __float__(self) -> float:
        return float(self._released())

    def __complex__(self) -> complex:
        return complex(self._released())

    def _released(self) -> Any:
        """Whoever has kept a value may read it between the calls."""
        if tape := ACTIVE.get() or (self.tape if self.tape.is_open else None):
            tape.doubt()  # the error may be caught
            raise LeftTrace(_TO_NUMBER if ACTIVE.get() else _ELSEWHERE)
        return self.value

    def __format__(self, form: str) -> str:
        """During the call, a mark keeps the text from being read back as a number."""
        if self.tape.is_open:
            self.tape.doubt()
        return "~" * self.tape.is_open + format(self.value, form)

    def __repr__(self) -> str:
        return format(self)

    def __reduce__(self) -> Any:
        return np.asarray(self._released()).__reduce__()

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        if not ACTIVE.get() or not (dtype is None or np.dtype(dtype).kind == "O"):
            return np.asarray(self._released(), dtype)
        if sys._getframe(1).f_globals.get("__name__", "").startswith("scipy.sparse"):
            return np.array(None)  # to a lone object, a sparse matrix leaves the product
        return self.objects().view(_Objects)

    def objects(self) -> Any:
        """An array with an object for each element: slow, but most of NumPy can work on it."""
        self.tape.has_objects = True
        self.tape.doubt()
        if not self.tape.allows_objects:
            raise LeftTrace("NumPy would work element by element.")
        elements = (Traced(self.tape, index) for index in np.ravel(self.indices))
        return np.fromiter(elements, object, self.size).reshape(self.shape)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        return apply_ufunc(ufunc, method, inputs, options)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        return call(function, args, options)


class _Objects(np.ndarray[Any, Any]):
    """What `A.dot(x)` gives. The next operation puts its elements together again."""

    __array_priority__ = 100.0

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        return apply_ufunc(ufunc, method, inputs, options)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        return call(function, args, options)


class Outcome(np.ndarray[Any, Any]):
    """A constant array whose elements are `high` or `low`, as a comparison came out.

    A product with it, or a `where` on it, is a choice that may be a kink. After any other use the
    comparison is a hidden branch. Arrays made from this one have no `comparison`.
    """

    comparison: Any = None
    mask: Any
    high: Any
    low: Any

    @staticmethod
    def of(comparison: Any, mask: Any, high: Any, low: Any) -> "Outcome":
        outcome: Outcome = np.where(mask, high, low).view(Outcome)
        outcome.comparison, outcome.mask, outcome.high, outcome.low = comparison, mask, high, low
        return outcome

    def plain(self) -> Any:
        if self.comparison:
            self.comparison.has_escaped = True
        return np.asarray(self)

    def __array_finalize__(self, source: Any) -> None:
        if isinstance(source, Outcome):
            source.plain()

    def __bool__(self) -> bool:
        if self.comparison and (tape := ACTIVE.get()):
            tape.has_branches = True
        return bool(self.plain())

    def __getitem__(self, key: Any) -> Any:
        return self.plain()[key]

    def __setitem__(self, key: Any, value: Any) -> None:
        self.plain()[key], self.comparison = value, None

    def astype(self, dtype: Any, *args: Any, **options: Any) -> Any:
        if not self.comparison:
            return self.plain().astype(dtype, *args, **options)
        levels = (np.asarray(level).astype(dtype) for level in (self.high, self.low))
        return Outcome.of(self.comparison, self.mask, *levels)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        others = [given for given in inputs if given is not self]
        is_plain_call = method == "__call__" and not options and not ufunc.signature
        if is_plain_call and any(isinstance(other, Traced) for other in others):
            return apply_ufunc(ufunc, method, inputs, options)
        is_alone = all(type(other) is np.ndarray or np.isscalar(other) for other in others)
        if is_plain_call and is_alone and self.comparison and ufunc.nout == 1:
            with np.errstate(all="ignore"):
                high, low = (
                    ufunc(*(level if given is self else given for given in inputs))
                    for level in (self.high, self.low)
                )
            return Outcome.of(self.comparison, self.mask, high, low)
        result = getattr(ufunc, method)(*_plain_key(inputs), **_plain_key(options))
        if any(target is self for target in options.get("out", ())):
            self.comparison = None
        return result

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        if function is np.where and args[0] is self and self.comparison and len(args) == 3:
            return call(function, args, options)
        return function(*_plain_key(args), **_plain_key(options))


def _plain_key(given: Any) -> Any:
    if isinstance(given, Outcome):
        return given.plain()
    if type(given) in (tuple, list):
        return type(given)(map(_plain_key, given))
    if type(given) is dict:
        return {name: _plain_key(value) for name, value in given.items()}
    return given


def is_traced(given: Any) -> bool:
    """Whether it is traced, or is a sequence or an array of objects that holds what is."""
    if isinstance(given, Traced):
        return True
    if isinstance(given, list | tuple):
        return any(map(is_traced, given))
    is_of_objects = getattr(getattr(given, "dtype", None), "kind", "") == "O"
    return is_of_objects and any(isinstance(item, Traced) for item in np.asarray(given).flat)


def gathered(given: Any) -> Any:
    """A traced array if it holds anything traced, and else a plain one of floats or complex."""
    if isinstance(given, Traced):
        if given.tape is not ACTIVE.get():
            raise LeftTrace(
                "It uses a value that was kept from another call, or in another thread."
            )
        return given
    if type(given) in (float, int, np.float64):
        return np.float64(given)
    if isinstance(given, np.ma.MaskedArray | np.matrix):
        raise LeftTrace(f"A {type(given).__name__} has rules of its own: use plain arrays.")
    if is_traced(given):
        if isinstance(given, list | tuple):
            return Traced(active_tape(), np.array([lift(item).indices for item in given]))
        objects = np.asarray(given)
        return gathered(list(objects.flat)).reshape(objects.shape)
    array = np.asarray(_plain_key(given))
    return array.astype(complex if array.dtype.kind == "c" else float, copy=False)


def lift(given: Any) -> Traced:
    """Constants too become elements of the tape."""
    array = gathered(given)
    if isinstance(array, Traced):
        return array
    tape = active_tape()
    if array.dtype.kind == "c":
        return Traced(tape, np.asarray(tape.store(array.real) + 1j * tape.store(array.imag)))
    return Traced(tape, tape.store(array))


def record(node: Node, values: Any) -> Traced:
    tape = active_tape()
    return Traced(tape, tape.record(node, values))


def plain(given: Any) -> Any:
    array = gathered(given)
    return array.value if isinstance(array, Traced) else array


def _deliver(result: Any, out: Any) -> Any:
    """A plain array cannot take the result, but `a += x` binds the name to what is returned."""
    if isinstance(out, Traced):
        out[...] = result
        return out
    if out is None:
        return result
    if not isinstance(result, Traced):
        out[...] = result
        return out
    result.tape.doubt()
    return Traced(result.tape, np.broadcast_to(result.indices, out.shape).copy())


def apply_ufunc(ufunc: Any, method: str, inputs: Any, options: dict[str, Any]) -> Any:
    if not ACTIVE.get():
        return getattr(ufunc, method)(*_released(inputs), **options)
    name = ufunc.__name__ if method in ("__call__", "outer") else f"{ufunc.__name__}.{method}"
    if (rule := UFUNCS.get(name)) is None:
        raise LeftTrace(f"No derivative of {name} is known.")
    if method == "__call__" and not options:
        return rule(*inputs)
    (out,), where = options.pop("out", (None,)), options.pop("where", True)
    if np.dtype(options.pop("dtype", None)) not in (float, complex, object):
        raise LeftTrace("Only float64 and complex128 are traced.")
    if method == "outer":
        first, second = map(gathered, inputs)
        inputs = first.reshape(first.shape + (1,) * second.ndim), second
    if where is True:
        return _deliver(rule(*inputs, **options), out)
    if method != "__call__":
        return _deliver(rule(*inputs, where=where, **options), out)
    with np.errstate(all="ignore"):
        result = rule(*inputs, **options)
    return _deliver(call(np.where, (where, result, 0.0 if out is None else out), {}), out)


def _released(given: Any) -> Any:
    if type(given) in (list, tuple):
        return type(given)(map(_released, given))
    return given._released() if isinstance(given, Traced) else given


def _as_objects(given: Any) -> Any:
    if type(given) in (list, tuple):
        return type(given)(map(_as_objects, given))
    if isinstance(given, _Objects):
        return np.asarray(given)
    return given.objects() if isinstance(given, Traced) else given


def call(function: Any, args: Any, options: dict[str, Any]) -> Any:
    """One of NumPy's functions: by its rule, or else element by element."""
    if not ACTIVE.get():
        return function(*_released(args), **options)
    if rule := FUNCTIONS.get(function):
        if not options:
            return rule(*args)
        options = dict(options)
        out = options.pop("out", None)
        return _deliver(rule(*args, **options), out)
    others = {name: _as_objects(value) for name, value in options.items()}
    if function.__name__.startswith("nan") or not function.__module__.startswith("numpy"):
        raise LeftTrace(f"No derivative of {function.__name__} is known.")
    try:
        result = function(*_as_objects(args), **others)
    except Exception as error:
        raise LeftTrace(f"No derivative of {function.__name__} is known.") from error
    if result is None:
        raise LeftTrace(f"{function.__name__} works in place: assign with an index instead.")
    if isinstance(result, tuple | list):
        return type(result)(gathered(part) if is_traced(part) else part for part in result)
    return gathered(result) if is_traced(result) else result
