"""A copy of the user's function, in which names stand for versions that can be traced.

Some common code bypasses NumPy's protocols: Python's `max` and `float`, `math`, `A.dot(x)`, a list
given to NumPy, `np.zeros` as a buffer, `scipy.special.logsumexp`. The copy has the same bytecode,
but looks its names up through `StandIns`. Nothing of the user's is changed, and a stand-in differs
from its original only when it is given traced values.
"""

import builtins
import math
from functools import cache, partial
from types import CellType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from .._core.checks import Function
from . import algebra, functions
from .array import ACTIVE, FUNCTIONS, UFUNCS, Traced, call, gathered, is_traced, lift
from .elementwise import special


def _extreme(builtin: Function, function: Function, *args: Any, **options: Any) -> Any:
    items = list(args[0]) if len(args) == 1 else list(args)
    if "key" in options or not any(isinstance(item, Traced) for item in items):
        return builtin(items, **options)
    return function(gathered(items), axis=0)


def _sum(terms: Any, start: Any = 0) -> Any:
    """One node in place of a long chain."""
    items = terms if isinstance(terms, Traced) else list(terms)
    if not (is_traced(items) and len({np.shape(item) for item in items}) == 1):
        return sum(items, start)
    return start + gathered(items).sum(0)


def _sorted(values: Any, *, key: Any = None, reverse: bool = False) -> Any:
    items = list(values)
    if key or not all(isinstance(item, Traced) and not item.ndim for item in items) or not items:
        return sorted(items, key=key, reverse=reverse)
    return list(np.sort(gathered(items)))[:: -1 if reverse else 1]


class _LikeFloat(type):
    def __instancecheck__(cls, instance: Any) -> bool:
        return isinstance(instance, float)

    def __call__(cls, value: Any = 0.0) -> Any:
        return lift(value).item() if is_traced(value) else float(value)


class _Float(float, metaclass=_LikeFloat):
    dtype = np.dtype(float)  # by which NumPy takes it for float


class _Data(np.ndarray[Any, Any]):
    """A constant whose `dot` goes through NumPy's protocol."""

    def dot(self, other: Any, out: Any = None) -> Any:
        return np.dot(np.asarray(self), other, out=out)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array.view(_Data) if array.ndim else array[()]


@cache
def _table_type(kind: Any) -> Any:
    """The same for a DataFrame or a Series, whose `@` is its `dot`."""

    def dot(self: Any, other: Any) -> Any:
        return self.to_numpy() @ lift(other) if is_traced(other) else kind.dot(self, other)

    return type(kind.__name__, (kind,), {"dot": dot})


def _log_sum(a: Any, axis: Any = None, b: Any = None, keepdims: bool = False) -> Any:
    if b is None:
        return functions.log_sum(a, axis, keepdims=keepdims)
    top = lift(a).value.max()
    return np.log((b * np.exp(lift(a) - top)).sum(axis, keepdims=keepdims)) + top


def _log_softmax(x: Any, axis: Any = None) -> Any:
    return lift(x) - _log_sum(x, axis, keepdims=True)


def _log_density(x: Any, loc: Any = 0.0, scale: Any = 1.0) -> Any:
    return -(((gathered(x) - loc) / scale) ** 2 + math.log(2 * math.pi)) / 2 - np.log(scale)


def _distances(a: Any, b: Any) -> Any:
    return algebra.norm(gathered(a)[:, None] - gathered(b), axis=-1)


def _pair_distances(points: Any) -> Any:
    first, second = np.triu_indices(len(points), 1)
    return algebra.norm(lift(points)[first] - lift(points)[second], axis=-1)


