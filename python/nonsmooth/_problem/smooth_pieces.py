"""The pieces of `minimax` and the residuals of `least_absolute`, with their errors and slopes."""

from collections.abc import Iterable, Mapping
from copy import copy
from typing import Any

import numpy as np

from .._core.checks import Array, Function
from .._core.state import State
from .._core.status import Status
from .._derivatives.basis import Aim
from .._derivatives.constants import NEAR
from .._derivatives.pieces import PieceModel
from .combination import Combination
from .functions import VectorFunction

_MOST_INSPECTED = 10_000  # values, whose digits stand for those of all


class SmoothPieces(VectorFunction):
    """It watches for signs of noise, and `review` finds out."""

    def __init__(
        self, fun: Function, jac: Any, args: Any, executor: Any, objective: Combination
    ) -> None:
        super().__init__(fun, jac, args, executor=executor)
        self.objective, self.model = objective, PieceModel(objective, self.region)

    def facts(self) -> dict[str, Any]:
        return self.model.facts()

    def take_facts(self, facts: Mapping[str, Any]) -> None:
        self.model.take_facts(facts)

    @property
    def is_unproved(self) -> bool:
        """A success rests on what the errors were when they were last sampled."""
        model = self.model
        if self.by_differences or model.is_stated or not model.is_known:
            return self.by_differences
        digits = np.frexp(model.values[:: 1 + model.values.size // _MOST_INSPECTED])[0]
        # They may fit into float32, and not be round numbers.
        is_single = np.all(digits * 2**24 % 1 == 0) and np.any(digits * 2**16 % 1)
        return bool(model.noise.any() or model.has_missed or is_single)

    def _evaluate_all(self, points: Iterable[Array]) -> list[Array]:
        points, model = list(points), self.model
        answers = super()._evaluate_all(points)
        for x, values in zip(points, answers, strict=True):
            if np.isfinite(values).all() and (f := self.objective.of(values)) < model.lowest_f:
                model.lowest_f, model.lowest_x = float(f), x.copy()
        return answers

    def jacobian(self, x: Array, state: State) -> Any:
        jacobian, values = super().jacobian(x, state), self.values(x)
        is_finite = np.isfinite(values).all() and np.isfinite(jacobian).all()
        if is_finite and not self._is_wild(values, state):
            with self.region.quietly():
                self.model.follow(state, x, values, jacobian, not self.by_differences)
        else:  # the model's may be a view of the state's, which this one will replace
            self.model.jacobian = self.model.jacobian.copy()
        return jacobian

    def _is_wild(self, values: Array, state: State) -> bool:
        """The slopes and errors at a point far above the best one say nothing about that."""
        if not (self.model.is_known and state["best_source"]) or state["best_violation"]:
            return False
        best = float(state["best_f"])
        return bool(self.objective.of(values) - best > abs(best) + state["limits"][0])

    def _differences(self, x: Array, values: Array, state: State) -> Array:
        if self.model.is_known and state["stationarity"] < NEAR:
            self._note_face(state)
        model = copy(self.model) if self._is_wild(values, state) else self.model
        is_forward = not model.is_central
        jacobian = model.differences(state, x, values, self.relative_step, self._planned)
        if is_forward and np.any(self.region.lower != self.region.upper):
            self.model.last_forward = self.calls
        return jacobian

    def _plan(self, x: Array, state: State) -> tuple[Aim | None, list[Array]]:
        return self.model.plan(state, x) if self.model.is_known else (None, [])

    def _note_face(self, state: State) -> None:
        """Near a minimum that is no vertex, errors in the slopes move it.

        Values beyond a kept constraint are extrapolated, which undoes a central difference.
        """
        if self.allows is None and not state["uses_bundle"]:
            multipliers = ("bound_multipliers", "row_multipliers", "con_weights")
            held = self.objective.kinks(state["piece_weights"])
            held += sum(int(np.count_nonzero(state[name])) for name in multipliers)
            self.model.is_central |= held < state.sizes.n

    def _rests_on_forward_differences(self, state: State) -> bool:
        """And they are too coarse for that. A minimum of 0 needs no slopes."""
        if self.model.noise.any() or abs(state["best_f"]) <= state["limits"][0]:
            return False
        if state["uses_bundle"]:  # the bundle method has the last word
            return False
        self._note_face(state)
        sources = state["cut_sources"][state["cut_weights"] != 0]
        return self.model.is_central and bool((sources <= self.model.last_forward).any())

    def review(self, state: State) -> Array | None:
        """After a step. The point at which to start again, if the run has been misled."""
        model, status = self.model, state["status"]
        has_ended = status in (Status.SUCCESS, Status.STALLED)
        if not (model.is_known and (has_ended or status == Status.RUNNING)):
            return None
        is_suspect = (
            model.is_suspect or status == Status.STALLED or (has_ended and self.is_unproved)
        )
        model.is_suspect = False
        # Only bounds are sure to hold at the points of differences.
        is_lower = has_ended and not (state.sizes.rows or state.sizes.nonlinear)
        is_lower &= bool(state["best_f"] - model.lowest_f > 3 * state["limits"][0])
        start = (model.lowest_x if is_lower else state["best_x"]).copy()
        if has_ended and self.by_differences and self._rests_on_forward_differences(state):
            return start
        with self.region.quietly():
            if (is_suspect and model.has_misled(state, self.by_differences)) or is_lower:
                return start
        if status == Status.SUCCESS and abs(model.values).min() < state["rounding"]:
            rounding, sizes = float(state["rounding"]), np.maximum(abs(model.x), 1)
            if self.objective.is_swamped(model.values, model.jacobian, sizes, rounding):
                state["status"], state["is_uninformative"] = Status.STALLED, 1
        return None
