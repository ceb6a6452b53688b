"""`smooth`: a function that cannot be traced, as one operation of a traced objective."""

from functools import partial, update_wrapper
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np

from ._core.checks import Array, Function, extra, function, numbers, unknown
from ._derivatives import autodiff
from ._derivatives.constraint import ConstraintModel
from ._derivatives.differences import Differences
from ._tracing.array import ACTIVE, is_traced, lift, record
from ._tracing.errors import LeftTrace
from ._tracing.nodes import Opaque


def _as_values(answer: Any) -> Array:
    values = numbers("the value of a smooth function", answer, "iuf", "real")
    return np.array(values, float)


def _is_real_array(given: Any) -> bool:
    return isinstance(given, np.ndarray | np.floating) and given.dtype.kind == "f"


class _Call(NamedTuple):
    arguments: Function  # from the traced ones, joined in a vector
    options: dict[str, Any]
    known: dict[bytes, tuple[Array, Any]]  # the answer, by that vector
    values: int
    traced: int  # arguments


class Smooth:
    is_opaque = True  # the tracer must not look inside

    def __init__(self, fun: Function, jac: Any) -> None:
        function("fun", fun)
        if isinstance(jac, str) and jac not in autodiff.LIBRARIES:
            raise ValueError(unknown("jac", jac, autodiff.LIBRARIES))
        if not (callable(jac) or isinstance(jac, str | bool | None)):
            raise TypeError(f"jac must be callable, True, None or a name, not {jac!r}")
        update_wrapper(self, fun, updated=())
        self._fun, self._jac = fun, jac

    def __call__(self, *args: Any, **options: Any) -> Any:
        if is_traced(list(options.values())):
            raise LeftTrace("Pass what depends on x to a smooth function by position.")
        places = [k for k, each in enumerate(args) if is_traced(each)]
        if not (places and ACTIVE.get()):
            return self._value(args, options)[0][()]
        arrays = [lift(args[k]) for k in places]
        if any(array.is_complex for array in arrays):
            raise LeftTrace("A smooth function takes real arrays: pass the two parts.")
        given = lift(np.concatenate([array.ravel() for array in arrays]))
        ends = np.cumsum([0, *(array.size for array in arrays)]).tolist()
        fixed = [each.copy() if type(each) is np.ndarray else each for each in args]

        def arguments(point: Any) -> list[Any]:
            for k, array, start, stop in zip(places, arrays, ends, ends[1:], strict=False):
                fixed[k] = point[start:stop].reshape(array.shape)[()]
            return list(fixed)

        point = given.value
        values, slopes = self._value(arguments(point.copy()), options)
        tape = given.tape
        key = self, sum(isinstance(node, Opaque) for node in tape.nodes), point.size, values.size
        call = _Call(
            arguments, options, {point.tobytes(): (values, slopes)}, values.size, len(places)
        )
        differences = tape.kept.setdefault(key, _Differences())
        jacobian = partial(self._jacobian, call, differences)
        return record(Opaque(given.indices, point, jacobian), values)

    def _value(self, args: Any, options: Any) -> tuple[Array, Any]:
        """With the Jacobian, if the function returns that too."""
        token = ACTIVE.set(None)
        try:
            args = [np.asarray(each) if isinstance(each, np.ndarray) else each for each in args]
            if isinstance(self._jac, str):
                return _as_values(_by_library(self._jac, self._fun, args, options)), None
            answer = self._fun(*args, **options)
        finally:
            ACTIVE.reset(token)
        if self._jac is not True:
            return _as_values(answer), None
        if not isinstance(answer, tuple | list) or len(answer) != 2:
            raise TypeError("with jac=True, a smooth function must return (values, jacobian)")
        return _as_values(answer[0]), answer[1]

    def _jacobian(self, call: _Call, differences: "_Differences", point: Array) -> Array:
        arguments, options, known, count, traced = call

        def evaluate(at: Array) -> Any:
            return known.get(at.tobytes()) or self._value(arguments(at.copy()), options)

        if isinstance(self._jac, str):
            differentiate = autodiff.LIBRARIES[self._jac]()

            def fun(y: Any) -> Any:
                convert = y.new_tensor if self._jac == "torch" else np.asarray
                return self._fun(
                    *(convert(a) if _is_real_array(a) else a for a in arguments(y)), **options
                )

            slopes = differentiate(fun, point.copy())[1]
        elif callable(self._jac):
            slopes = self._jac(*arguments(point.copy()), **options)
        elif self._jac:
            slopes = evaluate(point)[1]
        else:
            slopes = differences.jacobian(lambda at: evaluate(at)[0].ravel(), point)
        if isinstance(slopes, tuple) and traced > 1:
            slopes = np.hstack([np.reshape(each, (count, -1)) for each in slopes])
        found = _as_values(slopes.toarray() if hasattr(slopes, "toarray") else slopes)
        if found.size != count * point.size or (
            found.shape == (point.size, count) != found.T.shape and min(found.shape) > 1
        ):
            raise ValueError(
                f"the Jacobian of a smooth function has shape {found.shape}, but the function has"
                f" {count} values of {point.size} numbers"
            )
        return found.reshape(count, point.size)


