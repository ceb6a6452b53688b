"""A run of any method: its state, the requests that it answers itself, and its result."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import _driver
from ._certificate import certificate, multipliers
from ._checks import Array, Function, matrix, point
from ._constraints import Constraints, largest_violation
from ._functions import VectorFunction
from ._memory import require_room
from ._methods import Method, checked_options, choose
from ._result import Result
from ._state import Need, Sizes, State
from ._status import EMPTY_POLYHEDRON, MESSAGES, NOT_FINITE_AT_START, Status


class Run:
    """`request` holds the bits that the driver waits for, at the point `x`."""

    def __init__(
        self,
        x0: ArrayLike,
        method: str | Method | None,
        bounds: Any,
        constraints: Any,
        options: Mapping[str, Any],
        hess: Function | None = None,
        pieces: VectorFunction | None = None,
    ) -> None:
        start = point("x0", x0)
        self.constraints = region = Constraints(bounds, constraints, start.size)
        self.method = choose(method, start.size, region.kinds)
        self.settings = checked_options(self.method, options)
        self.hess, self.pieces = hess, pieces
        self.njev = 0

        sizes = Sizes(self.method.number, start.size, int(region.bounds is not None), region.rows)
        sizes = sizes._replace(bundle_size=int(self.settings.get("bundle_size", 0)))
        require_room(self.method, sizes, region.kinds)
        if pieces is not None or region.nonlinear:
            # Their numbers show only in their values, which may exist only within the region.
            start = self._feasible(start, sizes._replace(pieces=int(pieces is not None)))
            sizes = sizes._replace(
                nonlinear=region.count_nonlinear(start),
                pieces=0 if pieces is None else pieces.values(start).size,
            )
            require_room(self.method, sizes, region.kinds)

        self.state = state = State(sizes)
        region.write(state)
        state["has_hessian"] = hess is not None
        state["max_evaluations"] = min(20_000 + 200 * start.size, 200_000)
        for name, value in self.settings.items():
            if name != "bundle_size":
                state[name] = value
        self.x = state["x"]
        self.x[:] = start
        self.request = _driver.step(state.memory)

    def _feasible(self, x: Array, sizes: Sizes) -> Array:
        state = State(sizes)
        self.constraints.write(state)
        state["x"] = x
        _driver.step(state.memory)
        return state["x"].copy()

    def advance(self) -> None:
        """Answer all of the request but f and g, and take the next one."""
        state, request, x, bounds = self.state, self.request, self.x, self.constraints.bounds
        if request & Need.HESSIAN and self.hess is not None:
            state["hessian"] = matrix("the value of hess", self.hess(x.copy()), (x.size, x.size))
        if self.pieces is not None:
            calls = self.pieces.calls
            if request & Need.PIECES:
                state["pieces"] = self.pieces.values(x)
                calls = self.pieces.calls
            if request & Need.JACOBIAN:
                state["jacobian"] = self.pieces.jacobian(x, bounds)
                self.njev += 1
            state["evaluations"] += self.pieces.calls - calls
        for c in self.constraints.nonlinear:
            if request & Need.CONSTRAINTS:
                state["constraints"][c.rows] = c.function.values(x)
            if request & Need.CONSTRAINT_JACOBIAN:
                state["constraint_jacobian"][c.rows] = c.function.jacobian(x, bounds)
        self.request = _driver.step(state.memory)

    def halt(self, status: Status) -> None:
        _driver.halt(self.state.memory, status)
        self.request = 0

    def result(self) -> Result:
        state = self.state
        status, evaluations = Status(int(state["status"])), int(state["evaluations"])
        message = MESSAGES[status]
        if status == Status.NOT_FINITE and not state["started"]:
            message = NOT_FINITE_AT_START
        elif status == Status.INFEASIBLE and not evaluations:
            message = EMPTY_POLYHEDRON
        x, cuts = state["best_x"].copy(), certificate(state)
        return Result(
            x=x,
            fun=float(state["best_f"]) if evaluations else np.nan,
            success=status == Status.SUCCESS,
            status=status,
            message=message,
            method=self.method.name,
            nit=int(state["iterations"]),
            nfev=evaluations,
            njev=self.njev,
            maxcv=largest_violation(state, x),
            stationarity=float(state["stationarity"]),
            multipliers=multipliers(state, self.constraints, cuts),
            certificate=cuts,
        )
