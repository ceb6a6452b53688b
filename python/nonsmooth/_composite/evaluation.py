"""The composite method's side of a run: it evaluates points, and hands in its evidence.

The driver keeps the best point, the history and the budget, and the stopping test alone grants
success.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._core.checks import Array
from .._core.state import Need, Sizes
from .._problem.terms import is_sparse
from .._run import sparse_qp
from .._run.qp_solvers import Region
from .._run.run import Run
from .._run.watch import Watch
from .._tracing.function import Trace, TracedFunction
from .._tracing.tape import Tape
from .model import Model
from .subproblem import Step

_AGGREGATE = -1  # a cut's source, as in fortran/run/cuts.f90


class Ended(Exception):
    """The run has."""


class Point(NamedTuple):
    """The trace has f, and then the values of the nonlinear constraints."""

    x: Array
    trace: Trace
    is_finite: bool


class CompositeRun(Run):
    """Its linear constraints stay sparse if one of them is."""

    def _sizes(self, start: Array) -> tuple[Sizes, Array]:
        region = self.constraints
        if not (
            any(is_sparse(linear.normals) for linear in region.linear) and sparse_qp.is_installed()
        ):
            return super()._sizes(start)
        rows = sparse.csr_array(region.compressed()[::-1], (region.rows, region.n))
        box = region.bounds or (np.full(region.n, -np.inf), np.full(region.n, np.inf))
        lower, upper = map(
            np.concatenate, zip(*(linear.limits for linear in region.linear), strict=True)
        )
        start = sparse_qp.nearest_point(Region(box[0], box[1], rows, lower, upper), start)[1]
        sizes = Sizes(self.method.number, region.n, region.bounds is not None, region.rows)
        return sizes._replace(
            nonlinear=region.count_nonlinear(start), row_entries=max(rows.nnz, 1)
        ), start

    def take_step(self) -> None:
        self.request = self._step()
        self.empty_journal()


class Evaluator:
    def __init__(self, run: CompositeRun, watch: Watch, functions: list[TracedFunction]) -> None:
        self.run, self.state, self._watch, self._functions = run, run.state, watch, functions

    def trace(self, x: Array) -> Trace:
        tape = Tape(x)
        elements = [function.trace(x, tape).elements for function in self._functions]
        if elements[0].size != 1:
            raise TypeError(f"fun must return one number, but returned {elements[0].size}")
        every = np.concatenate(elements)
        return Trace(tape, every, tape.values[every])

    def evaluate(self, x: Array, trace: Trace | None = None, allowance: float = 0.0) -> Point:
        """It becomes the best point if f is lower there, or higher by less than the allowance."""
        state, trace = self.state, trace or self.trace(x)
        slopes = trace.jacobian()
        state["x"], state["f"], state["g"] = x, trace.values[0], slopes[0]
        if state.sizes.nonlinear:
            state["constraints"], state["constraint_jacobian"] = trace.values[1:], slopes[1:]
        state["allowance"] = allowance
        self._go_on()
        return Point(x, trace, bool(np.isfinite(slopes).all()))

    def _go_on(self) -> None:
        self.run.take_step()
        self.look()

    def look(self) -> None:
        self._watch.look()
        if not self.run.request:
            raise Ended

    def count_iteration(self, decrease: float) -> None:
        state = self.state
        state["iterations"] += 1
        state["stationarity"] = max(decrease, 0.0) / state["tolerance"] * state["tol"]

    def unseen_sides(self, step: Step) -> Array:
        """The multipliers of limits that no point has violated, and so may exclude nothing."""
        state, multipliers = self.state, step.multipliers.outputs[1:]
        is_seen = state["violated_sides"] & np.where(multipliers > 0, 2, 1) != 0
        return np.asarray(
            multipliers * ~is_seen * (state["constraint_lower"] < state["constraint_upper"])
        )

    def hand_in(self, x: Array, model: Model, step: Step, decrease: float, sizes: Array) -> None:
        """The cuts at x with the step's multipliers. The model allows that decrease from x.

        `sizes` are those of each variable's slopes, which may cancel in every subgradient so far.
        """
        state, multipliers = self.state, step.multipliers.outputs
        outputs = np.flatnonzero(multipliers)
        slopes, errors = model.cuts(step.multipliers, outputs)
        values = model.values[outputs] - errors
        slot = 0 if state["cut_best"] != 1 else 1
        state["cut_count"], state["con_count"] = max(state["cut_count"], slot + 1), outputs.size - 1
        for store, slots, own in (
            ("cut", slice(slot, slot + 1), slice(1)),
            ("con", slice(outputs.size - 1), slice(1, None)),
        ):
            state[f"{store}_weights"] = 0
            parts = {
                "points": x,
                "subgradients": slopes[own],
                "values": values[own],
                "weights": multipliers[outputs[own]],
                "owners": outputs[own],
                "sources": _AGGREGATE,
            }
            for name, value in parts.items():
                state[f"{store}_{name}"][slots] = value
        if state.sizes.bounds:
            state["bound_multipliers"] = step.of_bounds
        state["row_multipliers"] = step.of_rows
        state["model_decrease"] = max(decrease, 0.0)
        state["g"] = sizes
        state["request"] = Need.SUBPROBLEM
        self._go_on()
