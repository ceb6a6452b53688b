"""An objective's derivative by finite differences, as accurate as the run needs it just now.

With errors e in f, a step that changes f by c gives a slope that is off by the share e / c. Where
it crosses a kink, the cut is off by c. While the method expects a decrease d, both do least harm
for c near the root of e d.

Differences across a kink mix the slopes of several pieces, or see none, and a method's trial points
lie on the kinks that it knows. So they are taken around a point nearby, and the value at x shows
whether all of them lay in one piece. Where the noise leaves no room for that, central differences
average over the kink.

All that is learned is kept in the run's state, and so in a checkpoint.
"""

from dataclasses import dataclass

import numpy as np

from .._core.checks import Array
from .._core.state import State
from .differences import EPS, ROOT_EPS, Differences, irregular
from .noise import NoiseSampler
from .slopes import Slopes
from .stencil import Stencil, along_variables, choose, sizes_of

_LEAST_CHANGE = 10.0  # of f over a step, in its errors
_LEAST_ERROR = 4.0  # of a cut among kinks, in those errors times the root of n
# Times that for mere rounding: at least, and as far as it costs no digits that anyone needs.
_EXACT_MARGINS = 10.0, 250.0
_NEGLIGIBLE = 1e-10  # an error of f, over its first value or 1
_OFFSETS = 10.0, 30.0  # from x, in steps: the least that keeps clear of a kink, and the usual one
_ATTEMPTS = 3
_HARMLESS, _SUSPECT = 5e-3, 3e-2  # shares of the changes by which a check may miss


def _signs(n: int, seed: int) -> Array:
    return np.where(irregular(n, seed) < 1, -1.0, 1.0)


@dataclass
class _Aims:
    """Each is a change in f."""

    error: float  # of the values
    least: float  # the least error of a cut
    sought: float  # the decrease that the method expects
    change: float  # over a step


