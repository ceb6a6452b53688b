"""The loop of `minimax` and `least_absolute`, whose objectives are made of smooth pieces.

A solve is a chain of runs. A new one begins at the best point when the errors of the values turn
out to be other than the last assumed, when nonlinear constraints need the bundle method, or when a
run has stalled with what it had learned far from there.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._core.checks import Array, Function, point
from .._core.methods import METRIC_BUNDLE, Method
from .._core.status import Status
from .._derivatives.differences import OutOfBudget
from .._problem.constraints import Constraints
from .._problem.smooth_pieces import SmoothPieces
from .._result.result import Result
from .run import Run
from .watch import Watch

_MOST_RUNS = 30
_REAL_GAIN = 1e-2  # of f, over its unit


class _PieceRun(Run):
    """The recursive QP method, which models every piece."""

    def __init__(
        self, start: Array, method: Method, region: Constraints, options: Any, pieces: SmoothPieces
    ) -> None:
        is_own = method is not METRIC_BUNDLE
        super().__init__(start, method, None, region, options, pieces=pieces if is_own else None)
        self.smooth = pieces
        self._first_f = np.inf

    def go_on_from(self, last: Run) -> None:
        self.journals, self.jacobians = [last.journal()], last.jacobians
        for name in ("iterations", "first_f", "first_slope", "first_rounding", "reach"):
            self.state[name] = last.state[name]
        self.state["evaluations"] = self.smooth.calls - 1
        self._first_f = float(last.state["best_f"]) if not last.state["best_violation"] else np.inf

    def step(self) -> None:
        self.advance()
        if not self.request and self.state["gave_up"]:  # now only a callback means STOPPED
            self.state["status"] = Status.STALLED

    @property
    def has_given_up(self) -> bool:
        return bool(self.state["gave_up"] and self.state["status"] == Status.STALLED)

    @property
    def may_recover(self) -> bool:
        """It has failed after a real decrease, so a fresh start would be a different one."""
        state = self.state
        has_failed = state["status"] in (Status.STALLED, Status.NOT_FINITE)
        if not has_failed or state["is_blind"] or state["best_violation"]:
            return False
        return bool(self._first_f - state["best_f"] > _REAL_GAIN * state["f_scale"])

    def pieces_and_weights(self, result: Result) -> tuple[Array, Array]:
        return self.state["best_pieces"].copy(), self.state["piece_weights"].copy()


class _BundleRun(_PieceRun):
    """For constraints that have kinks, or linearizations that contradict each other.

    For the bundle method the pieces are one function, whose payload is its slopes.
    """

    has_given_up = False
    _best_pieces: Array

    def step(self) -> None:
        state, pieces, objective = self.state, self.smooth, self.smooth.objective
        self.serve()
        if not self.request:
            return
        values = pieces.values(self.x)
        gradient = objective.of(values, pieces.jacobian(self.x, state))
        self.jacobians += 1
        state["evaluations"] = pieces.calls - 1
        x = self.x.copy()
        self.tell(float(objective.of(values)), gradient, objective.slopes(values))
        if np.array_equal(state["best_x"], x):
            self._best_pieces = values

    def pieces_and_weights(self, result: Result) -> tuple[Array, Array]:
        values = self._best_pieces
        return values, self.smooth.objective.slopes(
            values
        ) if result.primal is None else result.primal


def _drive(run: _PieceRun, watch: Watch) -> Array | None:
    """To its end, or until it proves to have been misled. Then it returns a new start."""
    pieces, state = run.smooth, run.state
    run.begin()
    with watch:
        try:
            while run.request:
                run.step()
                run.empty_journal()
                watch.look()
                if (start := pieces.review(state)) is not None:
                    return start
        except OutOfBudget:
            state["evaluations"] = pieces.calls
            run.halt(Status.BUDGET_SPENT)
            if pieces.is_unproved:
                state["status"] = Status.BUDGET_SPENT
    return None


def solve_pieces(
    method: Method,
    pieces: SmoothPieces,
    x0: ArrayLike,
    bounds: Any,
    constraints: Any,
    options: Mapping[str, Any],
    callback: Function | None,
    progress: bool,
) -> tuple[Result, Array]:
    """The result with its `weights`, and the pieces at its x."""
    start, objective, options = point("x0", x0), pieces.objective, dict(options)
    pieces.use_relative_step(options.pop("finite_diff_rel_step", None), start.size)
    region = Constraints(bounds, constraints, start.size, pieces.library)
    run = last = _PieceRun(start, method, region, options, pieces)
    if not run.state.sizes.pieces:
        raise ValueError(f"fun returned no {objective.noun}")
    objective.write(run.state)
    pieces.most_calls = int(run.state["max_evaluations"])
    pieces.model.state_noise(float(run.state["stated_noise"]))

    for count in range(1, _MOST_RUNS + 1):
        revised = _drive(run, Watch(run, callback, progress))
        was_misled = revised is not None
        goes_on = was_misled or run.has_given_up or run.may_recover
        if not (run.state["best_source"] and goes_on):
            break
        if count == _MOST_RUNS:
            run.state["status"] = Status.STALLED
            break
        last, start = run, (run.state["best_x"] if revised is None else revised).copy()
        needs_bundle = isinstance(run, _BundleRun) if was_misled else run.has_given_up
        if needs_bundle:
            run = _BundleRun(start, METRIC_BUNDLE, region, options, pieces)
        else:
            run = _PieceRun(start, method, region, options, pieces)
            objective.write(run.state)
        run.go_on_from(last)

    if not run.state["best_source"] and last is not run:  # it ended before it had a Jacobian
        last.state["status"], run = run.state["status"], last
    state = run.state
    state["evaluations"], state["noise"] = pieces.calls, max(state["noise"], state["sampled_noise"])
    result = run.result()
    values, weights = run.pieces_and_weights(result)
    if not run.state["best_source"]:
        values = pieces.values(result.x)
        result.update(fun=float(objective.of(values)), nfev=pieces.calls)
    result.update(weights=weights, primal=None, njev=run.jacobians)
    return result, values
