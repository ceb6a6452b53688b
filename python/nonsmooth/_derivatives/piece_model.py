"""What is known of smooth pieces: their last linearization, and their errors."""

import numpy as np

from .._core.checks import Array
from .._core.state import State
from .._problem.combination import Combination
from .differences import EPS, Differences, irregular
from .piece_noise import sample_errors
from .stencil import sizes_of

_LINE = 3e-6  # the share of f by which a sample of the noise moves from point to point
_LEAST_LINE = 1e4  # the same, in rounding errors
_HARMLESS = 8.0, 30.0  # errors, over a piece's own rounding and a typical one's, that are no noise
_MOST_NOISE = 0.1  # of f, now or at the start: more is a jump
_UNDERSTATED = 10.0  # so many times the noise that the user has stated overrules it
_STALE = 30.0  # the factor by which the pieces' terms may change before the noise is sampled again
_FAINT = 1e-3  # the share of its size by which a variable that matters changes the pieces
_FADING = 0.1  # of a variable's largest slope, from one Jacobian to the next


class PieceModel:
    """While `is_known`, it has `x`, the `values` and the `jacobian` there."""

    x: Array
    values: Array
    jacobian: Array
    slopes: Array  # each variable's largest, lately, times the piece's importance

    def __init__(self, objective: Combination, region: Differences) -> None:
        self.objective, self.region = objective, region
        self.is_known = self.is_stated = False
        # Along some direction, the bend over a forward difference could pass for a slope.
        self.is_delicate = False
        self.noise: Array | float = 0.0  # each piece's error, where it is more than rounding
        self.least_sizes: Array | float = (
            0.0  # of the variables, if those of the start mean nothing
        )
        self._steepest: Array | float = 0.0  # the largest that `slopes` have been
        self._sampled_rounding: float | None = None

    def state_noise(self, noise: float) -> None:
        self.noise, self.is_stated = noise, noise > 0

    @property
    def is_noisy(self) -> bool:
        return bool(np.any(self.noise))

    @property
    def is_sampled(self) -> bool:
        return self.is_stated or self._sampled_rounding is not None

    def follow(self, x: Array, values: Array, jacobian: Array) -> None:
        slopes = (self.objective.importance[:, None] * abs(jacobian)).max(axis=0)
        self.slopes = np.maximum(slopes, _FADING * self.slopes) if self.is_known else slopes
        self._steepest = np.maximum(self._steepest, slopes)
        self.x, self.values, self.jacobian, self.is_known = x.copy(), values, jacobian, True

    def forget(self, with_noise: bool = False) -> None:
        """The slopes, which the wrong steps may have spoiled."""
        self.is_known = False
        if with_noise:
            self._sampled_rounding = None
        elif self._sampled_rounding is not None:
            self._sampled_rounding = 0.0  # the next Jacobian tells

    def sizes(self, state: State, x: Array) -> Array:
        return np.maximum(sizes_of(state, x), self.least_sizes)

    def outgrow_start(self, state: State) -> bool:
        """A start like 1e-12 may only mean "not 0". Give it the size at which it matters."""
        sizes = self.sizes(state, self.x)
        return bool(sizes.max() < 1) and self._outgrow(state, _FAINT * sizes, _FAINT, _FAINT)

    def outgrow_idle(self, state: State) -> bool:
        """A variable that has never had an effect may need far longer steps to show one."""
        sizes = self.sizes(state, self.x)
        is_idle = self._steepest * sizes < _FAINT**2 * self._unit_of_a_piece(state)
        return self._outgrow(state, is_idle * sizes, 1, np.maximum(sizes, 1) / EPS)

    def _unit_of_a_piece(self, state: State) -> float:
        return self.objective.per_piece(self.unit(state), 0)[0]

    def _outgrow(self, state: State, move: Array, share: float, longest: Array | float) -> bool:
        """Lengthen a move by this share of the sizes until it shows. True if they have grown."""
        x, last, importance = self.x, self.x, self.objective.importance
        aim, first = share * self._unit_of_a_piece(state), move
        while not np.array_equal(point := self.region.moved(x, move * irregular(x.size)), last):
            with np.errstate(invalid="ignore", over="ignore"):
                changes = importance * (self.region.evaluate([point])[0] - self.values)
            if not (change := abs(changes[importance > 0]).max()) <= _FAINT * aim:
                # Far more than that is the edge of a plateau.
                if has_grown := move is not first and change < aim / _FAINT:
                    self.least_sizes = np.maximum(self.least_sizes, move / share)
                return bool(has_grown)
            last, move = point, np.minimum(np.maximum(move / _FAINT, EPS * longest), longest)
            move *= first > 0
        return False

    def rounding(self) -> Array:
        return np.asarray(EPS * (abs(self.values) + abs(self.jacobian) @ abs(self.x)))

    def error_of_f(self, errors: Array | float) -> float:
        each = np.broadcast_to(errors, self.values.shape)
        return self.objective.error(self.values, each, self.x.size)

    def unit(self, state: State) -> float:
        """Of f. Over a change of that size, the pieces are taken to be no longer straight."""
        unit = float(state["f_scale"]) or abs(float(self.objective.of(self.values)))
        return unit or float(self.slopes @ self.sizes(state, self.x)) or 1.0

    def report(self, state: State) -> None:
        """Tell the run the error of f."""
        part = "stated_noise" if self.is_stated else "sampled_noise"
        state["stated_noise"] = 0
        state[part] = (
            max(self.error_of_f(self.noise), 1e-300 * self.is_stated) if self.is_noisy else 0
        )

    def miss_and_bend(
        self, x: Array, values: Array, jacobian: Array, state: State
    ) -> tuple[float, float]:
        """A smooth piece changes by the mean of its slopes at the two ends, to third order.

        The miss is 0 if it is too small to matter, or too large to be noise.
        """
        before, after = self.jacobian @ (x - self.x), jacobian @ (x - self.x)
        miss = self.error_of_f(abs(values - self.values - (before + after) / 2))
        least = 10 * max(float(state["tolerance"]), self.error_of_f(self.rounding()))
        is_telling = least < miss < _MOST_NOISE * abs(float(state["best_f"]))
        return miss * is_telling, self.error_of_f(abs(after - before))

    def note_face(self, state: State) -> None:
        """Near a minimum that is no vertex, errors in the slopes move it."""
        if self.is_delicate or "piece_weights" not in state:
            return
        multipliers = ("bound_multipliers", "row_multipliers", "con_weights")
        held = self.objective.kinks(state["piece_weights"])
        held += sum(int(np.count_nonzero(state[name])) for name in multipliers)
        self.is_delicate = held < self.x.size

    def looks_like_float32(self) -> bool:
        """The values fit into that type, and are not just round numbers."""
        digits = np.frexp(self.values)[0]
        return bool(np.all(digits * 2**24 % 1 == 0) and np.any(digits * 2**16 % 1))

    def is_swamped(self, state: State) -> bool:
        variations = abs(self.jacobian) @ np.maximum(abs(self.x), 1)
        return self.objective.is_swamped(self.values, variations, float(state["rounding"]))

    def is_stale(self) -> bool:
        """Noise grows with the pieces' terms, and may have been hidden while they were 0."""
        if self.is_stated:
            return False
        now = self.error_of_f(self.rounding())
        then = self._sampled_rounding = self._sampled_rounding or now
        return now > _STALE * then or (self.is_noisy and now < then / _STALE)

    def sample(self, state: State, is_for_differences: bool) -> None:
        x, objective, rounding, unit = self.x, self.objective, self.rounding(), self.unit(state)
        self._sampled_rounding = max(self.error_of_f(rounding), 1e-300)
        size, least = objective.per_piece(unit, self._sampled_rounding)
        usual, change = _LINE * self.sizes(state, x), max(_LINE * size, _LEAST_LINE * least)
        move = np.divide(change, self.slopes, out=usual.copy(), where=self.slopes > 0)
        move = np.minimum(move, 10 * usual) * irregular(x.size) * np.sign(irregular(x.size, 7) - 1)

        harmless, counts = _HARMLESS[1] * least, objective.importance > 0
        if not is_for_differences:
            harmless = max(harmless, objective.per_piece(0, state["tol"] * unit)[1])
        each = np.maximum(
            _HARMLESS[0] * rounding, harmless / np.where(counts, objective.importance, 1)
        )
        errors = sample_errors(self.region, x, self.values, move, each, counts)
        most = _MOST_NOISE * max(abs(objective.of(self.values)), abs(float(state["first_f"])))
        found = self.error_of_f(errors)
        if self.is_stated and not _UNDERSTATED * self.error_of_f(self.noise) < found <= most:
            return
        self.noise, self.is_stated = errors if found <= most else 0.0, False