class ObjectiveDifferences:
    """The gradient at x, as a Jacobian of one row."""

    def __init__(self, region: Differences, state: State, x: Array, values: Array) -> None:
        self._region, self._state, self._x, self._values = region, state, x, values
        self._f = float(values[0])
        self._best = float(state["best_f"]) if state["best_source"] else self._f
        if not np.isfinite(self._best):
            self._best = self._f
        self._terms = float(state["largest_slopes"] @ abs(x))
        self._is_first = not state["largest_slopes"].any()
        self._least_error = self._trial_error = 0.0

    def jacobian(self, relative_step: Array | None) -> Array:
        if self._is_noise_stale():
            self._sample_noise()
        if relative_step is not None:
            jacobian = self._by_given_steps(relative_step)
        else:
            known = self._error(self._f)
            jacobian, miss = self._among_kinks()
            if miss > _SUSPECT and not self._state["stated_noise"]:
                self._sample_noise()
                if self._error(self._f) > 3 * known:
                    jacobian, _ = self._among_kinks()
        if self._f <= self._best:
            self._state["is_blind"] = 0
            if not jacobian.any():
                jacobian = self._from_afar()
        # Not before, so that a run whose budget ends on the way can take this point up again.
        self._state["least_error"] = self._least_error
        self._state["trial_error"] = self._trial_error
        return jacobian

    def _is_noise_stale(self) -> bool:
        state, best = self._state, abs(self._best)
        if state["stated_noise"] or not state["best_source"]:
            return not state["stated_noise"]
        factor = 1e4
        if state["sampled_noise"]:
            factor = 3 if self._predicted() < 1e3 * state["least_error"] else 100
        level = float(state["sampled_at"])
        return not level / factor <= best <= level * factor and best / 2 <= abs(self._f) <= 2 * best

    def _sample_noise(self) -> None:
        state, x, size = self._state, self._x, abs(self._f)
        expected = 0.0
        if state["sampled_noise"]:  # if it has fallen with f, a line of the old length meets kinks
            expected = self._error(size) * min(size / max(float(state["sampled_at"]), 1e-300), 1)
        change = _LEAST_CHANGE * expected / x.size**0.5 or 1e4 * EPS * size
        slopes, usual = state["largest_slopes"], ROOT_EPS * sizes_of(state, x)
        move = np.divide(change, slopes, out=usual.copy(), where=slopes > 0)
        # f may add a variable that has gone to 0 to a number of ordinary size, and lose its digits.
        shortest = 10 * EPS * np.minimum(state["reach"], 1)
        move = np.clip(move, 1e-4 * usual, 1e5 * usual) * _signs(x.size, 7) * irregular(x.size)
        sampler = NoiseSampler(self._region, x, self._values, terms=self._terms)
        found = float(sampler.estimate(move, expected, shortest)[0])
        # More is the edge of a plateau.
        is_credible = found <= max(size, abs(float(state["first_f"]))) / 10
        state["sampled_noise"], state["sampled_at"] = found * is_credible, size

    def _error(self, f: float) -> float:
        """Of values near f. Noise is taken to grow with them."""
        noise, level = float(self._state["sampled_noise"]), float(self._state["sampled_at"])
        if noise:
            noise *= max(abs(f) / max(level, noise), 1)
        noise = float(self._state["stated_noise"]) or noise
        return max(noise, EPS * (abs(f) + self._terms), 1e-300)

    def _predicted(self) -> float:
        state = self._state
        return float(state["tolerance"] * max(state["stationarity"] / state["tol"], 1))

    def _aims(self) -> _Aims:
        state, f, best = self._state, self._f, self._best
        error, least = self._error(f), self._error(min(abs(best), abs(f)))
        sought = max(abs(f), float(state["f_scale"]), f - best, error)
        first = min(abs(float(state["first_f"])), 1.0)
        free = max(float(state["tol"]) * abs(best), _NEGLIGIBLE * first)
        low, high = (EPS * (abs(best) + self._terms) * margin for margin in _EXACT_MARGINS)
        least = max(least, low, min(free, high))
        least *= _LEAST_ERROR * self._x.size**0.5
        if state["started"] or state["iterations"]:
            sought = min(max(self._predicted(), least, (f - best) / 10), sought)
        self._least_error = least
        return _Aims(error, least, sought, max(error**0.5 * sought**0.5, _LEAST_CHANGE * error))

    def _stencil(self, aims: _Aims, span: float) -> Stencil:
        if self._is_first and not self._f:
            return along_variables(ROOT_EPS * sizes_of(self._state, self._x))
        unit = max(float(self._state["f_scale"]), abs(self._best), aims.change)
        return choose(self._state, self._region, self._x, unit, aims.change, span)

    def _slopes(self, base: Array, level: Array, stencil: Stencil, aims: _Aims) -> Slopes:
        slopes = Slopes(self._region, base, level, stencil)
        if level.any():
            unseen = self._state["largest_slopes"] == 0
            slopes.shorten(stencil.rotated | unseen, aims.change)
            # A variable that has never changed f is tried harder at the start and near the end.
            if (self._is_first and base is self._x) or not slopes.changes.any():
                slopes.lengthen(np.ones(base.size, bool), aims.change, aims.error)
            elif not self._is_first and self._predicted() <= 10 * self._state["tolerance"]:
                slopes.lengthen(unseen, aims.change, aims.error)
        return slopes

    def _miss(self, base: Array, level: Array, slopes: Slopes, back: Array, error: float) -> float:
        """By what share of the changes the slopes miss one more value, beyond their errors."""
        probe = self._region.moved(base, back)
        miss = self._region.evaluate([probe])[0] - level - slopes.jacobian() @ (probe - base)
        beyond = max(abs(float(miss[0])) - (base.size + 2) * error, 0)
        return float(np.nan_to_num(beyond / max(abs(slopes.changes).sum(), error), nan=np.inf))

    def _among_kinks(self) -> tuple[Array, float]:
        """The gradient, and the share by which its check missed."""
        x, values, n, aims = self._x, self._values, self._x.size, self._aims()
        offset = min(max(aims.sought / aims.change / n**0.5 / 3, 1), _OFFSETS[1])
        stencil = self._stencil(aims, 4 * offset * n**0.5)
        allowed = max(aims.change / aims.sought, _HARMLESS)
        found: list[tuple[float, float, Array]] = []
        for attempt in range(_ATTEMPTS):
            seed = int(self._state["iterations"]) % 1000 + 17 * attempt
            away, base, level = offset * 3**attempt, x, values
            if attempt or not self._is_first:
                stencil.stretch(_signs(n, seed + 2 * n))
                factors = np.maximum(away * stencil.steepness, 1) * irregular(n, seed)
                base = self._region.moved(x, stencil.combined(factors * _signs(n, seed + n)))
                if not np.isfinite(level := self._region.evaluate([base])[0]).all():
                    base, level = x, values
            slopes = self._slopes(base, level, stencil, aims)
            shift = abs(float((values - level - slopes.jacobian() @ (x - base))[0]))
            is_clear = offset >= _OFFSETS[0]
            explained = allowed * abs(slopes.changes).sum() + (n + 2) * aims.error / 2
            if is_clear and base is not x and shift <= away * explained:
                miss = 0.0
            else:
                back = -stencil.combined(irregular(n, seed))
                miss = self._miss(base, level, slopes, back, aims.error)
            if allowed < miss < np.inf and not is_clear:
                miss = slopes.average(aims.change)
            found.append((miss, shift, slopes.jacobian()))
            if miss <= allowed:
                break
        miss, shift, jacobian = min(
            found, key=lambda each: (not np.isfinite(each[2]).all(), each[0])
        )
        uncertainty = np.fmax(n**0.5 * max(aims.change, min(miss, 1) * aims.sought), shift)
        self._trial_error = max(min(uncertainty, aims.sought / 2) - aims.least, 0)
        return jacobian, miss

    def _by_given_steps(self, relative_step: Array) -> Array:
        """Where f bends within them, the differences are central, and the cut that coarse."""
        x, aims = self._x, self._aims()
        steps = relative_step * np.where(x != 0, x, sizes_of(self._state, x))
        slopes = Slopes(self._region, x, self._values, along_variables(steps))
        back = -steps * irregular(x.size)
        if self._miss(x, self._values, slopes, back, aims.error) > _HARMLESS:
            self._least_error = max(aims.least, abs(slopes.centre()).sum() / 2)
        return slopes.jacobian()

    def _from_afar(self) -> Array:
        """All differences were 0. That is a minimum if f rises further out, and never falls."""
        x, values = self._x, self._values
        steps = 1e-6 * sizes_of(self._state, x)
        is_open, has_risen = np.ones((2, x.size), bool), False
        for _ in range(7):
            for side, direction in zip(is_open, (1, -1), strict=True):
                stencil = along_variables(direction * steps * side)
                slopes = Slopes(self._region, x, values, stencil)
                changes = slopes.changes[:, 0]
                if (changes < 0).any():
                    return np.where(changes < 0, slopes.jacobian(), 0.0)
                has_risen |= bool((changes != 0).any())
                side &= changes == 0
            steps = 100 * steps
        is_fixed = np.all(self._region.lower == self._region.upper)
        # A constant under constraints is how a feasible point is asked for.
        seeks_feasibility = self._state.sizes.rows or self._state.sizes.nonlinear
        self._state["is_blind"] = not (has_risen or is_fixed or seeks_feasibility)
        return np.zeros((values.size, x.size))
