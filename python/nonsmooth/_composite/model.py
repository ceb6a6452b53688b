"""The local model of traced functions: the convex kinks are kept, and all else is expanded.

Derivatives are first taken by x and the values t of all kinks. A kink is kept if a larger t can do
no good, to f or to a constraint, so that t may stand above it. Any other is replaced by its active
piece. The model's variables are the changes of x and of the kept t.
"""

from collections.abc import Callable
from functools import cached_property
from itertools import count
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._core.checks import Array
from .._tracing.function import Trace
from .._tracing.nodes import Opaque
from .._tracing.tape import LINEAR, QUADRATIC, Indices
from .graph import (
    CannotHold,
    Graph,
    Mask,
    Matrix,
    assembled,
    gram,
    row_numbers,
    scaled,
    selection,
    substituted,
)
from .kinks import (
    ABSOLUTE,
    EIGENVALUES,
    LARGEST,
    MAXIMUM,
    NORM,
    SINGULAR_VALUES,
    Kinks,
    Survey,
    is_kink,
)

_ROUNDING = 1e-13
_TIE = 1e-7  # two pieces meet at x if they do within this share of its units
_ROUNDS_BY_LEVEL = 8  # of replacing kinks from the top; then all that offend go at once


OpaqueHessian = Callable[[int, Opaque, Array], Array]  # by its number, node and weights


class Multipliers(NamedTuple):
    """The weights θ of all kinks' rows, and the outputs' multipliers, of which f's is 1."""

    kinks: Kinks
    weights: Array
    outputs: Array


