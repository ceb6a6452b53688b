"""The kinks of a tape. Each is a convex function t(u) = max θ'u over a set of weights θ.

Its arguments u are its rows: each an element of the tape times a factor, plus a constant.
"""

from collections import Counter
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from .._core.checks import Array
from .._tracing.nodes import Choice, Elementwise, Maximum, Sorted, Spectrum
from .._tracing.tape import LINEAR, Indices, Node, Tape
from .graph import CannotHold, Graph, Mask, Matrix, assembled, require_room, row_numbers, scaled

# Kinds. The last three are sums of the `rank` largest elements, eigenvalues or singular values.
ABSOLUTE, MAXIMUM, NORM, LARGEST, EIGENVALUES, SINGULAR_VALUES = range(6)

_NAMES = {
    ABSOLUTE: ("absolute value", "absolute values"),
    MAXIMUM: ("maximum or minimum", "maxima or minima"),
    NORM: ("norm", "norms"),
    LARGEST: ("sum of the largest", "sums of the largest"),
    EIGENVALUES: ("kink of eigenvalues", "kinks of eigenvalues"),
    SINGULAR_VALUES: ("matrix norm", "matrix norms"),
}
_ROUNDING = 1e-12  # of the terms in a sum, by which it may miss an identity


def is_kink(node: Node) -> bool:
    if isinstance(node, Elementwise):
        return node.rule.has_kink
    return isinstance(node, Maximum | Sorted | Spectrum)


@dataclass
class Kinks:
    """Arrays with an entry for each kink, and from `owners` on for each row, in the same order."""

    elements: Indices
    kinds: Indices
    ranks: Indices
    heights: Indices  # of a matrix, whose entries are the rows
    owners: Indices
    sources: Indices
    factors: Array
    constants: Array

    @staticmethod
    def of(kind: int, elements: Any, *rows: Any, rank: int = 1, height: int = 0) -> "Kinks":
        """From owners, sources, factors and constants, which broadcast."""
        each = (np.full(np.size(elements), value) for value in (kind, rank, height))
        arrays: list[Any] = [np.ravel(elements), *each, *map(np.ravel, np.broadcast_arrays(*rows))]
        return Kinks(*arrays)

    @staticmethod
    def joined(parts: list["Kinks"]) -> "Kinks":
        parts = [Kinks.of(NORM, *[np.zeros(0, int)] * 3, 0.0, 0.0), *parts]
        whole = Kinks(*(np.concatenate([vars(p)[f.name] for p in parts]) for f in fields(Kinks)))
        firsts = np.cumsum([0] + [part.elements.size for part in parts[:-1]])
        whole.owners += np.repeat(firsts, [part.owners.size for part in parts])
        return whole

    def having(self, rows: Mask) -> "Kinks":
        """With only these rows, and the kinks that own them."""
        kept, owners = np.unique(self.owners[rows], return_inverse=True)
        each = self.elements[kept], self.kinds[kept], self.ranks[kept], self.heights[kept]
        return Kinks(*each, owners, self.sources[rows], self.factors[rows], self.constants[rows])

    @property
    def starts(self) -> Indices:
        """Of each kink's rows, and at last their end."""
        return np.searchsorted(self.owners, np.arange(self.elements.size + 1))

    def sums(self, of_rows: Any) -> Array:
        return np.bincount(self.owners, of_rows, self.elements.size).astype(float)

    def active_pieces(self, u: Array) -> Array:
        """Weights θ with θ'u = t(u), which are the gradient of a piece also at a tie."""
        weights, starts, owners = np.zeros(u.size), self.starts, self.owners
        if not u.size:
            return weights
        lengths = np.sqrt(self.sums(u * u)) * (self.kinds == NORM)
        tops = np.flatnonzero(u == np.maximum.reduceat(u, starts[:-1])[owners])
        weights[tops[np.unique(owners[tops], return_index=True)[1]]] = 1
        np.divide(u, lengths[owners], out=weights, where=lengths[owners] > 0)
        for k in np.flatnonzero(self.kinds >= LARGEST):
            rows, rank = slice(starts[k], starts[k + 1]), self.ranks[k]
            if self.kinds[k] == LARGEST:
                weights[rows] = u[rows].argsort().argsort() >= u[rows].size - rank
            elif self.kinds[k] == EIGENVALUES:
                vectors = np.linalg.eigh(u[rows].reshape(self.heights[k], -1))[1][:, -rank:]
                weights[rows] = (vectors @ vectors.T).ravel()
            else:
                left, _, right = np.linalg.svd(u[rows].reshape(self.heights[k], -1), False)
                weights[rows] = (left[:, :rank] @ right[:rank]).ravel()
        return weights

    @property
    def is_linear(self) -> Mask:
        """The sum of all elements, or of all eigenvalues."""
        counts = np.where(self.kinds == EIGENVALUES, self.heights, np.diff(self.starts))
        return np.asarray((counts == self.ranks) & ~np.isin(self.kinds, (NORM, SINGULAR_VALUES)))

    def described(self) -> list[str]:
        counts = Counter(self.kinds[~self.is_linear].tolist())
        return [f"{count:,} {_NAMES[kind][count > 1]}" for kind, count in sorted(counts.items())]


