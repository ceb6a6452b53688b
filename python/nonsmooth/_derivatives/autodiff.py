"""Values and derivatives from autograd, JAX or PyTorch, in double precision."""

from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from typing import Any

import numpy as np

from .._core.checks import Array, Function, extra, reals
from .._core.warn import warn
from .differences import Differences, OutOfBudget, irregular
from .lost_graph import ADVICE, missing_share

# Calls a function at x, and returns its value and its gradient or Jacobian.
Differentiate = Callable[[Function, Array], tuple[Any, Any]]
AtPoint = Callable[[Array], tuple[Array, Array]]

NAN_AT_KINK = (
    " Automatic differentiation gave a NaN derivative where the value is finite, also at points"
    " nearby. That happens at a kink such as the norm or square root of zero, and in the unused"
    " branch of a `where`."
)
_NUDGES = (1e-14, -1e-11, 1e-8)
_BEFORE_COMPILING = 16  # calls; a power of 2
_SAME = 1e-11  # two ways to compute a number differ by no more than this share
_ROWS = 256  # of a Jacobian that JAX pulls back at once
# The share of a slope that a derivative must lack to be refused. Less may be meant, as where an
# inner problem is solved loosely, and gets a warning.
_GROSS_SHARE = 0.05


def _require_double(dtype: object) -> None:
    if "float64" not in str(dtype):
        raise TypeError(f"the function returned {dtype}, but must compute in float64")


def _constant(value: Any, x: Array) -> tuple[Array, Array]:
    """On a branch, a function may return a plain number, such as 0 or infinity."""
    values = reals("the function's value", value)
    return values, np.zeros((values.size, x.size))


def _jacobian(values: Array, n: int, row: Function, columns: Function) -> Array:
    """By rows, with a backward pass for each, or if there are many more of them, by columns.

    `columns(w)` gives w @ Jacobian, and the columns as its derivative by w. An operation whose
    backward pass is not differentiable fails there in many ways, or silently gives 0.
    """
    if values.size > 2 * n:
        weights = irregular(values.size)
        with suppress(Exception):
            combined, each = columns(weights)
            jacobian = np.column_stack(each)
            if not (abs(weights @ jacobian - combined) > _SAME * weights @ abs(jacobian)).any():
                return jacobian
    return np.array([row(np.eye(1, values.size, k)[0]) for k in range(values.size)])


def _autograd() -> Differentiate:
    autograd = extra("autograd", 'jac="autograd"', "autograd")
    numpy = extra("autograd.numpy", 'jac="autograd"', "autograd")

    def differentiate(fun: Function, x: Array) -> tuple[Any, Any]:
        def flat(y: Any) -> Any:
            value = fun(y)
            values = numpy.hstack(value) if isinstance(value, list | tuple) else numpy.ravel(value)
            return values if autograd.tracer.isbox(values) else _constant(values, x)[0] + 0 * y[0]

        pull_back, values = autograd.make_vjp(flat)(x)
        _require_double(values.dtype)

        def columns(weights: Array) -> tuple[Array, list[Array]]:
            push, combined = autograd.make_vjp(pull_back)(weights)
            return combined, [push(unit) for unit in np.eye(x.size)]

        with np.errstate(all="ignore"):
            return values, _jacobian(values, x.size, pull_back, columns)

    return differentiate


def _jax() -> Differentiate:
    jax = extra("jax", 'jac="jax"', "jax")
    in_double = (
        jax if hasattr(jax, "enable_x64") else import_module("jax.experimental")
    ).enable_x64
    goes_forward = True

    def traced(fun: Function, x: Array) -> tuple[Any, Any]:
        def flat(y: Any) -> Any:
            value = fun(y)
            several = isinstance(value, list | tuple)
            values = jax.numpy.hstack(value) if several else jax.numpy.ravel(value)
            return values.astype(float) if values.dtype.kind in "iu" else values

        try:
            return tuple(jax.vjp(flat, jax.numpy.asarray(x)))
        except TypeError as error:
            if not ("float32" in str(error) and "float64" in str(error)):
                raise
        # A jitted function that was called before has left its data behind in single precision.
        jax.clear_caches()
        answer = tuple(jax.vjp(flat, jax.numpy.asarray(x)))
        warn(
            "JAX had traced the function in float32, so its caches were cleared. To call it outside"
            ' a run, begin the program with jax.config.update("jax_enable_x64", True).'
        )
        return answer

    def differentiate(fun: Function, x: Array) -> tuple[Any, Any]:
        nonlocal goes_forward
        with in_double(True):
            values, pull_back = traced(fun, x)
            _require_double(values.dtype)
            if values.size == 1:
                return values, pull_back(jax.numpy.ones(1))[0]
            if values.size > x.size and goes_forward:
                # With more values than variables, go forward: the transpose of the way back.
                try:
                    push = jax.linear_transpose(pull_back, values)
                    return values, jax.vmap(lambda v: push((v,))[0])(jax.numpy.eye(x.size)).T
                except Exception:  # a custom_vjp may have no transpose, and fails in many ways
                    goes_forward = False
            count = values.size
            blocks = (np.eye(min(_ROWS, count - k), count, k) for k in range(0, count, _ROWS))
            return values, jax.numpy.vstack([jax.vmap(pull_back)(block)[0] for block in blocks])

    def compile_(fun: Function) -> AtPoint:
        compiled = jax.jit(lambda y: differentiate(fun, y))

        def at(x: Array) -> tuple[Array, Array]:
            with in_double(True):
                values, jacobian = compiled(x)
            return np.asarray(values), np.asarray(jacobian)

        return at

    return _Compiling(differentiate, compile_)