_BUILTINS: dict[Any, Any] = {
    max: partial(_extreme, max, np.max),
    min: partial(_extreme, min, np.min),
    sum: _sum,
    sorted: _sorted,
    float: _Float,
    math.fsum: lambda terms: _sum(items) if is_traced(items := list(terms)) else math.fsum(items),
}
_MATH: dict[str, Function] = {
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan", "tan2")},
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("sinh", "cosh", "tanh")},
    "pow": np.power,
    "log": lambda x, base=math.e: np.log(x) / np.log(base),
    "hypot": lambda *parts: algebra.norm(parts),
    "dist": lambda p, q: algebra.norm(gathered(p) - gathered(q)),
    "lgamma": UFUNCS["gammaln"],
}
# By the module's first two names, and the function's.
_SCIPY: dict[str, Function] = {
    "scipy.special.logsumexp": _log_sum,
    "scipy.special.log_softmax": _log_softmax,
    "scipy.special.softmax": lambda x, axis=None: np.exp(_log_softmax(x, axis)),
    "scipy.special.softplus": lambda x: np.logaddexp(0.0, x),
    "scipy.linalg.norm": algebra.norm,
    "scipy.linalg.solve": lambda a, b, assume_a=None: algebra.solve(a, b),
    "scipy.linalg.inv": algebra.inv,
    "scipy.linalg.det": algebra.det,
    "scipy.linalg.eigvalsh": lambda a: algebra.eigvalsh(a),
    "scipy.linalg.eigvals": algebra.eigvals,
    "scipy.linalg.svdvals": algebra.svdvals,
    "scipy.spatial.cdist": _distances,
    "scipy.spatial.pdist": _pair_distances,
}
_NORMAL: dict[str, Function] = {
    "logpdf": _log_density,
    "pdf": lambda *args, **more: np.exp(_log_density(*args, **more)),
    "cdf": lambda x, loc=0.0, scale=1.0: special().ndtr((gathered(x) - loc) / scale),
    "logcdf": lambda x, loc=0.0, scale=1.0: special().log_ndtr((gathered(x) - loc) / scale),
}
_BUFFERS: dict[Any, Function] = {
    np.zeros: lambda shape, dtype=None: functions.filled(shape, 0.0, dtype),
    np.empty: lambda shape, dtype=None: functions.filled(shape, 0.0, dtype),
    np.ones: lambda shape, dtype=None: functions.filled(shape, 1.0, dtype),
    np.full: lambda shape, fill_value, dtype=None: functions.filled(
        shape,
        fill_value,
        dtype or (None if is_traced(fill_value) else np.asarray(fill_value).dtype),
    ),
    np.eye: lambda *args, **more: lift(np.eye(*args, **more)),
    **{f: FUNCTIONS[f] for f in (np.zeros_like, np.empty_like, np.ones_like, np.full_like)},
}


class _Switch:
    """Calls the rule if an argument is traced, and otherwise the original."""

    def __init__(self, original: Any, rule: Function) -> None:
        self._original, self._rule = original, rule

    def __call__(self, *args: Any, **options: Any) -> Any:
        given = [*args, *options.values()]
        is_needed = is_traced([[*each.values()] if type(each) is dict else each for each in given])
        return (self._rule if is_needed else self._original)(*args, **options)

    def __getattr__(self, name: str) -> Any:
        found = getattr(self._original, name)
        return _on_gathered(found) if name in ("reduce", "accumulate", "outer") else found


def _on_gathered(function: Any) -> _Switch:
    def rule(*args: Any, **options: Any) -> Any:
        return function(*(lift(each) if is_traced(each) else each for each in args), **options)

    return _Switch(function, rule)


class _Joiner:
    """`np.r_` and `np.c_`."""

    def __init__(self, original: Any) -> None:
        self._original = original

    def __getitem__(self, key: Any) -> Any:
        if not is_traced(key):
            return self._original[key]
        parts = key if isinstance(key, tuple) else (key,)
        parts = tuple(np.r_[part] if isinstance(part, slice) else part for part in parts)
        indices = tuple(part if isinstance(part, str) else lift(part).indices for part in parts)
        return Traced(lift(0.0).tape, self._original[indices])


class _Attributes:
    """A module or an object, whose attributes are stand-ins."""

    def __init__(self, original: Any, stand_ins: "StandIns") -> None:
        object.__setattr__(self, "_parts", (original, stand_ins))

    def __getattribute__(self, name: str) -> Any:
        original, stand_ins = object.__getattribute__(self, "_parts")
        return stand_ins.of(getattr(original, name))

    def __setattr__(self, name: str, value: Any) -> None:
        setattr(object.__getattribute__(self, "_parts")[0], name, value)

    def __call__(self, *args: Any, **options: Any) -> Any:
        return _Attributes.__getattribute__(self, "__call__")(*args, **options)

    def __getitem__(self, key: Any) -> Any:
        original, stand_ins = object.__getattribute__(self, "_parts")
        return stand_ins.of(original[key])

    def __len__(self) -> int:
        return len(object.__getattribute__(self, "_parts")[0])

    def __bool__(self) -> bool:
        return bool(object.__getattribute__(self, "_parts")[0])


