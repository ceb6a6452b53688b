"""The Jacobian of smooth pieces by finite differences.

With errors e in pieces that bend over a change s, a step should change them by the root of e s.
Where that is not accurate enough, the differences are central, and the change is the cube root of
e s s.
"""

from collections.abc import Iterable
from math import sqrt

import numpy as np

from .._core.checks import Array
from .._core.state import State
from .differences import EPS, ROOT_EPS, Differences
from .piece_model import PieceModel
from .slopes import Slopes
from .stencil import along_variables
from .weak_directions import WeakDirections

_LEAST_CLARITY = 30.0  # the change over a step, in errors of the values
_SHORTEST, _LONGEST = 16 * EPS, 0.1  # a step, over its variable's size
_MOST_CHANGE = 3e-3  # of the unit, at which a first step aims: more may have left all slopes behind
_WEAKEST = 1e-7  # a slope, in units over sizes, that must show even through the noise
_MOST_ROUNDS = 8
_LONG_WAY, _SAME = 30.0, 3.0  # slopes are constant if so many steps change them by so many errors


class PieceDifferences:
    """At x. The model moves there, with its last Jacobian as the guide for the steps."""

    def __init__(self, model: PieceModel, state: State, x: Array, values: Array) -> None:
        self._model, self._state, self._x, self._values = model, state, x, values
        self._importance, self._sizes = model.objective.importance, model.sizes(state, x)
        self._last = (model.x, model.jacobian) if model.is_known else None
        self._f = float(model.objective.of(values))
        self._lowest, self._has_risen = (self._f, x, values), False

    def jacobian(self, relative_step: Array | None) -> Array:
        model, x, is_first = self._model, self._x, self._last is None
        slopes = self._arrive()
        unit, error = self._scales()
        is_central = model.error_of_f(model.noise) > self._state["tol"] * model.unit(self._state)
        is_central |= model.is_delicate
        change = unit * (error / unit) ** (1 / 3 if is_central else 1 / 2)
        steps = self._steps(change, unit)
        if relative_step is not None:
            given = relative_step * np.where(x != 0, x, self._sizes)
            given = np.copysign(np.maximum(abs(given), _SHORTEST * abs(x)), given)
            is_central |= bool((abs(given) > _LONG_WAY * steps).any())
            slopes = self._along_variables(given)
        else:
            slopes = slopes or self._along_variables(steps)
            slopes.shorten(is_first | (model.slopes == 0), min(change, _MOST_CHANGE * unit))
        if is_central:
            jacobian, taken = self._central(
                slopes, unit, error if relative_step is None else np.inf
            )
        else:
            jacobian, taken = self._unweighted(slopes), slopes.taken
        if np.isfinite(jacobian).all():
            jacobian = self._refined(jacobian, taken)
            self._state["is_blind"] = 0
            if taken.any() and not jacobian.any():
                jacobian = self._on_the_level(jacobian)
        if is_first:
            model.is_known = False  # its guesses are not to count as slopes
        return jacobian

    def _arrive(self) -> Slopes | None:
        """Move the model to x, and sample the noise if need be. That may leave usable slopes."""
        model, x, values = self._model, self._x, self._values
        if model.is_known:
            model.x, model.values = x.copy(), values
            if model.is_stale():
                model.sample(self._state, is_for_differences=True)
            return None
        model.follow(x, values, np.zeros((values.size, x.size)))
        if model.is_stated:
            self._outgrow_start()
        elif not model.is_sampled:
            slopes = self._along_variables(ROOT_EPS * self._sizes)
            is_faint = abs(slopes.changes).max() <= _LEAST_CLARITY * self._scales()[1]
            if is_faint and self._outgrow_start():
                slopes = self._along_variables(ROOT_EPS * self._sizes)
            model.follow(x, values, np.nan_to_num(self._unweighted(slopes), posinf=0, neginf=0))
            model.sample(self._state, is_for_differences=True)
            if not model.is_noisy:
                return slopes
            model.forget()
            model.follow(x, values, np.zeros((values.size, x.size)))
        return None

    def _outgrow_start(self) -> bool:
        has_grown = self._model.outgrow_start(self._state)
        self._sizes = self._model.sizes(self._state, self._x)
        return has_grown

    def _evaluate(self, points: Iterable[Array]) -> list[Array]:
        """It notes the lowest point, and whether f has been seen to rise."""
        points = list(points)
        answers, objective = self._model.region.evaluate(points), self._model.objective
        for point, values in zip(points, answers, strict=True):
            with np.errstate(invalid="ignore", over="ignore"):
                f = float(objective.of(values))
            self._has_risen |= self._f < f < np.inf
            if -np.inf < f < self._lowest[0]:
                self._lowest = f, point, values
        return answers

    def _on_the_level(self, jacobian: Array) -> Array:
        """All differences are 0. That is a minimum if f has risen further out, and not fallen."""
        f, point, values = self._lowest
        if f < self._f:
            move = (point - self._x) / self._sizes
            return np.outer(values - self._values, move / self._sizes / (move @ move))
        if not self._f > self._state["best_f"] or not self._state["best_source"]:
            self._state["is_blind"] = not self._has_risen
        return jacobian

    def _errors(self) -> Array:
        return np.maximum(self._model.rounding(), self._model.noise)

    def _scales(self) -> tuple[float, float]:
        """A typical piece's unit and error, times its importance."""
        model = self._model
        error = model.objective.error(self._values, self._errors(), 1)
        unit, error = model.objective.per_piece(model.unit(self._state), error)
        error = max(error, EPS * unit, 1e-300)
        return max(unit, _LEAST_CLARITY**2 * error), error

    def _steps(self, change: float, unit: float) -> Array:
        """A slope that happens to be small must not lead to a step over which the pieces bend."""
        slopes = self._model.slopes
        sizes = np.maximum(self._sizes, np.median(self._sizes) * (slopes > 0))
        longest = min(3 * change / unit, _LONGEST) * sizes
        steps = np.divide(change, slopes, out=longest / 3, where=slopes > 0)
        return np.maximum(np.minimum(steps, longest), _SHORTEST * abs(self._x))

    def _along_variables(self, steps: Array) -> Slopes:
        region, importance = self._model.region, self._importance
        weighted = Differences(
            lambda points: [importance * each for each in region.evaluate(points)],
            region.lower,
            region.upper,
        )
        return Slopes(weighted, self._x, importance * self._values, along_variables(steps))

    def _central(self, slopes: Slopes, unit: float, error: float) -> tuple[Array, Array]:
        """The Jacobian and its steps, which are shortened while the pieces bend over them."""
        jacobian, taken = np.zeros((self._values.size, self._x.size)), np.zeros(self._x.size)
        is_open = np.ones(self._x.size, bool)
        for left in reversed(range(_MOST_ROUNDS)):
            bends = abs(slopes.centre()).max(axis=1)
            jacobian[:, is_open] = self._unweighted(slopes)[:, is_open]
            taken[is_open] = slopes.taken[is_open]
            # The terms of the Taylor series are taken to fall off by a constant ratio.
            sizes = np.maximum(abs(slopes.changes).max(axis=1) / 2, np.sqrt(bends) * sqrt(unit))
            is_open = bends * (bends / np.where(bends > 0, sizes, 1)) > _LONG_WAY * error
            is_open &= abs(taken) / _LONG_WAY > _SHORTEST * abs(self._x)
            if not (left and is_open.any()):
                break
            slopes = self._along_variables(is_open * taken / _LONG_WAY)
        return jacobian, taken

    def _unweighted(self, slopes: Slopes) -> Array:
        divisors = np.where(self._importance > 0, self._importance, 1)
        return np.asarray(slopes.jacobian() / divisors[:, None])

    def _refined(self, jacobian: Array, steps: Array) -> Array:
        model, x, importance = self._model, self._x, self._importance
        model.jacobian = jacobian
        unit, error = self._scales()
        weights = importance / np.maximum(importance * self._errors(), error)
        weights /= sqrt(max(int(np.count_nonzero(importance)), 1))
        # Slopes that are off by some share leave f too high by its square.
        size = min(model.objective.per_piece(abs(self._f), 0)[0], unit)
        needed = min(sqrt(size / error) / 3, 0.1 / sqrt(self._state["tol"]))
        clarity, growth = max(needed, _LEAST_CLARITY / 3), max(sqrt(sqrt(unit / error)), _LONG_WAY)
        far, beyond = np.maximum(self._sizes, 1), max(error / unit / _WEAKEST, 1)
        region = Differences(self._evaluate, model.region.lower, model.region.upper)
        directions = WeakDirections(region, x, self._values, weights, clarity, growth, far, beyond)
        moves = directions.refine(jacobian, steps)
        model.is_delicate |= directions.has_gained
        # What the corrections leave of a slope of 0 is their rounding.
        reach = abs(moves).max(axis=0, initial=0)
        jacobian[abs(jacobian) * np.outer(weights, reach) < ROOT_EPS] = 0

        # The errors of linear pieces' slopes would pass for curvature, and keep the steps short.
        if self._last and (abs(x - self._last[0]) > _LONG_WAY * abs(steps)).any():
            changes = weights[:, None] * ((jacobian - self._last[1]) @ moves.T)
            if len(moves) == x.size and np.linalg.norm(changes, axis=0).max() <= _SAME:
                return self._last[1]
        return jacobian
