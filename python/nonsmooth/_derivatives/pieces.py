"""The errors and the differences of the smooth pieces of `minimax` and `least_absolute`."""

from typing import TYPE_CHECKING

import numpy as np

from .._core.checks import Array
from .._core.state import State
from . import noise, scheme
from .basis import Aim, dense, sizes_of, units_of
from .constants import FADING, LEAST_CHANGE, LINE, MISLEADING, MOST_NOISE, OFF_BY, ROUNDING
from .differences import EPS, Differences
from .model import Model
from .weak_directions import WeakDirections

if TYPE_CHECKING:
    from .._problem.combination import Combination


def _rounding(x: Array, values: Array, jacobian: Array) -> Array:
    return EPS * (scheme.terms_of(x, values, jacobian) if jacobian.size else abs(values))


class PieceModel(Model):
    """Differences are forward until noise, a weak direction or a smooth minimum needs more."""

    def __init__(self, objective: "Combination", region: Differences) -> None:
        super().__init__(region)
        self._objective = objective
        self.is_stated = self.is_central = self.has_missed = self.is_suspect = False
        self.slopes = self.steepest = np.zeros(())  # each variable's largest: lately, and ever
        self.last_forward = 0  # the call that has ended the last forward differences
        self.lowest_f, self.lowest_x = np.inf, np.zeros(0)  # of the calls that the run has not seen

    def state_noise(self, level: float) -> None:
        self.noise, self.is_stated = np.array(level), level > 0

    def _error(self, errors: Array, values: Array, n: int) -> float:
        """Of f, from those of the pieces."""
        return self._objective.error(values, errors + 0 * values, n) if errors.any() else 0.0

    def _slopes(self, jacobian: Array) -> Array:
        return np.asarray((self._objective.importance[:, None] * abs(jacobian)).max(axis=0))

    def _report(self, state: State) -> None:
        part, state["stated_noise"] = "stated_noise" if self.is_stated else "sampled_noise", 0
        state[part] = self._error(self.noise, self.values, self.x.size)

    def follow(self, state: State, x: Array, values: Array, slopes: Array, is_given: bool) -> None:
        """A given Jacobian that misses the change since the last one suggests noise."""
        if is_given and self.is_known and not self.is_stated:
            misses, bends = noise.unexplained(
                x - self.x, values - self.values, self.jacobian, slopes
            )
            least = LEAST_CHANGE * max(state["tolerance"], state["rounding"])
            miss = self._error(misses, values, x.size)
            self.has_missed = bool(least < miss < MOST_NOISE * abs(state["best_f"]))
            if self.has_missed and self.vain_samples < 2:
                self.is_suspect |= miss > self._error(bends, values, x.size)
        # The run is about to copy a given one into its state, and one copy is dear enough.
        self.jacobian = state["jacobian"] if is_given else slopes.copy()
        self.x, self.values = x.copy(), values
        if not is_given:
            self.slopes = np.maximum(self._slopes(slopes), FADING * self.slopes)
            self.steepest = np.maximum(self.slopes, self.steepest)
        self._report(state)

    def _aim(self, state: State, x: Array, values: Array, jacobian: Array) -> Aim:
        """The pieces are taken to be straight over a change of f by its unit."""
        objective, sizes, slopes = self._objective, sizes_of(state, x), self.slopes + 0 * x
        errors = np.maximum(_rounding(x, values, jacobian), self.noise)
        whole = float(state["f_scale"] or abs(objective.of(values)) or slopes @ sizes or 1)
        unit, error = objective.per_piece(whole, self._error(errors, values, 1))
        error, sizes = max(error, EPS * unit, 1e-300), units_of(sizes, self.steepest + 0 * x, unit)
        unit = max(unit, OFF_BY**2 * error)
        aim = Aim(objective.importance, errors, error, unit, unit, sizes, slopes, is_thorough=True)
        is_noisy = self._error(self.noise, values, x.size) > float(state["tol"]) * whole
        aim.is_central = self.is_central or is_noisy
        return aim

    def _sample(self, state: State, x: Array, values: Array, harmless: float) -> None:
        """Errors that make no more than `harmless` in f are no noise."""
        objective, aim = self._objective, self._aim(state, x, values, self.jacobian)
        rounding = _rounding(x, values, self.jacobian)
        of_f = self._error(rounding, values, x.size)
        self.sampled_at = of_f * self.is_known
        typical = objective.per_piece(0, max(ROUNDING * of_f, harmless))[1]
        least = np.fmax(ROUNDING / 4 * rounding, max(typical, 1e-300) / aim.weights)
        slopes = np.maximum(self._slopes(self.jacobian), self.slopes) if self.is_known else 0 * x
        move = noise.line_for(aim.sizes, slopes, max(LINE * aim.unit, 1e3 * typical))
        errors = noise.estimate(self._region, x, values, move, least)
        found, stated = (self._error(each, values, x.size) for each in (errors, self.noise))
        is_credible = found <= MOST_NOISE * max(abs(objective.of(values)), abs(state["first_f"]))
        if not self.is_stated or (is_credible and found > LEAST_CHANGE * stated):
            self.noise, self.is_stated = errors * is_credible, False

    def has_misled(self, state: State, by_differences: bool) -> bool:
        """Sample the noise anew, and tell whether it is other than the run has assumed."""
        x, values, harmless = self.x, self.values, float(state["tolerance"])
        if by_differences:  # they need far more digits than the answer does
            rounding = self._error(_rounding(x, values, self.jacobian), values, x.size)
            harmless = min(harmless, LEAST_CHANGE * rounding)
        before = max(self._error(self.noise, values, x.size), harmless)
        self._sample(state, x, values, 0 if by_differences else state["tol"] * state["f_scale"])
        self._report(state)
        after = max(self._error(self.noise, values, x.size), harmless)
        if max(before, after) <= MISLEADING * min(before, after):
            self.vain_samples += 1
            return False
        self.slopes = np.zeros(())  # the wrong steps may have spoiled them
        return True

    def _is_stale(self, x: Array, values: Array) -> bool:
        if self.is_stated or self.sampled_at < 0:
            return not self.is_stated
        now = self._error(_rounding(x, values, self.jacobian), values, x.size)
        self.sampled_at, is_noisy = self.sampled_at or now, bool(self.noise.any())
        return (is_noisy or now > self.sampled_at) and noise.is_stale(
            self.sampled_at, now, is_noisy
        )

    def plan(self, state: State, x: Array) -> tuple[Aim, list[Array]]:
        """The points that would be needed if the pieces were linear."""
        aim, asked = self._aim(state, x, self.values, self.jacobian), list[Array]()
        region = self._region.rehearsal(x, self.values, self.jacobian, asked)
        scheme.smooth(region, x, self.values, aim)
        return aim, asked[: 2 * x.size]

    def differences(
        self, state: State, x: Array, values: Array, given: Array | None, planned: Aim | None
    ) -> Array:
        """`given` are the user's relative steps."""
        if self._is_stale(x, values):
            self._sample(state, x, values, 0)
        region, objective = self._region, self._objective
        aim = self._aim(state, x, values, self.jacobian).unless_planned(planned)
        if given is not None:
            steps = aim.given_steps = given * np.where(x != 0, x, aim.sizes)
            aim.is_central |= any(abs(steps) > OFF_BY * aim.change / aim.unit * aim.sizes)
        stencil = scheme.smooth(region, x, values, aim)
        if not np.isfinite(jacobian := stencil.jacobian()).all():
            return jacobian
        aim = stencil.aim = self._aim(state, x, values, jacobian)
        # Slopes that are off by some share leave f too high by its square.
        size = min(objective.per_piece(abs(float(objective.of(values))), 0)[0], aim.unit)
        clarity = min((size / aim.error) ** 0.5 / 3, 0.1 / float(state["tol"]) ** 0.5)
        steps, weak = abs(stencil.moves[:, 0]), WeakDirections(stencil, max(clarity, LEAST_CHANGE))
        weak.refine()
        self.is_central |= weak.has_gained
        is_level = not (weak.jacobian.any() or self.steepest.any())
        state["is_uninformative"] = is_level and scheme.is_constant(region, x, values, aim.sizes)
        # The errors of linear pieces' slopes would pass for curvature, and keep the steps short.
        if self.is_known and steps.all() and any(abs(x - self.x) > OFF_BY * steps):
            changes = dense(stencil.moves) @ (weak.jacobian - self.jacobian).T * weak.weights
            if np.linalg.norm(changes, axis=1).max() <= 3:
                return self.jacobian
        return weak.jacobian
