"""The iteration of the composite method: Newton's method on a model that keeps the kinks.

A step that fails is corrected to second order, and then shortened, and the next is damped more.
Progress is measured by f plus a penalty on the violations of the nonlinear constraints.
"""

from collections.abc import Iterator
from typing import Any, NoReturn

import numpy as np

from .._core.checks import Array
from .._core.interior_point import Outcome
from .._tracing.function import Trace
from . import cost
from .evaluation import Evaluator, Point
from .graph import CannotHold
from .model import Model, Multipliers
from .newton import Face
from .region import Region
from .secants import Secants, Source
from .subproblem import Scale, Step, Subproblem

# Damping is in the subproblem's units, where 1 allows a step that changes a term of f by its size.
_FIRST_DAMPING, _LEAST_DAMPING = 1e-4, 1e-12
_ACCEPTED, _GOOD = 0.1, 0.75  # shares of the predicted decrease
_GROWTH, _MOST_GROWTH = 4.0, 20.0  # of a step over the last: one beyond the second is damped anew
_MOST_SHORTENINGS = 12
_MOST_POOR_STEPS = 4  # in a row, if the model lacks pieces of f
_MOST_REFUSALS = 3  # by the stopping test
_MOST_ITERATIONS = 150
_LINEAR_RATE = 0.3  # a step over the last, above which convergence is not superlinear
_EXTRAPOLATIONS = (100.0, 10.0)  # of such a step
_PROBE_LENGTHS = (1.0, 1e-1, 1e-2)  # along a flat direction, over x or its unit

_MISLEADS = "its model lacks pieces that matter"
_STALLS = "the composite method made no more progress"


