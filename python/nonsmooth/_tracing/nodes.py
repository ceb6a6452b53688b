"""The kinds of operation on a tape, each with its one rule for derivatives."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._core.checks import Array
from .elementwise import RULES
from .tape import CURVED, LINEAR, QUADRATIC, Comparison, Entries, Indices, Node, add_at


class Operand(NamedTuple):
    value: Any
    indices: Indices | None  # None for a constant


class Elementwise(Node):
    """A function of `elementwise.RULES`, whose operands broadcast."""

    may_be_steep = True

    def __init__(self, name: str, operands: list[Operand], result: Any) -> None:
        self.name, self.operands, self.rule = name, operands, RULES[name]
        self.arguments = [*(operand[0] for operand in operands), result]

    def _pairs(self) -> list[tuple[int, int]]:
        traced = [operand.indices is not None for operand in self.operands]
        return [(i, j) for i, j in self.rule.second if traced[i] and traced[j]]

    @property
    def degree(self) -> int:  # type: ignore[override]
        if not (self.rule.has_kink or self._pairs()):
            return LINEAR
        return QUADRATIC if self.name in ("square", "multiply") else CURVED

    def slopes(self) -> Iterator[Entries]:
        for (_, indices), formula in zip(self.operands, self.rule.first, strict=True):
            if indices is not None and formula:
                yield self.out, indices, formula(*self.arguments)

    def curvature(self, weights: Array) -> Iterator[Entries]:
        for i, j in self._pairs():
            second = self.rule.second[i, j](*self.arguments) * (0.5 if i == j else 1.0)
            yield self.operands[i].indices, self.operands[j].indices, weights * second

    def pull(self, weights: Array, adjoint: Array) -> None:
        for (_, indices), formula in zip(self.operands, self.rule.first, strict=True):
            if indices is not None and formula:
                add_at(adjoint, indices, weights * formula(*self.arguments))


class Choice(Node):
    """`where(larger > smaller, first, second)`, which may be a maximum or a minimum in disguise."""

    def __init__(self, mask: Any, first: Indices, second: Indices, comparison: Comparison) -> None:
        self.first, self.second, self.comparison = first, second, comparison
        self.chosen = np.where(mask, first, second)

    def slopes(self) -> Iterator[Entries]:
        yield self.out, self.chosen, 1.0


class Sum(Node):
    """Over the last axis."""

    degree = LINEAR

    def __init__(self, terms: Indices) -> None:
        self.terms = terms

    @property
    def entries(self) -> int:
        return self.terms.size

    def slopes(self) -> Iterator[Entries]:
        yield self.out[..., None], self.terms, 1.0

    def pull(self, weights: Array, adjoint: Array) -> None:
        add_at(adjoint, self.terms, weights.repeat(self.terms.shape[-1]).reshape(self.terms.shape))


class Maximum(Node):
    """Over the last axis."""

    def __init__(self, pieces: Indices, values: Array) -> None:
        self.pieces = pieces
        self.active = np.take_along_axis(pieces, values.argmax(-1)[..., None], -1)[..., 0]

    @property
    def entries(self) -> int:
        return self.pieces.size

    def slopes(self) -> Iterator[Entries]:
        yield self.out, self.active, 1.0


class Product(Node):
    """Of two matrices, or stacks of them."""

    may_be_steep = True

    def __init__(self, left: Operand, right: Operand) -> None:
        self.left, self.right = left, right
        self.degree = LINEAR if left.indices is None or right.indices is None else QUADRATIC

    @property
    def entries(self) -> int:
        terms = (self.stop - self.start) * int(self.left.value.shape[-1])
        if self.degree == QUADRATIC:
            return 3 * terms
        constant = (self.left if self.left.indices is None else self.right).value
        return int(terms * np.count_nonzero(constant) // max(constant.size, 1))

    def slopes(self) -> Iterator[Entries]:
        (a, left), (b, right), out = self.left, self.right, self.out[..., :, None, :]
        if left is not None:
            yield out, left[..., None], b[..., None, :, :]
        if right is not None:
            yield out, right[..., None, :, :], a[..., None]

    def curvature(self, weights: Array) -> Iterator[Entries]:
        left, right = self.left.indices, self.right.indices
        if left is not None and right is not None:
            yield left[..., None], right[..., None, :, :], weights[..., :, None, :]

    def pull(self, weights: Array, adjoint: Array) -> None:
        (a, left), (b, right) = self.left, self.right
        if left is not None:
            add_at(adjoint, left, weights @ b.mT)
        if right is not None:
            add_at(adjoint, right, a.mT @ weights)

    @property
    def pushed(self) -> int:
        return 0

    def push(self, tangents: Array) -> None:
        (a, left), (b, right) = self.left, self.right
        own = tangents[self.start : self.stop].reshape(*self.shape, tangents.shape[1])
        if left is not None:
            own += b.mT[..., None, :, :] @ tangents[left]
        if right is not None:
            wide = tangents[right].reshape(*right.shape[:-1], right.shape[-1] * own.shape[-1])
            own += (a @ wide).reshape(own.shape)


class SparseProduct(Node):
    """Of a constant sparse matrix and a traced dense one."""

    degree = LINEAR

    def __init__(self, matrix: Any, right: Indices) -> None:
        self.matrix, self.right = matrix, right

    @property
    def entries(self) -> int:
        return int(self.matrix.nnz * self.right.shape[1])

    def slopes(self) -> Iterator[Entries]:
        matrix = self.matrix.tocoo()
        yield self.out[matrix.row], self.right[matrix.col], matrix.data[:, None]

    def pull(self, weights: Array, adjoint: Array) -> None:
        add_at(adjoint, self.right, self.matrix.T @ weights)

    def push(self, tangents: Array) -> None:
        product = self.matrix @ tangents[self.right].reshape(len(self.right), -1)
        tangents[self.start : self.stop] = product.reshape(-1, tangents.shape[1])


class Transform(Node):
    """A linear map along the last axis that is quicker than its matrix, as an FFT is."""

    degree = LINEAR

    def __init__(self, given: Indices, transposed: Callable[[Array], Array]) -> None:
        self.given, self.transposed = given, transposed

    @property
    def entries(self) -> int:
        return self.given.size * self.shape[-1]

    def slopes(self) -> Iterator[Entries]:
        yield self.out[..., None], self.given[..., None, :], self.transposed(np.eye(self.shape[-1]))

    def pull(self, weights: Array, adjoint: Array) -> None:
        add_at(adjoint, self.given, self.transposed(weights))


class Solution(Node):
    """X of A X = B, for one matrix A."""

    def __init__(self, matrix: Operand, right: Indices, solution: Array) -> None:
        (self.a, self.matrix), self.right, self.solution = matrix, right, solution
        self.degree = LINEAR if self.matrix is None else CURVED

    @property
    def entries(self) -> int:
        return int(self.solution.size * (len(self.a) if self.matrix is None else self.a.size))

    def slopes(self) -> Iterator[Entries]:
        inverse, out = np.linalg.inv(self.a), self.out
        yield out[:, None], self.right, inverse[..., None]
        if self.matrix is not None:
            slopes = -inverse[:, :, None, None] * self.solution
            yield out[:, None, None], self.matrix[..., None], slopes

    def curvature(self, weights: Array) -> Iterator[Entries]:
        if self.matrix is not None:
            yield self.matrix[..., None], self.out, -np.linalg.solve(self.a.T, weights)[:, None]

    def pull(self, weights: Array, adjoint: Array) -> None:
        multipliers = np.linalg.solve(self.a.T, weights)
        add_at(adjoint, self.right, multipliers)
        if self.matrix is not None:
            add_at(adjoint, self.matrix, -multipliers @ self.solution.T)


class LogDeterminant(Node):
    """Of one matrix."""

    def __init__(self, matrix: Indices, values: Array) -> None:
        self.matrix, self.values = matrix, values

    @cached_property
    def inverse(self) -> Array:
        try:
            return np.asarray(np.linalg.inv(self.values), float)
        except np.linalg.LinAlgError:
            return np.full_like(self.values, np.nan)

    @property
    def entries(self) -> int:
        return self.matrix.size**2

    def slopes(self) -> Iterator[Entries]:
        yield self.out, self.matrix, self.inverse.T

    def curvature(self, weights: Array) -> Iterator[Entries]:
        second = np.einsum("li,jk->ijkl", self.inverse, self.inverse)
        yield self.matrix[:, :, None, None], self.matrix, -0.5 * weights * second


class Sorted(Node):
    """A vector's elements, in rising order."""

    def __init__(self, given: Indices, order: Indices) -> None:
        self.given, self.ordered = given, np.take_along_axis(given, order, -1)

    def slopes(self) -> Iterator[Entries]:
        yield self.out, self.ordered, 1.0


