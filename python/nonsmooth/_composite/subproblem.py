"""The model as a conic QP, in units in which its slopes and its multipliers are near 1."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._core.checks import Array
from .._core.interior_point import ConicProblem, Outcome, solver_library
from . import cones
from .cones import NONNEGATIVE, SECOND_ORDER, SEMIDEFINITE, ZERO, Cones
from .curvature import missing_curvature
from .graph import Matrix, scaled, selection
from .kinks import MAXIMUM, NORM
from .model import Model, Multipliers
from .region import Region

_ACCURACY = 1e-10  # of the residuals, and of the gap for each term of f
_FINEST = 1e-13  # the least gap for each term that is asked
_ROUGH = 1e-7  # the largest residual with which multipliers prove anything
_REMOTE = 1e9  # a limit that is farther cannot bind, and would spoil the scaling
_IDLE = 1e-7  # a multiplier that counts as 0
_SHORT_ROW = 4  # entries
_ELASTIC_PRICE = 10.0  # of a violation, over the size of f's slope


@dataclass
class Step:
    """A solution. Multipliers are positive on an upper limit."""

    z: Array  # the scaled variables, and the cones' slacks and multipliers
    s: Array
    y: Array
    decrease: float  # of the model of f
    most_decrease: float  # what the multipliers allow; infinite if they prove nothing
    multipliers: Multipliers
    of_bounds: Array
    of_rows: Array
    violations: Array  # of the linearized constraints, by output


class Scale(NamedTuple):
    """What the run knows of f: how much it may yet fall, and the least fall that matters."""

    gain: float
    tolerance: float


class Subproblem:
    """Its variables z are the changes of x and t, then the cones' own, then any elastic ones.

    With `is_elastic`, the nonlinear constraints may be violated at a price.
    """

    def __init__(
        self, model: Model, x: Array, region: Region, scale: Scale, is_elastic: bool = False
    ) -> None:
        self.model, self.x, self.region, self.is_elastic = model, x, region, is_elastic
        self._epigraphs = epigraphs = cones.epigraphs(model.kinks)
        gradient, n = model.outputs[[0]].toarray()[0], model.n
        terms = max(int(np.count_nonzero(gradient[n:])), 1)
        self.f_unit = (max(float(abs(gradient[n:]) @ abs(model.t)), scale.gain) or 1.0) / terms
        self._gap = np.clip(
            0.01 * scale.tolerance / self.f_unit, _FINEST * terms, _ACCURACY * terms
        )
        units = self._units(gradient)
        self.units = np.append(units, units[n:][epigraphs.v_owners])
        self._cone_scales = 1 / units[n:][epigraphs.row_owners]
        self._pose_limits()

        width, elastic = self.units.size, self._elastic.shape[1]
        self._embed = sparse.eye_array(units.size, width + elastic, format="csr")
        of_t = epigraphs.of_t @ sparse.eye_array(model.t.size, units.size, k=n)
        of_kinks = sparse.hstack([epigraphs.of_u @ model.rows - of_t, -epigraphs.of_v])
        of_kinks = scaled(of_kinks, self._cone_scales, self.units)
        of_kinks.resize(of_kinks.shape[0], width + elastic)
        of_limits = self._limits @ self._embed
        of_limits += self._elastic @ sparse.eye_array(elastic, width + elastic, k=width)
        self.matrix = sparse.vstack([of_limits, of_kinks], "csr")
        self.linear = gradient * units / self.f_unit @ self._embed
        self._price = _ELASTIC_PRICE * (1 + abs(self.linear).sum())
        self.linear[width:] = self._price
        sizes = [self._equalities, of_limits.shape[0] - self._equalities]
        self.cones = Cones(*map(np.append, ([ZERO, NONNEGATIVE], sizes), epigraphs.cones))
        hessian = scaled(model.hessian, units / self.f_unit, units)
        self.hessian = (self._embed.T @ hessian @ self._embed).tocsr()
        self.on_x = np.arange(width + elastic) < n

    def _units(self, gradient: Array) -> Array:
        """The change of each variable that matters as much as a term of f, through all its uses."""
        model, n = self.model, self.model.n
        own = gradient**2 + self.f_unit * (abs(model.hessian.diagonal()) + model.latent_curvature())
        rows, others = model.rows.power(2).T, model.outputs[1:].power(2)

        def spread(squares: Array) -> Array:
            total = squares
            for _ in range(3):  # kinks nested deeper are left to the solver's own scaling
                total = squares + rows @ total[n:][model.kinks.owners]
            return np.asarray(total)

        squares = spread(own)
        if others.shape[0]:  # a constraint's multiplier is about f's slope over its own
            lengths = others @ np.append(
                np.ones(n), rows[:n].sum(0) @ selection(model.kinks.owners, model.t.size)
            )
            slope = squares[:n].mean() or (self.f_unit / (abs(self.x).max() or 1.0)) ** 2
            counts = np.diff(others.indptr)
            squares = spread(
                own
                + np.divide(slope * counts, lengths, out=0 * lengths, where=lengths > 0) @ others
            )
        self.slopes = np.sqrt(squares[:n])  # the size of each variable's, in all terms
        sizes = np.append(abs(self.x), model.kinks.sums(abs(model.u)))
        units = np.where(sizes > 0, sizes, 1.0)
        np.divide(self.f_unit, np.sqrt(squares), out=units, where=squares > 0)
        spans = np.sqrt(model.kinks.sums(rows.T @ units**2))  # where t is as flat as a square at 0
        units[n:] = np.where((squares[n:] > 0) | (spans == 0), units[n:], spans)
        return units

    def _pose_limits(self) -> None:
        """A row for each side of a bound, of a linear and of a nonlinear constraint."""
        model, region, width = self.model, self.region, self.model.rows.shape[1]
        rows = sparse.vstack([region.matrix @ sparse.eye_array(model.n, width), model.outputs])
        rows = scaled(rows, None, self.units)
        self._values = np.append(region.matrix @ self.x, model.values)
        lower, upper = np.append(region.lower, model.lower), np.append(region.upper, model.upper)
        sizes = abs(rows).max(1).toarray().ravel()
        is_soft = self.is_elastic & (np.arange(lower.size) >= region.lower.size)
        is_equal = (lower == upper) & ~is_soft
        with np.errstate(invalid="ignore"):
            excess = np.maximum(lower - self._values, self._values - upper)
            sizes = np.where(
                sizes > 0, sizes, np.where(np.isfinite(excess) & (excess != 0), abs(excess), 1.0)
            )
            is_near = (
                upper - self._values < _REMOTE * sizes,
                self._values - lower < _REMOTE * sizes,
            )
        sides = [np.flatnonzero(s) for s in (is_equal, *(near & ~is_equal for near in is_near))]
        self._which, self._equalities = np.concatenate(sides), sides[0].size
        signs = np.repeat([1.0, 1.0, -1.0], [side.size for side in sides])
        self._sides = np.where(signs > 0, upper[self._which], lower[self._which])
        self._factors = signs / sizes[self._which]
        self._soft = np.flatnonzero(is_soft[self._which])
        count = self._soft.size
        self._elastic = sparse.vstack(
            [-selection(self._soft, signs.size).T, -sparse.eye_array(count)], "csr"
        )
        self._limits = scaled(rows[self._which], self._factors)
        self._limits.resize(signs.size + count, width)

    @cached_property
    def missing(self) -> Matrix:
        """The curvature that makes the Hessian convex."""
        return missing_curvature(self.hessian)

    @cached_property
    def _sheared(self) -> tuple[Matrix, Matrix]:
        """A change of variables, and the matrix in those, which spares the solver long rows.

        The t of an absolute value, if it serves only f, is measured from its first piece.
        """
        matrix, model, width = self.matrix, self.model, self.linear.size
        kinks, firsts = model.kinks, model.kinks.starts[:-1]
        columns = model.n + np.arange(firsts.size)
        uses = np.bincount(matrix.indices, minlength=width) + np.diff(self.hessian.indptr)
        is_plain = (kinks.kinds <= MAXIMUM) & (np.diff(kinks.starts) == 2) & (uses[columns] == 2)
        on_x = np.diff(model.rows[:, : model.n].indptr)
        is_long = (on_x > _SHORT_ROW) & (on_x == np.diff(model.rows.indptr))
        chosen = np.flatnonzero(is_plain & (kinks.sums(is_long) == 2))
        if not chosen.size:
            return sparse.eye_array(width), matrix
        places = np.cumsum((kinks.kinds <= MAXIMUM)[kinks.owners]) - 1
        rows = self._which.size + self._soft.size + places[firsts[chosen]]
        moves = selection(columns[chosen], width).T @ scaled(matrix[rows], None, self.on_x)
        shear = (sparse.eye_array(width) + moves).tocsr()
        is_first = np.isin(np.arange(matrix.shape[0]), rows)
        own = scaled(matrix, is_first, ~self.on_x)
        return shear, scaled(matrix, ~is_first) @ shear + own

    @property
    def entries(self) -> int:
        return int(self._sheared[1].nnz)

    def posed(self, damping: float, shifted: Any = None, convexity: float = 1.0) -> ConicProblem:
        """`shifted` are other values of the rows and outputs. `convexity` 2 mirrors the Hessian."""
        u, outputs = shifted or (self.model.u, self.model.values)
        values = np.append(self._values[: self.region.lower.size], outputs)
        room = self._factors * (self._sides - values[self._which])
        heights = self._cone_scales * (
            self._epigraphs.of_t @ self.model.t - self._epigraphs.of_u @ u
        )
        self._right = np.concatenate([room, np.zeros(self._soft.size), heights])
        self.squares = (
            self.hessian + convexity * self.missing + sparse.diags_array(damping * self.on_x)
        )
        clarabel = solver_library("clarabel")
        types = {
            ZERO: clarabel.ZeroConeT,
            NONNEGATIVE: clarabel.NonnegativeConeT,
            SECOND_ORDER: clarabel.SecondOrderConeT,
            SEMIDEFINITE: clarabel.PSDTriangleConeT,
        }
        kinds, sizes = (each.tolist() for each in self.cones)
        shear, matrix = self._sheared
        return ConicProblem(
            *(sparse.triu(self.squares), self.linear @ shear, matrix, self._right),
            [types[kind](size) for kind, size in zip(kinds, sizes, strict=True) if size],
            _ACCURACY,
            tol_gap_abs=self._gap,
            tol_gap_rel=_FINEST,
            max_iter=100,
        )

    def solve(self, problem: ConicProblem, deadline: float) -> Step | Outcome:
        """The problem that was posed last. An outcome alone says why there is no step."""
        outcome, z, y, s = problem.solve(deadline)
        z = self._sheared[0] @ z
        if (
            outcome in (Outcome.INFEASIBLE, Outcome.UNBOUNDED)
            or not np.isfinite([*map(sum, (z, y))]).all()
        ):
            return outcome
        model, count, fixed = self.model, self._which.size, self.region.lower.size
        bend, elastic = z @ self.squares @ z / 2, z[self.units.size :]
        decrease = -(self.linear @ z + bend - self._price * elastic.sum())
        most = max(self._right @ y + bend, decrease + s @ y)
        is_sound = self._is_dual_feasible(z, y) and not self.is_elastic

        is_idle = (y[:count] < np.minimum(s[:count], _IDLE)) & (
            np.arange(count) >= self._equalities
        )
        forces = self.f_unit * self._factors * y[:count] * ~is_idle
        forces = np.bincount(self._which, forces, self._values.size).astype(float)
        forces[fixed] = 1
        violations = np.bincount(
            self._which[self._soft], elastic / abs(self._factors[self._soft]), forces.size
        )
        of_kinks = y[count + self._soft.size :]
        totals = (of_kinks @ self._epigraphs.of_t)[model.kinks.owners]
        weights = np.divide(
            of_kinks @ self._epigraphs.of_u, totals, out=np.nan * totals, where=totals > _IDLE
        )
        return Step(
            *(z, s, y, self.f_unit * decrease, self.f_unit * most if is_sound else np.inf),
            model.multipliers(weights, forces[fixed:]),
            *self.region.split(forces[:fixed]),
            violations[fixed:].astype(float),
        )

    def _is_dual_feasible(self, z: Array, y: Array) -> bool:
        """Then y bounds the decrease, even if the solver has given up on the last digits."""
        residual = self.squares @ z + self.linear + y @ self.matrix
        return bool(abs(residual).max() <= _ROUGH * (1 + abs(y).max(initial=0)))

    def move(self, z: Array) -> Array:
        return (z * self.on_x)[: self.model.n] * self.units[: self.model.n]

    def extended(self, step: Step, change: Array, gain: float) -> Step:
        """The step plus a change on its face, which gains that much in scaled units."""
        return replace(step, z=step.z + change, decrease=step.decrease + self.f_unit * gain)

    def pinned(self, step: Step) -> tuple[Any, Array]:
        """The variables that a bound or a kink of their own holds, and their exact values."""
        model, n, count = self.model, self.model.n, self._which.size
        is_tight = cones.face(self.cones, step.s, step.y).is_tight
        on_bound = np.flatnonzero(is_tight[:count] & (self._which < self.region.bounded.size))
        of_u = self._epigraphs.of_u
        tight = of_u[is_tight[count + self._soft.size :]].indices
        tight = np.sort(tight[model.kinks.kinds[model.kinks.owners[tight]] <= NORM])
        owners = model.kinks.owners[tight]
        is_norm = model.kinks.kinds[owners] == NORM
        pairs = np.flatnonzero((owners[1:] == owners[:-1]) & ~is_norm[1:])
        ties = selection(tight[pairs + 1], model.u.size) - selection(tight[pairs], model.u.size)
        ties = sparse.vstack([ties, selection(tight[is_norm], model.u.size)], "csr")
        slopes = ties @ model.rows
        alone = np.flatnonzero(np.diff(slopes.indptr) == 1)
        alone = alone[slopes.indices[slopes.indptr[alone]] < n]
        which, slope = slopes.indices[slopes.indptr[alone]], slopes.data[slopes.indptr[alone]]
        places = self.x[which] - (ties @ model.u)[alone] / slope
        places[abs(places) <= 8 * np.finfo(float).eps * abs(self.x[which])] = 0
        bounded = self.region.bounded[self._which[on_bound]]
        return np.append(which, bounded), np.append(places, self._sides[on_bound])

    def point(self, step: Step, allowance: float) -> Array:
        """Where the step ends, with variables set exactly while f changes within the allowance."""
        point = self.x + self.move(step.z)
        which, places = self.pinned(step)
        slopes = (abs(self.matrix).T @ abs(step.y) + abs(self.linear))[which] / self.units[which]
        effects = self.f_unit * slopes * abs(point[which] - places)
        chosen = effects.argsort()[np.sort(effects).cumsum() <= allowance]
        point[which[chosen]] = places[chosen]
        return self.region.restored(point, which[chosen], self.units[: point.size])
