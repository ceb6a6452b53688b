"""The pieces of `minimax` and the residuals of `least_absolute`, with their errors and slopes."""

from collections.abc import Iterable
from copy import copy
from typing import Any

import numpy as np

from .._core.checks import Array, Function
from .._core.state import State
from .._core.status import Status
from .._derivatives.piece_differences import PieceDifferences
from .._derivatives.piece_model import PieceModel
from .combination import Combination
from .functions import VectorFunction

_DEEP_CUT = 1e-2  # a step that is still refused at this share of its length may be lost in noise
_MOST_VAIN_SAMPLES = 2  # that a miss of a given Jacobian may cause
_NEAR = 1e-5  # the predicted share of f at which a run is about to end
_MISLEADING = 4.0  # the factor by which the errors may differ from what a run has assumed


class SmoothPieces(VectorFunction):
    """It watches for signs of noise, and sets `is_suspect`. Then `has_misled` finds out."""

    def __init__(
        self, fun: Function, jac: Any, args: Any, executor: Any, objective: Combination
    ) -> None:
        super().__init__(fun, jac, args, executor=executor)
        self.objective, self.model = objective, PieceModel(objective, self.region)
        self.is_suspect = False
        self.lowest = np.inf, np.zeros(0)  # f and x, among the calls that the run has not seen
        self._has_missed = (
            False  # the last step's change of the pieces was not that of their slopes
        )
        self._vain_samples = 0
        self._last_forward = 0  # the call that has ended the last forward differences
        self._first_move = 0.0  # of the trials since the last Jacobian

    @property
    def is_unproved(self) -> bool:
        """A success rests on what the errors were when they were last sampled."""
        model = self.model
        if self.by_differences or model.is_stated or not model.is_known:
            return self.by_differences
        return model.is_noisy or self._has_missed or model.looks_like_float32()

    def _evaluate_all(self, points: Iterable[Array]) -> list[Array]:
        points = list(points)
        answers = super()._evaluate_all(points)
        for x, values in zip(points, answers, strict=True):
            if (
                np.isfinite(values).all()
                and (f := float(self.objective.of(values))) < self.lowest[0]
            ):
                self.lowest = f, x.copy()
        return answers

    def values(self, x: Array) -> Array:
        if self.model.is_known:
            move = float(self.model.slopes @ abs(x - self.model.x))
            if 0 < move < _DEEP_CUT * self._first_move < np.inf:
                self.is_suspect, self._first_move = True, np.inf
            self._first_move = self._first_move or move
        return super().values(x)

    def jacobian(self, x: Array, state: State) -> Any:
        jacobian, values, model = super().jacobian(x, state), super().values(x), self.model
        is_finite = np.isfinite(values).all() and np.isfinite(jacobian).all()
        if is_finite and not self._is_wild(values, state):
            if not (self.by_differences or model.is_stated) and model.is_known:
                miss, bend = model.miss_and_bend(x, values, jacobian, state)
                self._has_missed = miss > 0
                self.is_suspect |= miss > bend and self._vain_samples < _MOST_VAIN_SAMPLES
            model.follow(x, values, jacobian.copy())
            model.report(state)
            self._first_move = 0.0
        return jacobian

    def _is_wild(self, values: Array, state: State) -> bool:
        """The slopes and errors at a point far above the best one say nothing about that."""
        if not self.model.is_known or state["best_violation"]:
            return False
        best = float(state["best_f"])
        return bool(self.objective.of(values) - best > abs(best) + state["limits"][0])

    def has_misled(self, state: State) -> bool:
        """Sample the errors anew. If they are not what the run has assumed, it must start again."""
        model, self.is_suspect = self.model, False
        if not model.is_known:
            return False
        is_ending = self.by_differences and state["status"] != Status.RUNNING
        if is_ending and model.outgrow_idle(state):
            model.forget(with_noise=True)
            return True
        if is_ending and self._rests_on_forward_differences(state):
            return True
        harmless = float(state["tolerance"])
        if self.by_differences:  # they need far more digits than the answer does
            harmless = min(harmless, 10 * model.error_of_f(model.rounding()))
        before = max(model.error_of_f(model.noise), harmless)
        model.sample(state, self.by_differences)
        model.report(state)
        after = max(model.error_of_f(model.noise), harmless)
        if max(before, after) <= _MISLEADING * min(before, after):
            self._vain_samples += 1
            return False
        model.forget()
        return True

    def _rests_on_forward_differences(self, state: State) -> bool:
        """And they are too coarse for that. A minimum of 0 needs no slopes."""
        if self.model.is_noisy or abs(state["best_f"]) <= state["limits"][0]:
            return False
        if "piece_weights" not in state or state["gave_up"]:  # the bundle method has the last word
            return False
        self._note_face(state)
        sources = state["cut_sources"][state["cut_weights"] != 0]
        return self.model.is_delicate and bool((sources <= self._last_forward).any())

    def _note_face(self, state: State) -> None:
        """Values beyond a kept constraint are extrapolated, which undoes a central difference."""
        if self.allows is None:
            self.model.note_face(state)

    def _differences(self, x: Array, values: Array, state: State) -> Array:
        if self.model.is_known and state["stationarity"] < _NEAR:
            self._note_face(state)
        model = copy(self.model) if self._is_wild(values, state) else self.model
        is_forward = not model.is_delicate
        jacobian = PieceDifferences(model, state, x, values).jacobian(self.relative_step)
        if is_forward:
            self._last_forward = self.calls
        return jacobian