class Spectrum(Node):
    """The values u' M v for pairs of columns of `left` and `right`, which are stationary in both.

    `kind` is "eigenvalues" of a symmetric matrix or "singular values", both in rising order, or
    None for any others.
    """

    def __init__(self, kind: str | None, matrix: Indices, left: Any, right: Any) -> None:
        self.kind, self.matrix, self.left, self.right = kind, matrix, left, right

    @property
    def entries(self) -> int:
        return self.matrix.size

    @property
    def pushed(self) -> int:
        return self.matrix.size * self.shape[0]

    def slopes(self) -> Iterator[Entries]:
        slopes = np.einsum("ik,jk->kij", self.left, self.right).real
        yield self.out[:, None, None], self.matrix, slopes

    def pull(self, weights: Array, adjoint: Array) -> None:
        add_at(adjoint, self.matrix, ((self.left * weights) @ self.right.T).real)


class Opaque(Node):
    """A smooth function that supplies its own Jacobian, when that is first needed."""

    def __init__(self, given: Indices, point: Array, jacobian: Callable[[Array], Array]) -> None:
        self.given, self.point, self.jacobian_at = given, point, jacobian

    @cached_property
    def jacobian(self) -> Array:
        return self.jacobian_at(self.point)

    @property
    def entries(self) -> int:
        return self.given.size * (self.stop - self.start + self.given.size)

    def slopes(self) -> Iterator[Entries]:
        yield self.out.reshape(-1, 1), self.given, self.jacobian

    def pull(self, weights: Array, adjoint: Array) -> None:
        add_at(adjoint, self.given, weights.ravel() @ self.jacobian)
