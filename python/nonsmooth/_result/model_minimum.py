"""The least value of a cutting-plane model in a box: a linear program, and what its duals prove."""

from collections.abc import Iterator
from contextlib import suppress
from importlib.util import find_spec

import numpy as np

from .. import _driver
from .._core.checks import Array
from .._problem.domain import Limits
from .cuts import FEASIBILITY, Cuts

_EPS = float(np.finfo(float).eps)
_CANCELLED = 128 * _EPS  # a sum of slopes within this share of their sizes is 0, up to rounding
_EXACT = 1e-12  # share of the model's value, to which its minimum is sought
_MOST_IDLE_STEPS = 4
_MOST_STEPS = 16  # each may be ten times as long as the last
MOST_DENSE_ORDER = 1200  # of the active-set method's factor; beyond it HiGHS is faster
_QP_FAILED = 3  # as in fortran/subproblem/range_space/types.f90


class Model:
    """The sum over the owners of their highest cuts. Every owner must have a cut."""

    def __init__(self, cuts: Cuts, box: Limits) -> None:
        self.cuts, self._box = cuts, box
        self._count, self._rows = int(cuts.groups[-1]) + 1, cuts.slopes.row_of_each()
        self._sizes = cuts.slopes._replace(entries=abs(cuts.slopes.entries))
        self._is_level = cuts.owners != FEASIBILITY

    def levels(self, heights: Array) -> Array:
        """Each owner's, and last the 0 of the feasibility cuts."""
        levels = np.full(self._count + 1, -np.inf)
        np.maximum.at(levels, self.cuts.owners, heights)
        levels[-1] = 0
        return levels

    def _combined(self, weights: Array, entries: Array) -> Array:
        columns, n = self.cuts.slopes.columns, self.cuts.x.size
        return np.bincount(columns, weights[self._rows] * entries, n).astype(np.float64)

    def proved_by(self, weights: Array, point: Array) -> float:
        """Any weights prove a bound, however they were found. `point` is where they were."""
        cuts, (lower, upper) = self.cuts, self._box
        weights = np.where(weights > 0, weights, 0.0)
        totals = np.bincount(cuts.owners + 1, weights, self._count + 1)
        if not (totals[1:] > 0).all():
            return -np.inf
        weights /= np.where(self._is_level, totals[cuts.owners + 1], 1)
        slope = self._combined(weights, cuts.slopes.entries)
        sizes = self._combined(weights, self._sizes.entries)
        reach = abs(cuts.x) + abs(point - cuts.x)
        room = np.where(slope > 0, cuts.x - lower, upper - cuts.x)
        room = np.where(abs(slope) <= _CANCELLED * sizes, np.minimum(room, reach), room)
        rounding = 8 * _EPS * (weights @ abs(cuts.heights) + sizes @ reach + abs(slope) @ abs(room))
        bound = float(weights @ cuts.heights - abs(slope) @ room - rounding)
        return -np.inf if np.isnan(bound) else bound

    def _refined(self, weights: Array, point: Array) -> Array:
        """The nearest weights whose slopes cancel in the variables that are off their bounds."""
        cuts, (lower, upper) = self.cuts, self._box
        is_used = weights > 0
        is_used &= ~self._is_level | (np.bincount(cuts.owners + 1, is_used)[cuts.owners + 1] > 1)
        sizes = self._combined(weights, self._sizes.entries)
        margin = _CANCELLED * (abs(point) + abs(cuts.x))
        is_free = (point > lower + margin) & (point < upper - margin) & (sizes > 0)
        owners, slopes = cuts.owners[is_used], cuts.slopes.only(is_used)
        if not 0 < owners.size * cuts.x.size <= 4 * MOST_DENSE_ORDER**2:
            return weights
        dense = np.zeros((cuts.x.size, owners.size))
        dense[slopes.columns, slopes.row_of_each()] = slopes.entries
        sums = np.unique(owners[owners != FEASIBILITY])[:, None] == owners
        system = np.vstack([dense[is_free] / sizes[is_free, None], sums]) * weights[is_used]
        miss = self._combined(weights, cuts.slopes.entries)[is_free] / sizes[is_free]
        refined = weights.copy()
        with suppress(np.linalg.LinAlgError):
            refined[is_used] *= (
                1 - np.linalg.lstsq(system, np.r_[miss, np.zeros(len(sums))], None)[0]
            )
        return refined

    def bound(self, wanted: float = -np.inf) -> tuple[float, Array]:
        """The best bound, and the lowest point found. It gives up if `wanted` is out of reach."""
        cuts = self.cuts
        is_large = cuts.x.size > MOST_DENSE_ORDER and self._order() > MOST_DENSE_ORDER
        if is_large and find_spec("scipy"):
            solutions = self._by_highs()
        else:
            solutions = self._by_proximal_steps()
        with np.errstate(all="ignore"):
            best, point = self.proved_by(cuts.weights, cuts.x), cuts.x
            last, idle = self.levels(cuts.heights).sum(), 0
            for weights, point in solutions:
                levels = self.levels(cuts.heights_at(point))
                if (value := levels.sum()) < wanted:
                    break
                best, enough = max(best, self.proved_by(weights, point)), _EXACT * abs(levels).sum()
                idle, last = 0 if last - value > enough else idle + 1, value
                if value - best > enough and (idle or is_large):
                    best = max(best, self.proved_by(self._refined(weights, point), point))
                if value - best <= enough or idle == _MOST_IDLE_STEPS:
                    break
        return best, point

    def _order(self) -> int:
        """The most cuts and bounds that can be active beyond one cut for each owner."""
        bounded = np.count_nonzero(np.isfinite(self._box).any(0))
        return self.cuts.owners.size - self._count + int(bounded)

    def _units(self) -> tuple[float, Array]:
        """Of f and of the variables: a step of one unit changes the model by about one."""
        cuts = self.cuts
        errors = self.levels(cuts.heights)[cuts.owners] - cuts.heights
        weights = np.where(self._is_level, cuts.weights + 1e-3 * (errors <= np.median(errors)), 0)
        sizes = self._combined(weights, self._sizes.entries)
        sizes = np.where(sizes > 0, sizes, sizes.max() or 1.0)
        unit = 1e-3 * float(max(abs(self.levels(cuts.heights)).sum(), sizes @ abs(cuts.x))) or 1.0
        return unit, unit / sizes

    def _by_proximal_steps(self) -> Iterator[tuple[Array, Array]]:
        """On a polyhedral function they end at a minimum, with the LP's duals as weights."""
        cuts, (lower, upper) = self.cuts, self._box
        starts, columns, entries = cuts.slopes
        if not entries.size:
            columns, entries = np.zeros(1, int), np.zeros(1)  # f2py takes no empty array
        rows = starts.astype(np.intc), (columns + 1).astype(np.intc), entries
        owners, weights = (cuts.owners + 1).astype(np.intc), np.zeros(cuts.owners.size)
        (unit, units), point, multipliers = self._units(), cuts.x, np.zeros(cuts.x.size)
        for count in range(_MOST_STEPS):
            heights = cuts.heights_at(point)
            errors = self.levels(heights)[cuts.owners] - heights
            diagonal = 10.0**count * units**2 / unit
            step, status = _driver.proximal_step(
                self._count,
                *rows,
                owners,
                errors,
                diagonal,
                point,
                lower,
                upper,
                weights,
                multipliers,
            )
            if status == _QP_FAILED:
                return
            point = np.clip(point + step, lower, upper)
            yield weights, point

    def _by_highs(self) -> Iterator[tuple[Array, Array]]:
        from scipy import optimize, sparse

        cuts, count, (unit, units) = self.cuts, self._count, self._units()
        starts, columns, entries = cuts.slopes
        slopes = sparse.csr_array(
            (entries * units[columns] / unit, columns, starts), (cuts.owners.size, cuts.x.size)
        )
        owners = sparse.eye(count + 1, count, format="csr")[cuts.owners]
        box = np.transpose([(side - cuts.x) / units for side in self._box])
        found = optimize.linprog(
            np.repeat([0.0, 1.0], [cuts.x.size, count]),
            sparse.hstack([slopes, -owners]),
            (self.levels(cuts.heights)[cuts.owners] - cuts.heights) / unit,
            bounds=np.vstack([box, np.tile([-np.inf, np.inf], (count, 1))]),
        )
        if found.success:
            yield -found.ineqlin.marginals, cuts.x + units * found.x[: cuts.x.size]
