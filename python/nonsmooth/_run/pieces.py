"""A run of `minimax` or `least_absolute`, whose objective is made of smooth pieces."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._core.checks import Array, point
from .._core.methods import METRIC_BUNDLE, Method
from .._core.status import Status
from .._derivatives.differences import OutOfBudget
from .._problem.constraints import Constraints
from .._problem.smooth_pieces import SmoothPieces
from .._result.result import Result
from .archive import Archive
from .loop import Loop
from .run import Run
from .watch import Watch

_FACTS = ("best_pieces", "piece_weights", "uses_bundle")  # parts of the state, for any build
_CURVATURE = ("sqp_units", "sqp_level", "sqp_steps", "sqp_moves", "sqp_changes")


class PieceRun(Run):
    """While the bundle method takes the steps, a cut's payload is the slope of each piece in it."""

    pieces: SmoothPieces

    def __init__(
        self, start: Array, method: Method, region: Constraints, options: Any, pieces: SmoothPieces
    ) -> None:
        super().__init__(start, method, None, region, options, pieces=pieces)
        if not self.state.sizes.pieces:
            raise ValueError(f"fun returned no {pieces.objective.noun}")
        pieces.objective.write(self.state)
        self._uses_bundle = self.state.scalar("uses_bundle")
        self._is_reviewed = True

    @property
    def stage(self) -> Method:
        return METRIC_BUNDLE if self._uses_bundle[0] else self.method

    def step(self) -> None:
        """Answer one request. The errors of the values may then prove other than was assumed."""
        state = self.state
        if self._is_reviewed:
            lines, has_payload = int(state["journal_count"]), self._uses_bundle[0]
            try:
                self.advance()
            finally:  # Ctrl-C during the step acts as it returns, and a checkpoint may follow
                if has_payload and state["journal_count"] != lines:
                    slopes = self.pieces.objective.slopes(state["pieces"])
                    self.payloads.follow(state, self._flattened(slopes))
                    self.payloads.merge(state)
            self.empty_journal()
        if self.request or state["status"] in (Status.SUCCESS, Status.STALLED):
            self._review()

    def _review(self) -> None:
        state, self._is_reviewed = self.state, False
        try:
            start = self.pieces.review(state)
        except OutOfBudget:
            if not self.request and self.pieces.is_unproved:
                state["status"] = Status.BUDGET_SPENT
            raise
        self._is_reviewed = True
        if start is not None:
            self.x[:], state["evaluations"], state["is_revised"] = start, self.pieces.calls, 1
            self.request = self._step()

    def solve(self, _: Run, watch: Watch) -> None:
        self.pieces.most_calls = int(self.state["max_evaluations"])
        while self.request or not self._is_reviewed:
            self.step()
            watch.look()
        self.state["evaluations"] = self.pieces.calls

    def facts(self) -> dict[str, Any]:
        parts = {name: self.state[name] for name in (*_FACTS, "piece_slopes")}
        own = {"jacobians": self.jacobians, "is_reviewed": self._is_reviewed}
        return parts | own | {f"model_{name}": fact for name, fact in self.pieces.facts().items()}

    def take_facts(self, facts: Archive) -> None:
        objective = self.pieces.objective
        is_same = facts.shape("best_pieces") == self.state["best_pieces"].shape
        if not (is_same and facts.equals("piece_slopes", objective.both_slopes())):
            raise ValueError(
                f"the checkpoint is of another problem: the number of {objective.noun} differs, or"
                " how they count in f"
            )
        for name in _FACTS:
            facts.copy(name, self.state[name])
        self.jacobians, self._is_reviewed = int(facts["jacobians"]), bool(facts["is_reviewed"])
        known = [name for name in self.pieces.facts() if f"model_{name}" in facts]
        self.pieces.take_facts({name: facts[f"model_{name}"] for name in known})

    def result(self) -> Result:
        state = self.state
        state["noise"] = max(state["noise"], state["sampled_noise"])
        result = super().result()
        if not self._uses_bundle[0]:
            weights = state["piece_weights"].copy()
            vars(result)["_curvature"] = {name: state[name].copy() for name in _CURVATURE}
        else:
            vars(result)["_metric"] = state["metric_root"].copy(), state["largest_slopes"].copy()
            if (weights := result.primal) is None:
                weights = self.pieces.objective.slopes(state["best_pieces"])
        result.update(weights=weights, primal=None)
        return result


def solve_pieces(
    method: Method, pieces: SmoothPieces, x0: ArrayLike, bounds: Any, constraints: Any, loop: Loop
) -> tuple[Result, Array, Array]:
    """The result with its `weights`, the pieces at its x, and their last Jacobian."""
    start, objective = point("x0", x0), pieces.objective
    pieces.use_relative_step(loop.relative_step, start.size)
    region = Constraints(bounds, constraints, start.size, pieces.library)

    def new_run(name: str, x: Array, options: Mapping[str, Any]) -> PieceRun:
        if name != method.name:
            raise ValueError(f"the checkpoint is a run of {name!r}, not of {method.name!r}")
        run = PieceRun(x, method, region, options, pieces)
        pieces.model.state_noise(float(run.state["stated_noise"]))
        return run

    def value(_: Run, x: Array) -> Any:
        f = objective.of(pieces.values(x))
        pieces.forget()
        return f

    if run := loop.resumed(start, region, value, rebuild=new_run):
        pieces.forget()
        pieces.calls = int(run.state["evaluations"])
    else:
        run = loop.begun(new_run(method.name, start, loop.options))
    assert isinstance(run, PieceRun)
    result = loop.result_of(run, pieces, run.solve)
    # It may be a view of the whole state, which `pieces` would hold until cycles are collected.
    jacobian, pieces.model.jacobian = pieces.model.jacobian, np.zeros((0, 0))
    if run.state["best_source"]:
        return result, run.state["best_pieces"].copy(), jacobian
    values = pieces.values(result.x)
    result.update(fun=float(objective.of(values)), nfev=pieces.calls)
    return result, values, jacobian