class _Globals(dict[str, Any]):
    """It holds only what the function assigns, and looks the rest up."""

    def __init__(self, original: dict[str, Any], stand_ins: "StandIns") -> None:
        super().__init__((name, original[name]) for name in ("__name__",) if name in original)
        self.original, self.stand_ins = original, stand_ins

    def __missing__(self, name: str) -> Any:
        return self.stand_ins.of((self.original if name in self.original else vars(builtins))[name])


class StandIns:
    """With `buffers`, what `np.zeros` and its like return can take traced values."""

    def __init__(self, buffers: bool) -> None:
        self._buffers = buffers

    def of(self, given: Any) -> Any:
        kind: Any = type(given)
        if kind is np.ndarray:
            return given.view(_Data) if given.dtype.kind in "fc" and given.ndim else given
        if kind is ModuleType:
            return _Attributes(given, self)
        if given is np.r_ or given is np.c_:
            return _Joiner(given)
        if kind.__name__ in ("DataFrame", "Series") and kind.__module__.startswith("pandas"):
            return _table_type(kind)(given)
        return self._of_callable(given) if callable(given) else given

    def _of_callable(self, given: Any) -> Any:
        name = getattr(given, "__name__", "")
        if isinstance(given, np.ufunc):
            return _on_gathered(given)
        if isinstance(given, partial):
            keywords = {key: self.of(value) for key, value in given.keywords.items()}
            return partial(self.of(given.func), *map(self.of, given.args), **keywords)
        if type(given).__name__ == "norm_gen":
            return _Normal(given)
        module = getattr(given, "__module__", None) or ""
        library = module.partition(".")[0]
        if library == "builtins" or given is math.fsum:
            return _BUILTINS.get(given, given)
        if library == "numpy":
            if self._buffers and given in _BUFFERS:
                return lambda *args, **more: (_BUFFERS[given] if ACTIVE.get() else given)(
                    *args, **more
                )
            if given is np.float64:
                return _Float
            is_known = given in FUNCTIONS
            return (
                _Switch(given, lambda *args, **more: call(given, args, more)) if is_known else given
            )
        if library in ("math", "cmath"):
            rule = _MATH.get(name) or UFUNCS.get(name)
            return _Switch(given, rule) if rule else given
        if library == "scipy":
            rule = _SCIPY.get(".".join([*module.split(".")[:2], name]))
            return _Switch(given, rule) if rule else given
        if module.startswith(__package__) or getattr(given, "is_opaque", False):
            return given
        if type(given) is FunctionType:
            return _Switch(given, partial(self.call, given))
        if type(given) is MethodType and type(given.__func__) is FunctionType:
            return partial(self.call, given.__func__, _Attributes(given.__self__, self))
        is_object = type(getattr(type(given), "__call__", None)) is FunctionType  # noqa: B004
        return _Attributes(given, self) if is_object and not isinstance(given, type) else given

    def call(self, function: FunctionType, /, *args: Any, **options: Any) -> Any:
        names = _Globals(function.__globals__, self)
        cells = [(cell, self._cell(cell)) for cell in function.__closure__ or ()]
        before = [(own, copy, copy.cell_contents) for own, copy in cells if own is not copy]
        defaults = tuple(map(self.of, function.__defaults__ or ()))
        closure = tuple(copy for _, copy in cells)
        rebound = FunctionType(function.__code__, names, function.__name__, defaults, closure)
        rebound.__kwdefaults__ = function.__kwdefaults__
        try:
            return rebound(*(self.of(a) if _is_data(a) else a for a in args), **options)
        finally:  # what it has assigned as global or nonlocal
            function.__globals__.update(names)
            for own, copy, contents in before:
                if copy.cell_contents is not contents:
                    own.cell_contents = copy.cell_contents

    def _cell(self, cell: CellType) -> CellType:
        try:
            contents = cell.cell_contents
        except ValueError:  # not yet assigned
            return cell
        stand_in = self.of(contents)
        return cell if stand_in is contents else CellType(stand_in)


def _is_data(given: Any) -> bool:
    return type(given) is np.ndarray or type(given).__name__ in ("DataFrame", "Series")


class _Normal:
    """`scipy.stats.norm`."""

    def __init__(self, original: Any) -> None:
        self._original = original

    def __call__(self, *args: Any, **options: Any) -> Any:
        return self._original(*args, **options)

    def __getattr__(self, name: str) -> Any:
        found = getattr(self._original, name)
        return _Switch(found, _NORMAL[name]) if name in _NORMAL else found
