"""An objective's subgradient by differences, as accurate as the run needs it just now.

The slopes must hold over the decrease that the method expects. So the steps are long at first and
shrink toward the end, and each cut carries its error. All that is learned is in the run's state.
"""

import numpy as np

from .._core.checks import Array
from .._core.state import State
from . import noise, scheme
from .basis import Aim, sizes_of, units_of
from .constants import (
    EXACT_MARGINS,
    HARMLESS,
    LEAST_CHANGE,
    LEAST_ERROR,
    MOST_NOISE,
    MOST_ROTATED,
    NEGLIGIBLE,
    OFF_BY,
    SUSPECT,
)
from .differences import EPS, ROOT_EPS, Differences


class ObjectiveDifferences:
    """The gradient at x, as a Jacobian of one row."""

    def __init__(self, region: Differences, state: State, x: Array, values: Array) -> None:
        self._region, self._state, self._x, self._values = region, state, x, values
        self._f, self._slopes = float(values[0]), state["largest_slopes"]
        has_best = state["best_source"] and np.isfinite(state["best_f"])
        self._best = float(state["best_f"]) if has_best else self._f
        self._terms, self._is_first = float(self._slopes @ abs(x)), not self._slopes.any()
        # The SQP method needs the slopes at its own points, and does not put those on kinks.
        self._at_x = self._is_first or ("uses_bundle" in state and not state["uses_bundle"])
        self._seed = int(state["iterations"]) % 1000
        self._predicted = float(state["tolerance"] * max(state["stationarity"] / state["tol"], 1))

    def plan(self) -> tuple[Aim, list[Array]]:
        """The points that would be needed if f were linear."""
        aim, asked = self._aim(), list[Array]()
        slopes = self._slopes[None] / OFF_BY if aim.gradients is None else aim.gradients[:1]
        region = self._region.rehearsal(self._x, self._values, slopes, asked)
        scheme.among_kinks(region, self._x, self._values, aim, self._seed, self._at_x)
        return aim, asked[: 2 * self._x.size + 2]

    def jacobian(self, relative_step: Array | None, planned: Aim | None) -> Array:
        region, state, x, values = self._region, self._state, self._x, self._values
        if self._is_noise_stale():
            self._sample_noise()
        aim, least, error = self._aim().unless_planned(planned), self._least_error(), 0.0
        if relative_step is not None:
            aim.given_steps = relative_step * np.where(x != 0, x, sizes_of(state, x))
            found = scheme.at_x(region, x, values, aim)
            if found.misses[0] > HARMLESS:  # then they are central, and the cut that coarse
                least = max(least, found.stencil.centre().sum() / 2)
            jacobian = found.stencil.jacobian()
        else:
            found = scheme.among_kinks(region, x, values, aim, self._seed, self._at_x)
            if found.misses[0] > SUSPECT and not state["stated_noise"]:
                self._sample_noise()
                if self._error(self._f) > 3 * aim.error:
                    aim, least = self._aim(), self._least_error()
                    found = scheme.among_kinks(region, x, values, aim, self._seed, self._at_x)
            jacobian, miss = found.jacobian, min(found.misses[0], 1)
            error = np.fmax(x.size**0.5 * max(aim.change, miss * aim.span), found.shifts[0])
            # Each step between here and the best point adds the error of its difference.
            steps = found.stencil.solve((state["best_x"] - x)[:, None], transposed=True)
            error = np.fmax(error, aim.error * np.linalg.norm(steps))
        # A constant under constraints is how a feasible point is asked for.
        is_level = self._is_first and not (
            jacobian.any() or state.sizes.rows or state.sizes.nonlinear
        )
        state["is_uninformative"] = (
            is_level and self._f == self._best and scheme.is_constant(region, x, values, aim.sizes)
        )
        # Not before, so that a run whose budget ends on the way can take this point up again.
        state["least_error"] = least
        state["trial_error"] = max(min(error, aim.span / 2) - least, 0)
        return jacobian

    def is_outside(self) -> bool:
        """f has jumped to a constant, as which a function often marks the end of its domain."""
        x, way = self._x, self._x - self._state["best_x"]
        allowed = OFF_BY * (self._slopes @ abs(way) + self._error(self._best))
        if self._is_first or self._f - self._best <= allowed or not way.any():
            return False
        return bool(self._region.evaluate([self._region.moved(x, way / 100)])[0] == self._values)

    def _is_noise_stale(self) -> bool:
        state, best = self._state, abs(self._best)
        if state["stated_noise"] or not state["best_source"]:
            return not state["stated_noise"]
        has_ended = self._predicted < 1e3 * state["least_error"]
        then, is_noisy = float(state["sampled_at"]), bool(state["sampled_noise"])
        return (
            noise.is_stale(then, best, is_noisy, has_ended) and best / 2 <= abs(self._f) <= 2 * best
        )

    def _sample_noise(self) -> None:
        state, x, size, expected = self._state, self._x, abs(self._f), 0.0
        if state["sampled_noise"]:  # if it has fallen with f, a line of the old length meets kinks
            expected = self._error(size) * min(size / max(float(state["sampled_at"]), 1e-300), 1)
        change = LEAST_CHANGE * expected / x.size**0.5 or 1e4 * EPS * (size + self._terms)
        move = noise.line_for(sizes_of(state, x), self._slopes, change)
        # f may add a variable that has gone to 0 to a number of ordinary size, and lose its digits.
        shortest = 10 * EPS * np.minimum(state["reach"], 1)
        rounding = 8 * EPS * self._terms
        found = noise.estimate(self._region, x, self._values, move, rounding, expected, shortest)[0]
        if expected / 3 < found < 3 * expected:  # a single line is rough
            found = (found + expected) / 2
        is_credible = found <= MOST_NOISE * max(size, abs(float(state["first_f"])))
        state["sampled_noise"], state["sampled_at"] = found * is_credible, size

    def _error(self, f: float) -> float:
        """Of values near f. Noise is taken to grow with them."""
        level, then = float(self._state["sampled_noise"]), float(self._state["sampled_at"])
        if level:
            level *= max(abs(f) / max(then, level), 1)
        return max(
            float(self._state["stated_noise"]) or level, EPS * (abs(f) + self._terms), 1e-300
        )

    def _least_error(self) -> float:
        """Of a cut."""
        state, best = self._state, abs(self._best)
        free = max(float(state["tol"]) * best, NEGLIGIBLE * min(abs(float(state["first_f"])), 1.0))
        low, high = (EPS * (best + self._terms) * margin for margin in EXACT_MARGINS)
        least = max(self._error(min(best, abs(self._f))), low, min(free, high))
        return float(LEAST_ERROR * self._x.size**0.5 * least)

    def _aim(self) -> Aim:
        state, x, f, best = self._state, self._x, self._f, self._best
        error, unit = self._error(f), max(float(state["f_scale"]), abs(best))
        span = max(abs(f), float(state["f_scale"]), f - best, error)
        if state["started"] or state["iterations"]:
            span = min(max(self._predicted, self._least_error(), (f - best) / 10), span)
        aim = Aim(
            np.ones(1), np.array([error]), error, span, unit, sizes_of(state, x), self._slopes
        )
        aim.unit = max(unit, aim.change)
        if self._is_first and not f:
            aim.unit = aim.change / ROOT_EPS
        aim.sizes = units_of(aim.sizes, self._slopes, aim.unit)
        aim.is_thorough = self._is_first or self._predicted <= 10 * state["tolerance"]
        if 1 < x.size <= min(MOST_ROTATED, (count := int(state["cut_count"])) - 2):
            recent = np.argsort(-state["cut_sources"][:count], kind="stable")[: 2 * x.size + 4]
            gradients = state["cut_subgradients"][recent]
            # Cuts that miss the best point by more than the span tell less about its surroundings.
            ways = state["best_x"] - state["cut_points"][recent]
            misses = abs(state["cut_values"][recent] + (gradients * ways).sum(axis=1) - best)
            nearness = np.sqrt(np.minimum(span / np.maximum(misses, 1e-300), 1))
            aim.gradients = gradients * (nearness / np.linalg.norm(nearness))[:, None]
        return aim