class _Differences:
    """Those of one call in a traced function, which learn its noise as a constraint's do."""

    def __init__(self) -> None:
        self._region = Differences(list, -np.inf, np.inf)
        self._model, self._reach = ConstraintModel(self._region), np.zeros(())

    def jacobian(self, evaluate: Function, point: Array) -> Array:
        self._region.evaluate = lambda points: [evaluate(each) for each in points]
        self._reach, values = np.maximum(self._reach, abs(point)), evaluate(point)
        with self._region.quietly():
            jacobian = self._model.differences(self._reach, point, values, None)
            if np.isfinite(jacobian).all():
                self._model.follow(self._reach, point, values, jacobian, False)
        return jacobian


def _by_library(library: str, fun: Function, args: list[Any], options: Any) -> Any:
    """Its value for NumPy's arrays, as one of those."""
    module = extra(library, f"jac={library!r}", library)

    def called(convert: Function) -> Any:
        given = (
            convert(np.array(a, float)) if not k or _is_real_array(a) else a
            for k, a in enumerate(args)
        )
        return fun(*given, **options)

    if library == "torch":
        answer = called(module.tensor)
        answer = module.stack(answer) if isinstance(answer, list | tuple) else answer
        return module.as_tensor(answer).detach().cpu().numpy()
    if library == "jax":
        owner = module if hasattr(module, "enable_x64") else import_module("jax.experimental")
        with owner.enable_x64(True):
            return np.asarray(called(module.numpy.asarray))
    return called(np.asarray)


def smooth(fun: Function, jac: Any = None) -> Function:
    """Wrap a smooth function that cannot be traced, for use in one that is, with ``jac="numpy"``.

    The wrapped function takes and returns NumPy arrays, and can also be called on its own.

    Parameters
    ----------
    fun : callable
        It returns a number or an array. Any of its positional arguments may depend on x.
    jac : callable, True, "autograd", "jax" or "torch", optional
        A callable takes the same arguments, and returns the Jacobian with a row for each value, or
        a tuple of one for each argument that depends on x. With True, `fun` returns the values and
        that. With a library, `fun` gets that library's arrays. By default, finite differences.

    Examples
    --------
    >>> import math
    >>> import nonsmooth
    >>> simulate = nonsmooth.smooth(lambda p: [math.erf(p[0] * t) for t in (1, 2, 3)])
    >>> data = simulate([0.3]) + [0, 0, 5]  # the last is an outlier
    >>> nonsmooth.minimize(lambda p: abs(simulate(p) - data).sum(), [0.1], jac="numpy").x.round(6)
    array([0.3])
    """
    return Smooth(fun, jac)
