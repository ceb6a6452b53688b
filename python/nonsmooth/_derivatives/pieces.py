"""The errors and the differences of the smooth pieces of `minimax` and `least_absolute`."""

from typing import TYPE_CHECKING

import numpy as np

from .._core.checks import Array
from .._core.state import State
from . import noise, scheme
from .basis import Aim, sizes_of, units_of
from .constants import FADING, LEAST_CHANGE, LINE, MISLEADING, MOST_NOISE, OFF_BY, ROUNDING
from .differences import EPS, Differences
from .model import Model
from .weak_directions import WeakDirections

if TYPE_CHECKING:
    from .._problem.combination import Combination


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

    def error_of_f(self, errors: Array) -> float:
        each = np.broadcast_to(errors, self.values.shape)
        return self._objective.error(self.values, each, self.x.size) if each.any() else 0.0

    def follow(
        self, state: State, x: Array, values: Array, jacobian: Array, is_given: bool
    ) -> None:
        """A given Jacobian that misses the change since the last one suggests noise."""
        if is_given and self.is_known and not self.is_stated:
            both = noise.unexplained(x - self.x, values - self.values, self.jacobian, jacobian)
            least = LEAST_CHANGE * max(state["tolerance"], state["rounding"])
            miss = self.error_of_f(both[0])
            self.has_missed = bool(least < miss < MOST_NOISE * abs(state["best_f"]))
            self.is_suspect |= (
                self.has_missed and self.vain_samples < 2 and miss > self.error_of_f(both[1])
            )
        # The run is about to copy a given one into its state, and one copy is dear enough.
        self.jacobian = state["jacobian"] if is_given else jacobian.copy()
        self.x, self.values, self.first_move = x.copy(), values, 0.0
        if not is_given:
            slopes = self._slopes(jacobian)
            self.slopes, self.steepest = (
                np.maximum(slopes, FADING * self.slopes),
                np.maximum(slopes, self.steepest),
            )
        self._report(state)

    def _slopes(self, jacobian: Array) -> Array:
        return np.asarray((self._objective.importance[:, None] * abs(jacobian)).max(axis=0))

    def _report(self, state: State) -> None:
        state["stated_noise"] = 0
        state["stated_noise" if self.is_stated else "sampled_noise"] = self.error_of_f(self.noise)

    def _rounding(self, x: Array, values: Array, jacobian: Array) -> Array:
        return EPS * (scheme.terms_of(x, values, jacobian) if jacobian.size else abs(values))

    def _aim(self, state: State, x: Array, values: Array, jacobian: Array) -> Aim:
        objective, sizes, slopes = self._objective, sizes_of(state, x), self.slopes + 0 * x
        errors = np.maximum(self._rounding(x, values, jacobian), self.noise)
        whole = (
            float(state["f_scale"])
            or abs(float(objective.of(values)))
            or float(slopes @ sizes)
            or 1.0
        )
        unit, error = objective.per_piece(whole, objective.error(values, errors, 1))
        error = max(error, EPS * unit, 1e-300)
        sizes = units_of(sizes, self.steepest + 0 * x, unit)
        unit = max(unit, OFF_BY**2 * error)
        is_noisy = objective.error(values, self.noise + 0 * values, x.size) > state["tol"] * whole
        return Aim(
            objective.importance,
            errors,
            error,
            unit,
            unit,
            sizes,
            slopes,
            is_central=self.is_central or is_noisy,
            is_thorough=True,
        )

    def _sample(self, state: State, x: Array, values: Array, harmless: float) -> None:
        """Errors that make no more than `harmless` in f are no noise."""
        objective, aim = self._objective, self._aim(state, x, values, self.jacobian)
        rounding = self._rounding(x, values, self.jacobian)
        self.sampled_at = objective.error(values, rounding, x.size) * self.is_known
        typical = objective.per_piece(
            0, max(ROUNDING * objective.error(values, rounding, x.size), harmless)
        )[1]
        least = np.where(
            aim.weights > 0, np.maximum(ROUNDING / 4 * rounding, typical / aim.weights), np.inf
        )
        slopes = self._slopes(self.jacobian) if self.is_known else 0 * x
        move = noise.line_for(
            aim.sizes, np.maximum(slopes, self.slopes), max(LINE * aim.unit, 1e3 * typical)
        )
        errors = noise.estimate(self._region, x, values, move, least)
        found, stated = (
            objective.error(values, each + 0 * values, x.size) for each in (errors, self.noise)
        )
        is_credible = found <= MOST_NOISE * max(abs(objective.of(values)), abs(state["first_f"]))
        if not self.is_stated or (is_credible and found > LEAST_CHANGE * stated):
            self.noise, self.is_stated = errors * is_credible, False

    def has_misled(self, state: State, by_differences: bool) -> bool:
        """Sample the noise anew, and tell whether it is other than the run has assumed."""
        harmless = float(state["tolerance"])
        if by_differences:  # they need far more digits than the answer does
            rounding = self.error_of_f(self._rounding(self.x, self.values, self.jacobian))
            harmless = min(harmless, LEAST_CHANGE * rounding)
        before = max(self.error_of_f(self.noise), harmless)
        self._sample(
            state, self.x, self.values, 0 if by_differences else state["tol"] * state["f_scale"]
        )
        self._report(state)
        after = max(self.error_of_f(self.noise), harmless)
        if max(before, after) <= MISLEADING * min(before, after):
            self.vain_samples += 1
            return False
        self.slopes = np.zeros(())  # the wrong steps may have spoiled them
        return True

    def _is_stale(self, x: Array, values: Array) -> bool:
        if self.is_stated or self.sampled_at < 0:
            return not self.is_stated
        now = self._objective.error(values, self._rounding(x, values, self.jacobian), x.size)
        then = self.sampled_at = self.sampled_at or now
        return noise.is_stale(then, now, bool(self.noise.any())) and (
            now > then or bool(self.noise.any())
        )

    def plan(self, state: State, x: Array) -> tuple[Aim, list[Array]]:
        """The points that would be needed if the pieces were linear."""
        aim, asked = self._aim(state, x, self.values, self.jacobian), list[Array]()
        scheme.smooth(
            self._region.rehearsal(x, self.values, self.jacobian, asked), x, self.values, aim
        )
        return aim, asked[: 2 * x.size]

    def differences(
        self,
        state: State,
        x: Array,
        values: Array,
        relative_step: Array | None,
        planned: Aim | None,
    ) -> Array:
        if self._is_stale(x, values):
            self._sample(state, x, values, 0)
        aim = self._aim(state, x, values, self.jacobian).unless_planned(planned)
        f = float(self._objective.of(values))
        if relative_step is not None:
            aim.given_steps = relative_step * np.where(x != 0, x, aim.sizes)
            aim.is_central |= bool(
                (abs(aim.given_steps) > OFF_BY * aim.change / aim.unit * aim.sizes).any()
            )
        stencil = scheme.smooth(self._region, x, values, aim)
        if not np.isfinite(jacobian := stencil.jacobian()).all():
            return jacobian
        aim = stencil.aim = self._aim(state, x, values, jacobian)
        # Slopes that are off by some share leave f too high by its square.
        size = min(self._objective.per_piece(abs(f), 0)[0], aim.unit)
        clarity = min((size / aim.error) ** 0.5 / 3, 0.1 / float(state["tol"]) ** 0.5)
        weak = WeakDirections(stencil, max(clarity, LEAST_CHANGE))
        weak.refine()
        self.is_central |= weak.has_gained
        jacobian = weak.jacobian
        is_level = not (jacobian.any() or self.steepest.any())
        state["is_uninformative"] = is_level and scheme.is_constant(
            self._region, x, values, aim.sizes
        )
        return jacobian
