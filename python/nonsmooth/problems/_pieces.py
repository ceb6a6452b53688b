"""From a formula for smooth pieces to the functions of a problem."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ._jet import Jet, Term
from ._problem import Array, Checked, MinimaxProblem, Problem, vector

Formula = Callable[[Term], Term]
"""Returns a scalar, a vector, or a list of these; the components in order are the pieces."""

Deviation = Callable[[Array, Array], None]
"""Given x and the true Hessians, of shape (m, n, n), puts in an error of the published runs."""


@dataclass(frozen=True)
class Pieces:
    """Smooth pieces, and their maximum as one nonsmooth function.

    At a tie the first piece that attains the maximum supplies the derivatives.
    """

    formula: Formula
    absolute: bool = False
    deviation: Deviation | None = None

    def _terms(self, x: Term) -> list[Term]:
        terms = self.formula(x)
        return terms if isinstance(terms, list) else [terms]

    def _active(self, values: Array) -> tuple[int, float]:
        """The index of the piece that attains the maximum, and its sign there."""
        index = int((np.abs(values) if self.absolute else values).argmax())
        return index, -1.0 if self.absolute and values[index] < 0 else 1.0

    def _expand(self, x: Array, order: int) -> tuple[Array, Array]:
        """The pieces and their derivatives of the given order, one piece to a row."""
        jets = self._terms(Jet.variables(x, order))
        blocks = [jet.per_component(jet.gradient if order == 1 else jet.hessian).T for jet in jets]
        return np.concatenate([jet.value for jet in jets], axis=None), np.concatenate(blocks)

    def values(self, x: Array) -> Array:
        return np.concatenate(self._terms(x), axis=None)

    def jacobian(self, x: Array) -> Array:
        return np.ascontiguousarray(self._expand(x, 1)[1])

    def fun(self, x: Array) -> tuple[float, Array]:
        values, jacobian = self._expand(x, 1)
        index, sign = self._active(values)
        return sign * float(values[index]), sign * jacobian[index]

    def hess(self, x: Array) -> Array:
        values, hessians = self._expand(x, 2)
        if self.deviation is not None:
            self.deviation(x, hessians)
        index, sign = self._active(values)
        hessian: Array = sign * np.ascontiguousarray(hessians[index])
        return hessian


def nonsmooth_problem(
    slug: str,
    name: str,
    formula: Formula,
    x0: ArrayLike,
    best: float,
    *,
    deviation: Deviation | None = None,
    **facts: Any,
) -> Problem:
    """The problem of minimizing the largest component of `formula`."""
    start, pieces = vector(x0), Pieces(formula, deviation=deviation)
    fun, hess = Checked(pieces.fun, start.size), Checked(pieces.hess, start.size)
    return Problem(slug=slug, name=name, x0=start, fun=fun, hess=hess, best=float(best), **facts)


def minimax_problem(
    slug: str,
    name: str,
    formula: Formula,
    x0: ArrayLike,
    best: float,
    *,
    absolute: bool = False,
    deviation: Deviation | None = None,
    **facts: Any,
) -> MinimaxProblem:
    """Like `nonsmooth_problem`, with the pieces open to the solver."""
    start, pieces = vector(x0), Pieces(formula, absolute, deviation)
    return MinimaxProblem(
        slug=slug,
        name=name,
        x0=start,
        fun=Checked(pieces.fun, start.size),
        hess=Checked(pieces.hess, start.size),
        pieces=Checked(pieces.values, start.size),
        jac=Checked(pieces.jacobian, start.size),
        absolute=absolute,
        best=float(best),
        **facts,
    )