class Model:
    """The first output is f, and the others are constraints within `lower` and `upper`."""

    def __init__(self, trace: Trace, lower: Array, upper: Array, extra: Any = ()) -> None:
        """`extra` are the elements of kinks that act only through the Hessian."""
        self.trace, self.n, self.values = trace, trace.tape.n, trace.values
        self._graph = Graph(trace.tape, is_kink)
        self._survey = Survey(trace.tape, self._graph)
        self.all, slopes_of = self._survey.kinks(trace.elements, np.array(extra, int))
        kinks = self.all
        self._is_extra = np.isin(kinks.elements, extra)
        self.neglected = np.zeros(0, int)  # such kinks that `add_curvature` has missed
        self._columns = np.append(trace.tape.variables, kinks.elements)
        self._outputs = slopes_of(trace.elements)[:, self._columns]
        self._rows = scaled(slopes_of(kinks.sources)[:, self._columns], kinks.factors)
        self._u = self.arguments(trace)
        if not all(np.isfinite(a).all() for a in (self._outputs.data, self._rows.data, self._u)):
            raise CannotHold("a derivative is not finite")
        self._pieces = kinks.active_pieces(self._u)
        self._t = kinks.sums(self._pieces * self._u)

        self.lower, self.upper = np.append(-np.inf, lower), np.append(np.inf, upper)
        self.is_kept = self._convex_kinks()
        self.has_row = self.is_kept[kinks.owners]
        self._kept_columns = np.flatnonzero(np.append(np.ones(self.n, bool), self.is_kept))
        self.kinks: Kinks = kinks.having(self.has_row)
        self.u, self.t = self._u[self.has_row], self._t[self.is_kept]
        self.outputs = self._reduced(self._outputs)
        self.rows = self._reduced(self._rows[self.has_row])
        self.hessian: Matrix = None

    def arguments(self, trace: Trace) -> Array:
        """The rows of all kinks, on this tape or one like it."""
        return trace.tape.values[self.all.sources] * self.all.factors + self.all.constants

    def _through(self, weights: Array) -> Matrix:
        """Each kink's slopes, where its rows have these weights."""
        kinks, size = self.all, self._columns.size
        return scaled(selection(self.n + kinks.owners, size), weights).T.tocsr() @ self._rows

    def _without(self, rows: Matrix, is_kept: Mask, weights: Array) -> Matrix:
        is_end = np.append(np.ones(self.n, bool), is_kept)
        return rows if is_kept.all() else substituted(rows, self._through(weights), is_end)

    def _reduced(self, rows: Matrix) -> Matrix:
        """By the model's variables."""
        return self._without(rows, self.is_kept, self._pieces)[:, self._kept_columns]

    def _convex_kinks(self) -> Mask:
        kinks, n = self.all, self.n
        is_kept = ~kinks.is_linear & ~self._is_extra
        has_floor = kinks.sums((np.diff(self._rows.indptr) == 0) & (self._u >= 0)) > 0
        is_size = np.isin(kinks.kinds, (ABSOLUTE, NORM, SINGULAR_VALUES))
        is_size = np.append(np.zeros(n, bool), is_size | (has_floor & (kinks.kinds == MAXIMUM)))
        t = np.append(np.zeros(n), self._t)
        for level in range(kinks.elements.size + 1):
            outputs, rows = (
                self._without(m, is_kept, self._pieces) for m in (self._outputs, self._rows)
            )
            # A row that is a sum of sizes cannot fall below its constant.
            is_idle = _definite(outputs, self.values - self.lower, t, is_size, 1)
            is_definite = _definite(rows, self._u, t, is_size, 1)
            is_definite |= _definite(rows, self._u, t, is_size, -1)
            is_open = is_kept[kinks.owners] & ~(
                is_definite & np.isin(kinks.kinds, (ABSOLUTE, NORM))[kinks.owners]
            )
            may_rise = np.isin(kinks.kinds, (MAXIMUM, LARGEST))[kinks.owners]
            minds_less = np.isfinite(self.lower) & ~is_idle
            minds_more = np.isfinite(self.upper) | (np.arange(self.values.size) == 0)

            at, on = row_numbers(outputs), row_numbers(rows)
            is_wrong = np.zeros(t.size, bool)
            is_wrong[
                outputs.indices[np.where(outputs.data > 0, minds_less[at], minds_more[at])]
            ] = 1
            is_wrong[rows.indices[is_open[on] & ~(may_rise[on] & (rows.data > 0))]] = 1
            is_wrong[:n] = False
            if not is_wrong.any():
                break
            if level < _ROUNDS_BY_LEVEL:  # one beneath a kink that goes may then be right
                is_wrong[rows.indices[is_wrong[n + kinks.owners[on]]]] = False
            is_kept &= ~is_wrong[n:]
        self.lower = np.where(is_idle & ~minds_less, -np.inf, self.lower)
        if (~is_kept & ~kinks.is_linear & (kinks.kinds >= EIGENVALUES)).any():
            raise CannotHold("f is not convex in its eigenvalues or singular values")
        return is_kept

    def _weights(self, multipliers: Multipliers | None) -> tuple[Array, Array]:
        """Of the rows and of the outputs. Any weights of a kink give a valid cut of it."""
        if multipliers is None:
            return self._pieces, np.eye(1, self.values.size)[0]
        own, other, weights = self.all, multipliers.kinks, self._pieces.copy()
        _, here, there = np.intersect1d(own.elements, other.elements, return_indices=True)
        shapes = [np.stack([k.kinds, k.ranks, np.diff(k.starts)]) for k in (own, other)]
        is_same = (shapes[0][:, here] == shapes[1][:, there]).all(0) & self.is_kept[here]
        here, there = here[is_same], there[is_same]
        shifts = np.zeros(own.elements.size, int)
        shifts[here] = other.starts[there] - own.starts[here]
        rows = np.flatnonzero(np.isin(own.owners, here))
        weights[rows] = multipliers.weights[rows + shifts[own.owners[rows]]]
        return weights, multipliers.outputs

    def multipliers(self, weights: Array, outputs: Array) -> Multipliers:
        """From the weights of the kept kinks' rows, which are NaN where they are not known."""
        every = self._pieces.copy()
        every[self.has_row] = np.where(np.isnan(weights), every[self.has_row], weights)
        return Multipliers(self.all, every, outputs)

    def _adjoint(self, weights: Array, outputs: Array) -> Array:
        """The Lagrangian's derivatives by x and by all kinks."""
        back, change = self._through(weights).T, outputs @ self._outputs
        total = change.copy()
        while change[self.n :].any():
            change = back @ change
            total += change
        return np.asarray(total)

    def cuts(self, multipliers: Multipliers, outputs: Indices) -> tuple[Array, Array]:
        """ε-subgradients of these outputs at x, and each one's ε."""
        weights, kinks = self._weights(multipliers)[0], self.all
        gaps = self._t - kinks.sums(weights * self._u)
        steps = sparse.hstack([self._through(weights), np.append(np.zeros(self.n), gaps)[:, None]])
        size = self._columns.size + 1
        steps, rows = steps.tocsr(), self._outputs[outputs]
        steps.resize(size, size)
        rows.resize(outputs.size, size)
        found = substituted(rows, steps, (np.arange(size) < self.n) | (np.arange(size) == size - 1))
        return found[:, : self.n].toarray(), found[:, [-1]].toarray()[:, 0]

    def _second_order(
        self, weights: Array, outputs: Array, of_opaque: OpaqueHessian | None = None
    ) -> tuple[Indices, Matrix, Matrix]:
        """The elements in which the Lagrangian is curved, their slopes J, and W of J'(W + W')J."""
        kinks, tape = self.all, self.trace.tape
        forces = self._adjoint(weights, outputs)[self.n + kinks.owners] * weights * kinks.factors
        places = np.append(self.trace.elements, kinks.sources)
        seed = np.bincount(places, np.append(outputs, forces), tape.size).astype(float)
        adjoint, parts, opaque = tape.adjoint(seed, self._survey.is_end), [], count()
        with np.errstate(all="ignore"):
            for node in tape.nodes:
                own = adjoint[node.start : node.stop].reshape(node.shape)
                if isinstance(node, Opaque) and of_opaque is not None:
                    hessian = of_opaque(next(opaque), node, own)
                    parts.append((node.given[:, None], node.given, hessian / 2))
                elif node.degree > LINEAR and own.any():
                    parts += node.curvature(own)
            second = assembled(parts, (tape.size, tape.size))
        second.data[~np.isfinite(second.data)] = 0  # at a cusp the damping must do
        second.eliminate_zeros()
        curved = np.union1d(row_numbers(second), second.indices)
        slopes = self._survey.derivatives(curved)
        if of_opaque is not None:
            self.neglected = np.setdiff1d(slopes.indices, self._columns)
        return curved, self._reduced(slopes[:, self._columns]), second[curved][:, curved]

    def latent_curvature(self) -> Array | float:
        """The size of each variable's, in all pieces of the maxima, be they active or not."""
        is_choice = np.isin(self.all.kinds, (MAXIMUM, LARGEST))[self.all.owners] & self.has_row
        if not (is_choice.any() and self.is_curved_inside):
            return 0.0
        weights = np.where(is_choice, 1.0, self._pieces)
        _, slopes, second = self._second_order(weights, np.eye(1, self.values.size)[0])
        return np.asarray(2 * abs((slopes * (second @ slopes)).sum(0)))

    def add_curvature(self, multipliers: Multipliers | None, of_opaque: OpaqueHessian) -> None:
        """The Lagrangian's Hessian."""
        (weights, outputs), kinks = self._weights(multipliers), self.all
        self.adjoint = self._adjoint(weights, outputs)[self.n :]
        self._curved, slopes, second = self._second_order(weights, outputs, of_opaque)
        half = gram(slopes, second @ slopes)

        is_round = (kinks.kinds == NORM) & ~self.is_kept & (self._t > 0) & (self.adjoint != 0)
        if is_round.any():  # a norm's Hessian is (I - θθ')/t
            bends = np.divide(self.adjoint, 2 * self._t, out=0 * self._t, where=is_round)
            own = selection(self.n + np.flatnonzero(is_round), self._columns.size)
            slopes = self._reduced(sparse.vstack([self._rows[is_round[kinks.owners]], own], "csr"))
            bends = np.append(bends[kinks.owners][is_round[kinks.owners]], -bends[is_round])
            half += gram(slopes, scaled(slopes, bends))
        self.hessian = (half + half.T).tocsr()
        if not np.isfinite(self.hessian.data).all():
            raise CannotHold("a derivative is not finite")

    def _degree(self, elements: Indices) -> int:
        """The highest among the first nodes beneath them that are neither linear nor kinks."""
        graph, is_kink = self._graph, self._survey.is_end
        mixed = assembled([(0, elements, np.log(2.0 + np.arange(elements.size)))], (1, graph.size))
        reached = graph.down_to(mixed, is_kink | (graph.degrees > LINEAR)).indices
        return int(graph.degrees[reached[~is_kink[reached]]].max(initial=LINEAR))

    @cached_property
    def is_curved_inside(self) -> bool:
        """Beneath a kink or in a constraint."""
        has_norms = (~self.is_kept & (self.all.kinds == NORM)).any()
        return (
            has_norms or self._degree(np.append(self.trace.elements[1:], self.all.sources)) > LINEAR
        )

    @property
    def is_exact(self) -> bool:
        """All is affine beneath the kinks and in the constraints, and at most quadratic in f."""
        if self.hides_pieces or self.is_curved_inside:
            return False
        return (
            self._degree(self.trace.elements[:1]) <= QUADRATIC
            and self._degree(self._curved) == LINEAR
        )

    @property
    def hides_pieces(self) -> bool:
        return bool(self._survey.larger.size or (~self.is_kept & ~self.all.is_linear).any())

    def meets_hidden_piece(self, units: Array, least_slope: float) -> bool:
        """Whether x lies on a kink that was replaced, or where a comparison changes its outcome."""
        if not self.hides_pieces:
            return False
        kinks, starts, u, survey = self.all, self.all.starts, self._u, self._survey
        is_piece, lowest = self._pieces == 1, starts[:-1].copy()
        falling = np.flatnonzero(is_piece)[np.argsort(-u[is_piece])]
        lowest[kinks.owners[falling]] = falling  # the row that another would have to pass
        is_norm = (kinks.kinds == NORM)[kinks.owners]
        is_rival = (kinks.kinds <= LARGEST)[kinks.owners] & (is_norm | ~is_piece)
        rows = np.flatnonzero(is_rival & ~self.has_row)
        steps = selection(rows, u.size) - selection(
            lowest[kinks.owners[rows]], u.size, ~is_norm[rows]
        )
        gaps = np.where(is_norm[rows], self._t[kinks.owners[rows]], steps @ u)
        sizes = abs(self._reduced(steps @ self._rows)) @ units
        matters = abs(self.adjoint[kinks.owners[rows]]) * sizes > least_slope
        matters |= self._is_extra[kinks.owners[rows]] & (sizes > 0)
        if (matters & (abs(gaps) <= _TIE * sizes)).any():
            return True
        sides = survey.derivatives(survey.larger) - survey.derivatives(survey.smaller)
        sizes = abs(self._reduced(sides[:, self._columns])) @ units
        gaps = self._graph.values[survey.larger] - self._graph.values[survey.smaller]
        return bool(((sizes > 0) & (abs(gaps) <= _TIE * sizes)).any())

    def shifted(self, trial: Trace, move: Array) -> tuple[Array, Array] | None:
        """The kept rows and the outputs, plus what the model misses of them at a trial point."""
        if (trial.tape.size, len(trial.tape.nodes)) != (
            self._graph.size,
            len(self.trace.tape.nodes),
        ):
            return None
        u = self.arguments(trial)[self.has_row]
        if not (np.isfinite(u).all() and np.isfinite(trial.values).all()):
            return None
        change = np.append(move, self.kinks.sums(self.kinks.active_pieces(u) * u) - self.t)
        return u - self.rows @ change, trial.values - self.outputs @ change

    def described(self) -> str:
        parts = self.all.described()
        if self._survey.larger.size:
            parts.append(
                f"{self._survey.larger.size:,} branch{'es' * (self._survey.larger.size > 1)}"
            )
        return ", ".join(parts) or "no kinks"


def _definite(rows: Matrix, values: Array, t: Array, is_size: Mask, sign: int) -> Mask:
    """Which rows, times the sign, are a constant of at least 0 plus positive multiples of sizes."""
    terms = rows @ t
    is_definite = sign * (values - terms) >= -_ROUNDING * abs(terms)
    is_definite[row_numbers(rows)[~is_size[rows.indices] | (sign * rows.data < 0)]] = False
    return np.asarray(is_definite & (np.diff(rows.indptr) > 0))
