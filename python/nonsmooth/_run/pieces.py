"""The loop of `minimax` and `least_absolute`, whose objectives are made of smooth pieces."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from .._core.checks import Array, Function, point
from .._core.methods import METRIC_BUNDLE, Method, Takes
from .._core.state import State
from .._core.status import Status
from .._problem.constraints import Constraints
from .._problem.differences import OutOfBudget
from .._problem.functions import Pieces
from .._problem.regression import sizes_for_each
from .._result.result import Result
from .run import Run
from .watch import Watch

MINIMAX = Method("minimax", 8, Takes.ALL)
LEAST_ABSOLUTE = Method("least-absolute", 11, Takes.ALL)


@dataclass
class Largest:
    """The largest of the pieces, or of their sizes."""

    absolute: bool
    method: ClassVar[Method] = MINIMAX
    noun: ClassVar[str] = "pieces"

    def write(self, state: State) -> None:
        state["absolute"] = self.absolute

    def slopes(self, values: Array) -> Array:
        """The objective's derivative by each piece. Its value is their product with the pieces."""
        top = int(np.argmax(abs(values) if self.absolute else values))  # a NaN, if there is one
        slopes = np.zeros(values.size)
        slopes[top] = -1 if self.absolute and values[top] < 0 else 1
        return slopes


@dataclass
class Summed:
    """The weighted sum of the pieces' sizes, or of their pinball losses."""

    quantile: float | None
    weights: Any
    method: ClassVar[Method] = LEAST_ABSOLUTE
    noun: ClassVar[str] = "residuals"

    def write(self, state: State) -> None:
        self.weights = sizes_for_each("weights", self.weights, state.sizes.pieces, self.noun)
        state["piece_slopes"] = self.both_slopes()

    def both_slopes(self) -> Array:
        """For a residual below 0, and above."""
        sides = (-1, 1) if self.quantile is None else (self.quantile - 1, self.quantile)
        return np.outer(sides, self.weights)

    def slopes(self, values: Array) -> Array:
        return np.asarray(np.where(values < 0, *self.both_slopes()))


Objective = Largest | Summed


def _combined(slopes: Array, terms: Array) -> Any:
    used = np.flatnonzero(slopes)  # what has no weight may be infinite
    return slopes[used] @ terms[used]


def _step(run: Run) -> None:
    run.advance()
    if not run.request and run.state["gave_up"]:  # from here on, only a callback means STOPPED
        run.state["status"] = Status.STALLED


def _drive(run: Run, pieces: Pieces, watch: Watch, step: Function) -> None:
    with watch:
        try:
            while run.request:
                step()
                run.empty_journal()
                watch.look()
        except OutOfBudget:
            run.state["evaluations"] = pieces.calls
            run.halt(Status.BUDGET_SPENT)


class _BundleRun(Run):
    """To go on where constraints have kinks, or linearizations that contradict each other.

    For the bundle method the pieces are one function, whose payload is its slopes.
    """

    def __init__(self, first: Run, pieces: Pieces, objective: Objective, options: Any) -> None:
        start = first.state["best_x"].copy()
        super().__init__(start, METRIC_BUNDLE, None, first.constraints, options)
        self._pieces, self._objective = pieces, objective
        self.best_pieces = first.state["best_pieces"].copy()
        self.journals, self.jacobians = [first.journal()], first.jacobians
        for name in ("evaluations", "iterations", "first_f", "first_slope", "reach"):
            self.state[name] = first.state[name]

    def step(self) -> None:
        state, pieces = self.state, self._pieces
        self.serve()
        if not self.request:
            return
        values = pieces.values(self.x)
        slopes = self._objective.slopes(values)
        gradient = _combined(slopes, pieces.jacobian(self.x, state))
        self.jacobians += 1
        state["evaluations"] = pieces.calls - 1
        x = self.x.copy()
        self.tell(float(_combined(slopes, values)), gradient, slopes)
        if np.array_equal(state["best_x"], x):
            self.best_pieces = values


def solve_pieces(
    pieces: Pieces,
    objective: Objective,
    x0: ArrayLike,
    bounds: Any,
    constraints: Any,
    options: Mapping[str, Any],
    callback: Function | None,
    progress: bool,
) -> tuple[Result, Array]:
    """The result with its `weights`, and the pieces at its x."""
    start = point("x0", x0)
    region = Constraints(bounds, constraints, start.size, pieces.library)
    run = Run(start, objective.method, None, region, options, pieces=pieces)
    state = run.state
    if not state.sizes.pieces:
        raise ValueError(f"fun returned no {objective.noun}")
    objective.write(state)
    pieces.most_calls = int(state["max_evaluations"])
    run.begin()
    _drive(run, pieces, Watch(run, callback, progress), partial(_step, run))
    result, values = run.result(), state["best_pieces"].copy()
    weights = state["piece_weights"].copy()

    if not state["best_source"]:  # the run ended before it had a Jacobian
        values = pieces.values(result.x)
        result.update(fun=float(_combined(objective.slopes(values), values)), nfev=pieces.calls)
    elif state["gave_up"] and result.status == Status.STALLED:
        rest = _BundleRun(run, pieces, objective, options)
        rest.begin()
        _drive(rest, pieces, Watch(rest, callback, progress), rest.step)
        if rest.state["best_source"]:
            result, values = rest.result(), rest.best_pieces
            result.njev = rest.jacobians
            weights = weights if result.primal is None else result.primal
        else:
            state["status"], state["evaluations"] = rest.state["status"], pieces.calls
            result = run.result()
    result.update(weights=weights, primal=None)
    return result, values