class Composite:
    """`iterate` returns only by raising: `Ended`, or `CannotHold` if another method must go on."""

    def __init__(self, evaluator: Evaluator, minds_cost: bool) -> None:
        self._evaluator, self._state, self._minds_cost = evaluator, evaluator.state, minds_cost
        self._region, self._secants = Region(self._state), Secants()
        self._limits = self._state["constraint_lower"], self._state["constraint_upper"]
        self._multipliers: Multipliers | None = None
        self._penalties = np.zeros(self._state.sizes.nonlinear)
        self._damping, self._gain = _FIRST_DAMPING, np.inf
        self._poor_steps, self._refusals = 0.0, 0
        self._f_unit = 0.0  # in which the damping is given
        self._model: Model | None = None
        self._last_move: Array | None = None
        self.found = ""  # what the last model holds

    @property
    def _tolerance(self) -> float:
        """Until f has varied, the stopping test knows no unit of it."""
        state = self._state
        unvaried = 0.0 if state["f_scale"] else state["tol"] * (abs(state["best_f"]) or 1.0)
        return float(max(state["tolerance"], unvaried))

    def _violations(self, values: Array) -> Array:
        return np.asarray(abs(values[1:] - np.clip(values[1:], *self._limits)))

    def _merit(self, point: Point) -> float:
        values = point.trace.values
        return values[0] + self._penalties @ self._violations(values) if point.is_finite else np.inf

    def model_of(self, trace: Trace) -> Model:
        if self._model is None or self._model.trace is not trace:
            self._model = Model(trace, *self._limits)
            self.found = self._model.described()
        return self._model

    def iterate(self, centre: Point) -> NoReturn:
        if self._minds_cost:
            cost.weigh_tape(centre.trace.tape)
        for _ in range(_MOST_ITERATIONS):
            if not centre.is_finite:
                raise CannotHold("a value or a derivative is not finite")
            centre = self._iteration(centre)
            if self._refusals >= _MOST_REFUSALS:
                break
        raise CannotHold(_STALLS)

    def _subproblem(self, centre: Point, is_elastic: bool = False) -> Subproblem:
        model, state = self.model_of(centre.trace), self._state
        model.add_curvature(self._multipliers, self._secants)
        if model.neglected.size:
            model = self._model = Model(centre.trace, *self._limits, model.neglected)
            model.add_curvature(self._multipliers, self._secants)
            self.found = model.described()
        size = float(state["f_scale"]) or abs(model.values[0])
        gain = max(min(size, self._gain), 1e3 * self._tolerance) if size else 0.0
        return Subproblem(model, centre.x, self._region, Scale(gain, self._tolerance), is_elastic)

    def _solve(self, subproblem: Subproblem, *args: Any, **more: Any) -> Step | Outcome:
        if self._minds_cost:
            cost.weigh_matrices(subproblem)
        problem = subproblem.posed(*args, **more)
        if self._minds_cost:
            cost.weigh_matrices(subproblem, problem)
        step = subproblem.solve(problem, self._evaluator.run.deadline)
        self._evaluator.look()
        return step

    def _iteration(self, centre: Point) -> Point:
        subproblem = self._subproblem(centre)
        model, shrinking = subproblem.model, subproblem.f_unit / (self._f_unit or subproblem.f_unit)
        self._damping, self._f_unit = (
            max(shrinking * self._damping, _LEAST_DAMPING),
            subproblem.f_unit,
        )
        is_exact = model.is_exact and not subproblem.missing.nnz
        damping = 0.0 if is_exact else self._damping
        plain = self._solve(subproblem, damping)
        if plain is Outcome.INFEASIBLE and self._penalties.size:
            subproblem = self._subproblem(centre, is_elastic=True)
            damping, is_exact = self._damping, False
            plain = self._solve(subproblem, damping)
        if not is_exact and (excess := self._overreach(subproblem, plain)) > _MOST_GROWTH:
            damping = self._damping = self._damping * min(excess / _GROWTH, _LEAST_DAMPING**-0.5)
            plain = self._solve(subproblem, damping)
        if not isinstance(plain, Step):
            raise CannotHold("its model has no minimum")
        step = Face(subproblem, plain).improved(damping) if subproblem.missing.nnz else plain

        forces = abs(step.multipliers.outputs[1:])
        if subproblem.is_elastic:
            self._penalties = forces
        else:
            self._penalties = np.maximum(2 * forces, (self._penalties + 2 * forces) / 2)
            self._multipliers = step.multipliers
        mending = float(self._penalties @ (self._violations(model.values) - step.violations[1:]))
        predicted = step.decrease + mending
        self._evaluator.count_iteration(predicted)

        if is_exact:
            trial = self._arrive(subproblem, step)
            lowest = model.values[0] - step.most_decrease
            self._gain = abs(trial.trace.values[0] - lowest)
            if trial.is_finite and self._gain <= self._tolerance:
                self._claim(trial, subproblem, step, trial.trace.values[0] - lowest)
            self._refusals += self._merit(centre) - self._merit(trial) <= self._tolerance
            return min(trial, centre, key=self._merit)
        if predicted <= self._tolerance:
            return self._conclude(centre, subproblem, step, mending)
        return self._descend(centre, subproblem, step, plain, predicted, mending)

    def _overreach(self, subproblem: Subproblem, step: Step | Outcome) -> float:
        """The step's length over the last one's. The damping is untried while curvature serves."""
        if not isinstance(step, Step):
            return np.inf if step is Outcome.UNBOUNDED else 0.0
        units = subproblem.units[: subproblem.x.size]
        first = np.maximum(abs(subproblem.x), units)
        last = np.linalg.norm((first if self._last_move is None else self._last_move) / units)
        return float(np.linalg.norm(step.z[subproblem.on_x]) / last)

    def _arrive(self, subproblem: Subproblem, step: Step) -> Point:
        """The step may be the last, so its end is to be the best point, with its exact zeros."""
        expected = self._state["tol"] * abs(subproblem.model.values[0] - step.decrease)
        tolerance = self._tolerance if abs(step.decrease) <= self._tolerance else expected
        x = subproblem.point(step, max(tolerance, self._tolerance * 1e-3) / 4)
        return self._evaluator.evaluate(x, allowance=self._tolerance)

    def _descend(
        self,
        centre: Point,
        subproblem: Subproblem,
        step: Step,
        plain: Step,
        predicted: float,
        mending: float,
    ) -> Point:
        evaluate, model, merit = self._evaluator.evaluate, subproblem.model, self._merit(centre)
        best = trial = evaluate(subproblem.point(step, 1e-6 * predicted))
        if merit - self._merit(trial) < _ACCEPTED * predicted:
            best = min(trial, self._corrected(subproblem, trial) or trial, key=self._merit)
        ratio = (merit - self._merit(best)) / predicted

        squared_length = np.sum(step.z[subproblem.on_x] ** 2) * subproblem.f_unit
        if ratio >= _GOOD:
            self._damping = max(self._damping * np.clip(abs(1 - ratio), 0.01, 0.1), _LEAST_DAMPING)
        elif ratio < _ACCEPTED:
            if step is not plain:
                step, predicted = plain, plain.decrease + mending
            best, share = self._shortened(centre, subproblem, step, predicted, best)
            # The damping with which a step of that share would have come out.
            self._damping = max(4 * self._damping, predicted / share / max(squared_length, 1e-300))
        self._poor_steps = (
            self._poor_steps + 1 if ratio < _ACCEPTED else max(self._poor_steps - 0.25, 0)
        )
        if model.hides_pieces and self._poor_steps >= _MOST_POOR_STEPS:
            raise CannotHold(_MISLEADS)
        if not self._merit(best) < merit:
            self._refusals += 1
            return centre
        self._gain, self._last_move = merit - self._merit(best), best.x - centre.x
        return best

    def _corrected(self, subproblem: Subproblem, trial: Point) -> Point | None:
        """A step from the values that the inner functions really have at the trial point."""
        model, move = subproblem.model, trial.x - subproblem.x
        shifted = model.shifted(trial.trace, move)
        if shifted is None or not model.is_curved_inside:
            return None
        step = self._solve(subproblem, self._damping, shifted)
        if not isinstance(step, Step):
            return None
        if subproblem.missing.nnz:
            step = Face(subproblem, step).improved(self._damping)
        x = subproblem.point(step, 0.0)
        units = subproblem.units[: x.size]
        is_near = np.linalg.norm((x - trial.x) / units) < np.linalg.norm(move / units)
        return self._evaluator.evaluate(x) if is_near else None

    def _shortened(
        self, centre: Point, subproblem: Subproblem, step: Step, predicted: float, best: Point
    ) -> tuple[Point, float]:
        merit, move, share, last = self._merit(centre), subproblem.move(step.z), 1.0, best
        for count in range(_MOST_SHORTENINGS):
            excess = self._merit(last) - merit + share * predicted  # as by a parabola
            is_edge = count < 2 and not last.is_finite  # of f's domain, which is seldom far
            share *= (
                0.5
                if is_edge or excess <= 0
                else np.clip(share * predicted / (2 * excess), 0.1, 0.5)
            )
            if share * predicted <= self._tolerance / 10:
                break
            last = self._evaluator.evaluate(self._region.clipped(centre.x + share * move))
            best = min(best, last, key=self._merit)
            if merit - self._merit(last) >= _ACCEPTED * share * predicted:
                break
        return best, share

    def _conclude(self, centre: Point, subproblem: Subproblem, step: Step, mending: float) -> Point:
        """The damped model promises nothing. That counts if the undamped one agrees."""
        if subproblem.is_elastic:
            raise CannotHold("no step lessens the violation of the constraints")
        decrease = self._undamped_decrease(centre, subproblem, step) + mending
        if decrease > 10 * self._tolerance:
            self._refusals += self._damping <= 2 * _LEAST_DAMPING
            self._damping = max(1e-4 * self._damping, _LEAST_DAMPING)
            self._last_move = np.full(centre.x.size, np.inf)  # a valley takes a long step
            return centre
        units = np.maximum(
            subproblem.units[: subproblem.model.rows.shape[1]],
            abs(np.append(centre.x, subproblem.model.t)),
        )
        if lower := self._beside_saddle(centre, subproblem, step):
            return lower
        if subproblem.model.meets_hidden_piece(units, self._tolerance):
            raise CannotHold(_MISLEADS)
        trial = self._arrive(subproblem, step)
        rise = self._merit(trial) - self._merit(centre)
        last = trial if rise <= self._tolerance else centre
        self._claim(last, subproblem, step, decrease + max(rise, 0.0) * (last is trial))
        self._refusals += 1
        return last

    def _undamped_decrease(self, centre: Point, subproblem: Subproblem, step: Step) -> float:
        """A wrapped function's curvature is first left out, and only if need be measured."""
        if self._secants:
            for self._secants.source in (Source.NOTHING, Source.DIFFERENCES):
                found = self._solve(self._subproblem(centre), _LEAST_DAMPING, convexity=2.0)
                if isinstance(found, Step) and found.most_decrease <= self._tolerance:
                    break
            self._secants.source = Source.UPDATES
        elif self._damping > _LEAST_DAMPING:
            found = self._solve(subproblem, _LEAST_DAMPING, convexity=2.0)
        else:
            found = step
        return max(found.most_decrease, step.decrease) if isinstance(found, Step) else np.inf

    def _doubtful_moves(self, centre: Point, subproblem: Subproblem, step: Step) -> Iterator[Array]:
        """Where the model cannot tell a minimum from a saddle."""
        move, units = subproblem.move(step.z), subproblem.units[: centre.x.size]
        last_move = np.inf if self._last_move is None else np.abs(self._last_move)
        is_slow = abs(move) > _LINEAR_RATE * last_move
        squares = (move / units) ** 2
        is_real = subproblem.hessian.nnz and step.decrease > 1e-4 * self._tolerance
        if is_real and squares[is_slow].sum() > squares.sum() / 2:
            yield from (length * move for length in _EXTRAPOLATIONS)  # it may near an inflection
        weakest = Face(subproblem, step, is_firm=True).weakest(int(self._state["iterations"]))
        if weakest is None:
            return
        move = subproblem.move(weakest[0])
        shares = abs(move) / np.maximum(abs(centre.x), units)
        move /= shares.max()
        fall = -weakest[1] * subproblem.f_unit * np.sum((move / units) ** 2) / 2
        is_untried = (centre.x == self._state["first_x"])[shares.argmax()]
        is_suspect = is_untried or fall * _PROBE_LENGTHS[-1] ** 2 > self._tolerance
        for length in _PROBE_LENGTHS if is_suspect else _PROBE_LENGTHS[-1:]:
            yield from (length * move, -length * move)

    def _beside_saddle(self, centre: Point, subproblem: Subproblem, step: Step) -> Point | None:
        """A lower point, if a probe finds one."""
        for move in self._doubtful_moves(centre, subproblem, step):
            x = self._region.restored(centre.x + move, np.zeros(0, int), abs(move) + abs(centre.x))
            if not self._region.holds(x) or (x == centre.x).all():
                continue
            trial = self._evaluator.evaluate(x)
            if self._merit(trial) < self._merit(centre) - self._tolerance:
                self._damping, self._gain = max(self._damping, _FIRST_DAMPING), np.inf
                self._last_move = x - centre.x
                return trial
        return None

    def _claim(self, point: Point, subproblem: Subproblem, step: Step, decrease: float) -> None:
        """It returns if the stopping test refuses."""
        model, evaluator = self.model_of(point.trace), self._evaluator
        if (unseen := evaluator.unseen_sides(step)).any():  # the test wants to see them violated
            rows = np.flatnonzero(unseen)
            slopes = model.cuts(step.multipliers, rows + 1)[0]
            sizes = abs(slopes) @ np.maximum(abs(point.x), self._state["x_scale"])
            change = np.linalg.lstsq(slopes, 1e-4 * np.sign(unseen[rows]) * sizes, rcond=1e-6)[0]
            evaluator.evaluate(self._region.clipped(point.x + change))
        evaluator.hand_in(point.x, model, step, decrease, subproblem.slopes)
