"""Forward differentiation to second order, so that a formula is written once.

A formula takes the vector of variables and uses arithmetic and the functions of this module.
Given an array it computes values. Given a `Jet` it also computes exact derivatives.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ._problem import Array, sign

Term = Any
"""A number, a vector, or a `Jet` of either."""


class Jet:
    """A scalar or a vector of m components, with derivatives in n variables.

    `gradient` has shape (n, m) and `hessian` (n, n, m), or is None at first order. The last axis
    has length 1 if all components share the derivative, so NumPy's broadcasting does the rest.
    """

    __slots__ = ("gradient", "hessian", "value")
    __array_ufunc__ = None  # Makes `array * jet` call `__rmul__`.

    def __init__(self, value: Any, gradient: Any, hessian: Any) -> None:
        self.value = value
        self.gradient = gradient
        self.hessian = hessian

    @classmethod
    def variables(cls, x: Array, order: int) -> "Jet":
        """The independent variables at `x`."""
        return cls(x, np.eye(x.size), np.zeros((x.size, x.size, 1)) if order == 2 else None)

    def chain(self, value: Any, slope: Any, curvature: Any) -> "Jet":
        """Compose with a function of one variable, given its value and two derivatives."""
        if self.hessian is None:
            return Jet(value, slope * self.gradient, None)
        square = self.gradient[:, None] * self.gradient
        return Jet(value, slope * self.gradient, slope * self.hessian + curvature * square)

    def _linear(self, value: Any, operator: Callable[[Any], Any]) -> "Jet":
        hessian = None if self.hessian is None else operator(self.hessian)
        return Jet(value, operator(self.gradient), hessian)

    def per_component(self, derivative: Any) -> Any:
        """One of the derivatives, with an entry of the last axis for each component."""
        count = self.value.size
        return derivative if derivative.shape[-1] == count else derivative.repeat(count, axis=-1)

    def _cross(self, other: "Jet") -> Any:
        product = self.gradient[:, None] * other.gradient
        return product + product.swapaxes(0, 1)

    def __add__(self, other: Term) -> "Jet":
        if not isinstance(other, Jet):
            return Jet(self.value + other, self.gradient, self.hessian)
        hessian = None if self.hessian is None else self.hessian + other.hessian
        return Jet(self.value + other.value, self.gradient + other.gradient, hessian)

    def __sub__(self, other: Term) -> "Jet":
        if not isinstance(other, Jet):
            return Jet(self.value - other, self.gradient, self.hessian)
        hessian = None if self.hessian is None else self.hessian - other.hessian
        return Jet(self.value - other.value, self.gradient - other.gradient, hessian)

    def __mul__(self, other: Term) -> "Jet":
        if not isinstance(other, Jet):
            hessian = None if self.hessian is None else self.hessian * other
            return Jet(self.value * other, self.gradient * other, hessian)
        gradient = self.gradient * other.value + other.gradient * self.value
        hessian = None
        if self.hessian is not None:
            hessian = self.hessian * other.value + other.hessian * self.value + self._cross(other)
        return Jet(self.value * other.value, gradient, hessian)

    __radd__ = __add__
    __rmul__ = __mul__

    def __truediv__(self, other: Term) -> "Jet":
        if not isinstance(other, Jet):
            return self._linear(self.value / other, lambda derivative: derivative / other)
        ratio = self.value / other.value
        result = Jet(ratio, (self.gradient - ratio * other.gradient) / other.value, None)
        if self.hessian is not None:
            numerator = self.hessian - ratio * other.hessian - result._cross(other)
            result.hessian = numerator / other.value
        return result

    def __rtruediv__(self, other: Term) -> "Jet":
        ratio = other / self.value
        return self.chain(ratio, -ratio / self.value, 2 * ratio / self.value**2)

    def __neg__(self) -> "Jet":
        return self._linear(-self.value, np.negative)

    def __rsub__(self, other: Term) -> "Jet":
        return self._linear(other - self.value, np.negative)

    def __pow__(self, power: Term) -> "Jet":
        base = self.value
        curvature = 0.0 if self.hessian is None else power * (power - 1) * base ** (power - 2)
        return self.chain(base**power, power * base ** (power - 1), curvature)

    def __abs__(self) -> "Jet":
        return self * sign(self.value)

    def __rmatmul__(self, matrix: Array) -> "Jet":
        rows = np.atleast_2d(matrix)
        return self._linear(matrix @ self.value, lambda d: self.per_component(d) @ rows.T)

    def __getitem__(self, index: Any) -> "Jet":
        kept = slice(index, index + 1) if isinstance(index, int | np.integer) else index
        return self._linear(self.value[index], lambda d: d if d.shape[-1] == 1 else d[..., kept])

    def __iter__(self) -> Iterator["Jet"]:
        return (self[index] for index in range(self.value.size))

    def sum(self) -> "Jet":
        """The sum of the components."""
        return self._linear(
            self.value.sum(), lambda d: self.per_component(d).sum(axis=-1, keepdims=True)
        )

    @property
    def real(self) -> "Jet":
        """The real part."""
        return self._linear(self.value.real, np.real)

    @property
    def imag(self) -> "Jet":
        """The imaginary part."""
        return self._linear(self.value.imag, np.imag)


def value_of(term: Term) -> Any:
    """The value alone, for comparisons."""
    return term.value if isinstance(term, Jet) else term


def _elementary(
    function: Callable[[Any], Any], derivatives: Callable[[Any, Any], tuple[Any, Any]]
) -> Callable[[Term], Term]:
    """Extend a function to jets; `derivatives` takes its argument and its value."""

    def extended(term: Term) -> Term:
        if not isinstance(term, Jet):
            return function(term)
        value = function(term.value)
        return term.chain(value, *derivatives(term.value, value))

    return extended


def _root_derivatives(_: Any, root: Any) -> tuple[Any, Any]:
    # Every root here is of a sum of squares, for which 0 is a subgradient at the kink.
    slope = np.where(root == 0, 0.0, 0.5 / root)
    return slope, -2 * slope**3


exp = _elementary(np.exp, lambda _, value: (value, value))
log = _elementary(np.log, lambda t, _: (1 / t, -1 / t**2))
sin = _elementary(np.sin, lambda t, value: (np.cos(t), -value))
cos = _elementary(np.cos, lambda t, value: (-np.sin(t), -value))
sinh = _elementary(np.sinh, lambda t, value: (np.cosh(t), value))
sqrt = _elementary(np.sqrt, _root_derivatives)
single_precision = _elementary(lambda t: t.astype(np.float32).astype(float), lambda *_: (1.0, 0.0))


def first_max(*terms: Term) -> Term:
    """The first of the scalars that attains their maximum."""
    return max(terms, key=value_of)


def positive_part(term: Term) -> Term:
    """max(0, term) in each component, with the derivative 0 at the kink."""
    return term * (value_of(term) > 0)