def _pieces(kind: int, out: Indices, *pieces: tuple[Any, Any, Any]) -> Kinks:
    """Maxima of a few pieces, each given by its source, factor and constant."""
    rows = [np.stack(np.broadcast_arrays(out, *each)[1:], -1) for each in zip(*pieces, strict=True)]
    return Kinks.of(kind, out, np.arange(out.size).reshape(*out.shape, 1), *rows)


def _sum_of_largest(node: Sorted | Spectrum, element: int) -> Kinks:
    """Of the node's results from that one on."""
    count = node.shape[-1]
    row, place = divmod(element - node.start, count)
    if isinstance(node, Sorted):
        kind = LARGEST if place < count - 1 else MAXIMUM
        return Kinks.of(
            kind, element, 0, node.given.reshape(-1, count)[row], 1.0, 0.0, rank=count - place
        )
    if node.kind is None:
        raise CannotHold("the eigenvalues of a matrix that is not symmetric have no convex model")
    kind = EIGENVALUES if node.kind == "eigenvalues" else SINGULAR_VALUES
    return Kinks.of(
        kind, element, 0, node.matrix, 1.0, 0.0, rank=count - place, height=len(node.matrix)
    )


def _norms(graph: Graph, roots: list[Elementwise], is_square: Mask, squared: Indices) -> Kinks:
    """The roots whose argument is a sum of squares with positive factors, and a constant."""
    out = np.concatenate([node.out.ravel() for node in roots])
    sums = np.concatenate([np.ravel(node.operands[0].indices) for node in roots])  # type: ignore[arg-type]
    terms = graph.down_to(graph.rows(sums), graph.degrees > LINEAR)
    owners, totals = row_numbers(terms), graph.values[sums]
    rests = totals - terms @ graph.values
    is_norm = (rests >= -_ROUNDING * totals) & (np.diff(terms.indptr) > 0)
    is_norm[owners[(terms.data < 0) | ~is_square[terms.indices]]] = False
    padded = np.flatnonzero(rests > _ROUNDING * totals)
    owners = np.append(owners, padded)
    order = owners.argsort(kind="stable")
    sources = np.append(squared[terms.indices], 0 * padded)
    factors = np.append(abs(terms.data) ** 0.5, 0 * padded)
    constants = np.append(0 * terms.data, rests[padded] ** 0.5)
    rows = (each[order] for each in (owners, sources, factors, constants))
    return Kinks.of(NORM, out, *rows).having(is_norm[owners[order]])


def _orientations(graph: Graph, first: Any, second: Any, larger: Any, smaller: Any) -> Array:
    """1 where a choice is a maximum, -1 where a minimum, else 0.

    It is one of them if its branches differ by a constant times the difference that is compared.
    """
    is_end, values = graph.degrees > LINEAR, graph.values
    jumps = graph.down_to(graph.rows(first) - graph.rows(second), is_end)
    gaps = graph.down_to(graph.rows(larger) - graph.rows(smaller), is_end)
    with np.errstate(all="ignore"):
        ratios = np.nan_to_num((jumps * gaps).sum(1) / (gaps * gaps).sum(1))
        is_parallel = abs(jumps - scaled(gaps, ratios)).sum(1) <= _ROUNDING * abs(jumps).sum(1)
        miss = values[first] - values[second] - ratios * (values[larger] - values[smaller])
        sizes = abs(values[first]) + abs(values[second]) + abs(jumps) @ abs(values)
        sizes += abs(ratios) * (abs(values[larger]) + abs(values[smaller]))
        return np.asarray(np.sign(ratios) * (is_parallel & (abs(miss) <= _ROUNDING * sizes)))


