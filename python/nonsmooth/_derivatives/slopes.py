"""The changes of a function over the steps of a stencil, and the Jacobian that they give."""

from collections.abc import Iterator

import numpy as np

from .._core.checks import Array
from .differences import Differences
from .stencil import Mask, Stencil

_OFF_BY = 30.0  # the factor by which a change may miss its aim
_MOST_ROUNDS = 5


class Slopes:
    """Forward differences from x. Row j of `changes` belongs to step j."""

    def __init__(self, region: Differences, x: Array, values: Array, stencil: Stencil) -> None:
        self._region, self._x, self._values, self._stencil = region, x, values, stencil
        self.changes = np.zeros((x.size, values.size))
        # The steps as the bounds and rounding have left them.
        self._taken = Stencil(np.zeros(x.size), stencil.rotated, np.zeros(stencil.axes.shape))
        self._measure(np.ones(x.size, bool))
        self._stretch(~np.isfinite(self.changes).all(axis=1), -1.0)

    def _measure(self, which: Mask) -> None:
        def ends() -> Iterator[Array]:
            for j in np.flatnonzero(which).tolist():
                end = self._stencil.end(self._region, self._x, j)
                if self._taken.record(j, self._x, end):
                    moved.append(j)
                    yield end

        moved: list[int] = []
        answers = self._region.evaluate(ends())
        if moved:
            with np.errstate(invalid="ignore"):
                self.changes[moved] = np.array(answers) - self._values

    def _stretch(self, which: Mask, factors: Array | float) -> None:
        if which.any():
            self._stencil.stretch(np.where(which, factors, 1.0))
            self._measure(which)

    @property
    def taken(self) -> Array:
        """The steps along the variables. Those of central differences count twice."""
        return self._taken.steps

    @property
    def _sizes(self) -> Array:
        return np.asarray(abs(self.changes).max(axis=1))

    def shorten(self, which: Mask, aim: float) -> None:
        """Of these steps, those that change f far more than they should."""
        for _ in range(_MOST_ROUNDS):
            which = which & (self._sizes > _OFF_BY * aim) & self._stencil.can_shrink(self._x)
            self._stretch(which, np.maximum(3 * aim / np.where(which, self._sizes, 1), 1e-6))

    def lengthen(self, which: Mask, aim: float, error: float) -> None:
        """Of these steps, those that change f far too little. A leap to another piece is undone."""
        which = which & (self._taken.reach() > 0)
        changes, taken, stencil = self.changes.copy(), self._taken.copy(), self._stencil.copy()
        is_short = is_open = which & (self._sizes <= max(aim / _OFF_BY, 2 * error))
        for _ in range(_MOST_ROUNDS):
            self._stretch(is_open, np.minimum(aim / np.maximum(self._sizes, error / _OFF_BY), 1e4))
            is_open = is_open & (self._sizes <= max(aim / _OFF_BY, 2 * error))
        in_vain = is_open | (is_short & ~(self._sizes <= 3 * _OFF_BY * aim))
        self.changes[in_vain] = changes[in_vain]
        self._taken.replace(in_vain, taken)
        self._stencil.replace(in_vain, stencil)

    def centre(self) -> Array:
        """Make the differences central where there is room. It returns the second differences."""
        stencil = self._taken.copy()
        stencil.stretch(np.full(self._x.size, -1.0))
        back = Slopes(self._region, self._x, self._values, stencil)
        opposite = self._taken.is_opposite(back._taken) & np.isfinite(back.changes).all(axis=1)
        bends = np.where(opposite[:, None], self.changes + back.changes, 0.0)
        self.changes[opposite] -= back.changes[opposite]
        self._taken.subtract(opposite, back._taken)
        return bends

    def average(self, aim: float) -> float:
        """Centre the differences over a kink. Steps that meet a far steeper piece are shortened.

        It returns the share by which the changes are uncertain if there were such, and else 0.
        """
        bends = abs(self.centre()).max(axis=1)
        is_long = (bends > _OFF_BY * aim) & self._stencil.can_shrink(self._x)
        self._stencil.stretch(np.where(is_long, 3 * aim / np.maximum(bends, aim), 1.0))
        return float(bends[is_long].sum() / aim)

    def jacobian(self) -> Array:
        taken = self._taken
        slopes = self.changes / np.where(taken.steps != 0, taken.steps, 1.0)[:, None]
        if taken.rotated.any() and np.isfinite(slopes).all():
            units = abs(taken.axes).max(axis=0)
            units[units == 0] = 1  # rounding has kept this variable from moving
            solution = np.linalg.lstsq(taken.axes / units, self.changes[taken.rotated], rcond=0)[0]
            slopes[taken.rotated] = solution / units[:, None]
        return np.asarray(slopes.T)