class _Compiling:
    """A function that is called often is compiled, for as long as that changes no answer.

    Compiling fixes what the function reads from Python, and fails on a branch. So each call whose
    number is a power of 2 is also made plainly, and any doubt ends the compiling for good.
    """

    def __init__(self, plainly: Differentiate, compile_: Callable[[Function], AtPoint]) -> None:
        self._plainly, self._compile, self._calls = plainly, compile_, 0
        self._fun: Function | None = None
        self._compiled: AtPoint | None = None

    def __call__(self, fun: Function, x: Array) -> tuple[Any, Any]:
        self._calls = self._calls + 1 if fun == self._fun else 1
        self._fun = fun
        if self._calls <= _BEFORE_COMPILING:
            self._compiled = self._compile(fun) if self._calls == _BEFORE_COMPILING else None
        if self._compiled and self._calls.bit_count() > 1:
            return self._compiled(x)
        answer, compiled, self._compiled = self._plainly(fun, x), self._compiled, None
        with suppress(Exception):  # JAX refuses what it cannot trace in many ways
            values = np.asarray(answer[0])
            if compiled and (abs(compiled(x)[0] - values) <= _SAME * abs(values).max()).all():
                self._compiled = compiled
        return answer


def _torch() -> Differentiate:
    torch = extra("torch", 'jac="torch"', "torch")

    def plain(tensor: Any) -> Array:
        return np.asarray(tensor.detach().cpu().numpy())

    def joined(value: Any) -> Any:
        if not isinstance(value, list | tuple):
            return value
        tensors = (v if torch.is_tensor(v) else torch.tensor(reals("a value", v)) for v in value)
        return torch.hstack(list(tensors))

    def differentiate(fun: Function, x: Array) -> tuple[Any, Any]:
        with torch.inference_mode(False), torch.enable_grad():
            y = torch.tensor(x, requires_grad=True)
            values = joined(fun(y))
            if not torch.is_tensor(values):
                return _constant(values, x)
            if not values.requires_grad:
                return _constant(plain(values), x)
            _require_double(values.dtype)
            values = values.reshape(-1)

            def back(outputs: Any, inputs: Any, weights: Any, is_kept: bool = False) -> Any:
                weights = weights if torch.is_tensor(weights) else outputs.new_tensor(weights)
                options = {"retain_graph": True, "create_graph": is_kept, "materialize_grads": True}
                return torch.autograd.grad(outputs, inputs, weights, **options)[0]

            def columns(weights: Array) -> tuple[Array, list[Array]]:
                w = values.new_tensor(weights, requires_grad=True)
                combined = back(values, y, w, is_kept=True)
                return plain(combined), [plain(back(combined, w, e)) for e in np.eye(x.size)]

            found = plain(values)
            return found, _jacobian(found, x.size, lambda w: plain(back(values, y, w)), columns)

    return differentiate


LIBRARIES = {"autograd": _autograd, "jax": _jax, "torch": _torch}


def _around_kinks(differentiate: AtPoint, x: Array, region: Differences) -> tuple[Array, Array]:
    """Where a derivative is NaN and its value is not, take that of a piece that meets x."""
    values, jacobian = differentiate(x)
    for nudge in _NUDGES:
        broken = ~np.isfinite(jacobian).all(axis=1, keepdims=True)
        if not (broken.any() and np.isfinite(values).all()):
            break
        size = np.where(x == 0, abs(x).max() or 1.0, abs(x))
        nearby = differentiate(region.moved(x, nudge * size * irregular(x.size)))[1]
        jacobian = np.where(broken, nearby, jacobian)
    return values, jacobian


class Automatic:
    """The derivatives of one function by a library.

    A function is `on_trial` if the library was named for another one, so that this one may not be
    written for it, or not on all its branches.
    """

    def __init__(self, library: str, name: str, on_trial: bool = False) -> None:
        self.differentiate = LIBRARIES[library]()
        self.on_trial, self.has_worked = on_trial, False
        self._name, self._may_lose_terms = name, library == "torch"
        self._last_checked: Array | None = None

    def at(self, differentiate: AtPoint, x: Array, region: Differences) -> tuple[Array, Array]:
        """`differentiate` is this object's own, with its calls counted and its answers checked."""
        values, jacobian = _around_kinks(differentiate, x, region)
        self.has_worked = True
        if self._may_lose_terms and self._is_due(values, jacobian):
            with suppress(OutOfBudget):
                self._judge(missing_share(differentiate, x, values, jacobian, region))
                self._last_checked = values
        return values, jacobian

    def _is_due(self, values: Array, jacobian: Array) -> bool:
        """At the first point, and on each branch that seems constant; on trial, at every point."""
        if not (np.isfinite(values).all() and np.isfinite(jacobian).all()):
            return False
        if self.on_trial or self._last_checked is None:
            return True
        return not jacobian.any() and not np.array_equal(values, self._last_checked)

    def _judge(self, share: float) -> None:
        message = f"PyTorch's derivative of {self._name} misses {share:.1%} of its slope. {ADVICE}"
        if share > (0 if self.on_trial else _GROSS_SHARE):
            raise ValueError(message)
        if share:
            warn(message)