class Survey:
    """What a tape holds. The kinks' elements are `conversion` times their values t.

    `larger` and `smaller` are the sides of the comparisons that are no kinks.
    """

    def __init__(self, tape: Tape, graph: Graph) -> None:
        self._graph, self._signs = graph, np.zeros(tape.size)
        self._parts: list[Kinks] = []
        self._orders: list[Sorted | Spectrum] = []
        for node in filter(is_kink, tape.nodes):
            self._add(node)
        self._add_norms(tape)
        self._add_choices(tape)
        self.is_end = self._signs != 0
        ends = np.flatnonzero(self.is_end | graph.is_variable)
        diagonal = ends, ends, self._signs[ends] + graph.is_variable[ends]
        differences = [(node.out[..., :-1], node.out[..., 1:], -1.0) for node in self._orders]
        self.conversion = assembled([diagonal, *differences], (tape.size, tape.size))

    def _add(self, node: Node) -> None:
        out, sign = node.out, -1.0 if getattr(node, "name", "") == "minimum" else 1.0
        self._signs[out] = sign
        if isinstance(node, Sorted | Spectrum):
            self._orders.append(node)
        elif isinstance(node, Maximum):
            owners = out[..., None] - node.start
            self._parts.append(Kinks.of(MAXIMUM, out, owners, node.pieces, 1.0, 0.0))
        elif isinstance(node, Elementwise):
            pieces: list[Any] = [
                (0, 0.0, sign * v) if i is None else (i, sign, 0.0) for v, i in node.operands
            ]
            if node.name == "absolute":
                pieces.append((pieces[0][0], -pieces[0][1], -pieces[0][2]))
            self._parts.append(
                _pieces(MAXIMUM if len(node.operands) > 1 else ABSOLUTE, out, *pieces)
            )

    def _add_norms(self, tape: Tape) -> None:
        traced = [n for n in tape.nodes if isinstance(n, Elementwise) and n.degree > LINEAR]
        if roots := [node for node in traced if node.name == "sqrt"]:
            squared = np.zeros(tape.size, int)
            for node in (node for node in traced if node.name == "square"):
                squared[node.out] = node.operands[0].indices
            self._parts.append(_norms(self._graph, roots, squared > 0, squared))
            self._signs[self._parts[-1].elements] = 1

    def _add_choices(self, tape: Tape) -> None:
        choices = [node for node in tape.nodes if isinstance(node, Choice)]
        out, first, second, larger, smaller = _columns(
            [
                (n.out, n.first, n.second, n.comparison.larger, n.comparison.smaller)
                for n in choices
            ],
            5,
        )
        signs = _orientations(self._graph, first, second, larger, smaller) if choices else 0.0 * out
        self._signs[out] = signs
        found = _pieces(MAXIMUM, out, (first, signs, 0.0), (second, signs, 0.0))
        self._parts.append(found.having(found.factors != 0))
        taken = {node.comparison for node in choices}
        hidden = [
            (c.larger, c.smaller) for c in tape.comparisons if c.has_escaped or c not in taken
        ]
        self.larger, self.smaller = _columns(
            [*hidden, (larger[signs == 0], smaller[signs == 0])], 2
        )

    def kinks(self, outputs: Indices, extra: Indices) -> tuple[Kinks, Any]:
        """The extra ones and those in the outputs' slopes; and a function to elements' slopes."""
        found = Kinks.joined(self._parts)
        inputs = [n.given if isinstance(n, Sorted) else n.matrix for n in self._orders]
        wanted = np.unique(np.concatenate([outputs, found.sources, *map(np.ravel, inputs)]))
        slopes = self.derivatives(wanted)
        is_used = np.zeros(self._graph.size, bool)
        is_used[slopes.indices] = is_used[extra] = True
        sums = [(n, k) for n in self._orders for k in n.out[is_used[n.out]]]
        require_room(sum(node.entries for node, _ in sums))
        found = Kinks.joined([found, *(_sum_of_largest(*each) for each in sums)])
        is_finite = self._graph.values[found.sources] * found.factors + found.constants != -np.inf
        found = found.having(is_used[found.elements][found.owners] & is_finite)
        return found, lambda elements: slopes[np.searchsorted(wanted, elements)]

    def derivatives(self, elements: Indices) -> Matrix:
        """By the variables and the kinks' values, in the columns of their elements."""
        return self._graph.down_to(self._graph.rows(elements), self.is_end) @ self.conversion


def _columns(groups: list[tuple[Any, ...]], count: int) -> list[Indices]:
    """The members of each group broadcast. Those at the same place in the groups are joined."""
    flat = [[np.ravel(each) for each in np.broadcast_arrays(*group)] for group in groups]
    return [np.concatenate([np.zeros(0, int), *(each[k] for each in flat)]) for k in range(count)]
