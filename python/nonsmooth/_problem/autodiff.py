"""Values and derivatives from autograd, JAX or PyTorch, in double precision."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._core.checks import Array, Function, extra
from .differences import Differences, irregular

# Calls a function at x, and returns its value and its gradient or Jacobian.
Differentiate = Callable[[Function, Array], tuple[Any, Any]]

NAN_AT_KINK = (
    " Automatic differentiation gave a NaN derivative where the value is finite, also at points"
    " nearby. That happens at a kink such as the norm or square root of zero, and in the unused"
    " branch of a `where`."
)
_NUDGES = (1e-14, -1e-11, 1e-8)


def _require_double(dtype: object) -> None:
    if "float64" not in str(dtype):
        raise TypeError(f"the function returned {dtype}, but must compute in float64")


def _autograd() -> Differentiate:
    autograd = extra("autograd", 'jac="autograd"', "autograd")
    numpy = extra("autograd.numpy", 'jac="autograd"', "autograd")

    def differentiate(fun: Function, x: Array) -> tuple[Any, Any]:
        def flat(y: Any) -> Any:
            value = fun(y)
            return numpy.hstack(value) if isinstance(value, list | tuple) else numpy.ravel(value)

        pull_back, values = autograd.make_vjp(flat)(x)
        _require_double(values.dtype)
        with np.errstate(all="ignore"):
            return values, [pull_back(np.eye(1, values.size, k)[0]) for k in range(values.size)]

    return differentiate


def _jax() -> Differentiate:
    jax = extra("jax", 'jac="jax"', "jax")

    def differentiate(fun: Function, x: Array) -> tuple[Any, Any]:
        def flat(y: Any) -> Any:
            value = fun(y)
            several = isinstance(value, list | tuple)
            return jax.numpy.hstack(value) if several else jax.numpy.ravel(value)

        with jax.enable_x64(True):
            values, pull_back = jax.vjp(flat, jax.numpy.asarray(x))
            _require_double(values.dtype)
            if values.size == 1:
                return values, pull_back(jax.numpy.ones(1))[0]
            if values.size <= x.size:
                return values, jax.vmap(pull_back)(jax.numpy.eye(values.size))[0]
            # With more values than variables, go forward: the transpose of the way back.
            push = jax.linear_transpose(pull_back, values)
            return values, jax.vmap(lambda v: push((v,))[0])(jax.numpy.eye(x.size)).T

    return differentiate


def _torch() -> Differentiate:
    torch = extra("torch", 'jac="torch"', "torch")

    def differentiate(fun: Function, x: Array) -> tuple[Any, Any]:
        with torch.enable_grad():
            y = torch.tensor(x, requires_grad=True)
            value = fun(y)
            values = torch.hstack(value) if isinstance(value, list | tuple) else value
            if not isinstance(values, torch.Tensor):
                raise TypeError(f'with jac="torch" the function must return a tensor: {value!r}')
            _require_double(values.dtype)
            if not values.requires_grad:  # a branch on which the function is constant
                return values.numpy(), np.zeros((values.numel(), x.size))
            rows = [
                torch.autograd.grad(one, y, retain_graph=True, materialize_grads=True)[0]
                for one in values.reshape(-1)
            ]
        return values.detach().cpu().numpy(), torch.stack(rows).cpu().numpy()

    return differentiate


LIBRARIES = {"autograd": _autograd, "jax": _jax, "torch": _torch}


def around_kinks(
    differentiate: Callable[[Array], tuple[Array, Array]], x: Array, region: Differences
) -> tuple[Array, Array]:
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
