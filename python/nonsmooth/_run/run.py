"""A run of any method: its state, the requests that it answers itself, and its result."""

from collections.abc import Mapping
from math import inf
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _driver
from .._core.checks import Array, Function, matrix, point, real, reals
from .._core.memory import require_room
from .._core.methods import LIMITED_MEMORY, METRIC_BUNDLE, STAGED, Method, checked_options, choose
from .._core.state import Need, Sizes, State
from .._core.status import GAP_PROVED, ON_A_PLATEAU, OUT_OF_TIME, STALLED_WITH_FEW_CUTS, Status
from .._core.threads import thread_count
from .._core.warn import warn
from .._derivatives.autodiff import NAN_AT_KINK
from .._problem.constraints import Constraints, largest_violation
from .._problem.functions import VectorFunction
from .._problem.shapes import Shapes
from .._result.certificate import certificate, multipliers
from .._result.message import accuracy, evidence, may_be_on_plateau, message, noise
from .._result.primal import Payloads
from .._result.result import Record, Result
from .archive import Archive
from .kept_cuts import KeptCuts, warn_of_wrong_cut
from .record import kept_record
from .running_bound import RunningBound

_VALUE = int(Need.VALUE)
_FLOAT = np.dtype(np.float64)
_NOT_IN_THE_STATE = ("bundle_size", "gap", "target")  # of the settings
_PROGRESS = """
    max_evaluations has_hessian evaluations iterations first_x first_f first_slope reach best_x
    best_f best_violation best_source best_constraints constraint_slack constraint_unit
    """.split()  # noqa: SIM905
_JOURNAL_PERIOD = 256  # evaluations; the journal holds twice as many

_driver.watch_signals()


class Run:
    """After `begin`, `request` holds the bits that the driver waits for, at the point `x`."""

    shapes: Shapes | None = None  # of a `Solver`'s x0
    deadline = inf  # a time of `time.monotonic`
    by_differences = False  # then its cuts prove nothing
    kept: KeptCuts | None = None  # from a warm start
    cuts_refuted = False  # a value has contradicted one of those
    has_proved_gap = False
    is_late = False  # it was the deadline that ended the run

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
        if isinstance(constraints, Constraints):  # whoever made them has checked x0
            start = np.asarray(x0)
        else:
            start = point("x0", x0)
            constraints = Constraints(bounds, constraints, start.size)
        constraints.compare_with_start(start)
        self.x0 = start
        self.constraints: Constraints = constraints
        self.method = choose(method, start.size, constraints.kinds)
        self.settings = checked_options(self.method, options)
        self.hess, self.pieces = hess, pieces
        self.keeps_feasible = bool(constraints.domain)
        self.payloads, self.bound = Payloads(), RunningBound()
        self.request = self.jacobians = 0
        self.is_automatic = False  # a first answer that has terms may still change the method
        self.journals: list[Array] = []

        sizes, start = self._sizes(start)
        self.state = state = State(sizes)
        constraints.write(state)
        if self.method is STAGED:
            _driver.set_threads(thread_count())
        if hess is not None:
            state["has_hessian"] = 1
        state["max_evaluations"] = min(20_000 + 200 * start.size, 200_000)
        self.apply(self.settings)
        self.x = state["x"]
        self.x[:] = start
        self._f, self._g, self._memory = state.scalar("f"), state["g"], state.memory
        self._until_emptying = _JOURNAL_PERIOD

    def _sizes(self, start: Array) -> tuple[Sizes, Array]:
        region, pieces = self.constraints, self.pieces
        bounded, bundle_size = region.bounds is not None, self.settings.get("bundle_size", 0)
        sizes = Sizes(self.method.number, start.size, bounded, region.rows, 0, 0, int(bundle_size))
        require_room(self.method, sizes, region.kinds)
        if pieces is None and not region.nonlinear:
            return sizes, start
        # Their numbers show only in their values, which may exist only within the region.
        start = region.nearest_point(start)
        if pieces is not None:
            region.confine(pieces)
            sizes = sizes._replace(pieces=pieces.values(start).size)
        sizes = sizes._replace(nonlinear=region.count_nonlinear(start))
        require_room(self.method, sizes, region.kinds)
        return sizes, start

    @property
    def stage(self) -> Method:
        """The method that is taking the steps."""
        if self.method is not STAGED:
            return self.method
        return LIMITED_MEMORY if self.state["is_opening"] else METRIC_BUNDLE

    @property
    def has_cuts(self) -> bool:
        """Those in its store are of f. The linearizations of pieces need not be."""
        return self.pieces is None

    def apply(self, settings: Mapping[str, float]) -> None:
        for name, value in settings.items():
            if name not in _NOT_IN_THE_STATE:
                self.state[name] = value
        if "gap" in settings:
            self.state["stated_convex"] = 1

    def begin(self) -> None:
        self.request = _driver.step(self.state.memory)

    def _step(self) -> int:
        return _driver.step(self._memory)

    def _flattened(self, payload: Any) -> Array:
        return self.payloads.flattened(payload)

    def advance(self) -> None:
        """Answer all of the request but f and g, which the caller has written, and take a step."""
        state, request, x = self.state, self.request, self.x
        if request & Need.HESSIAN and self.hess is not None:
            state["hessian"] = matrix("the value of hess", self.hess(x.copy()), (x.size, x.size))
        if self.pieces is not None and not (request & Need.PIECES and self._withholds()):
            if request & Need.PIECES:
                state["pieces"] = self.pieces.values(x)
            if request & Need.JACOBIAN:
                state["jacobian"] = self.pieces.jacobian(x, state)
                self.jacobians += 1
            state["evaluations"] = self.pieces.calls - bool(request & Need.PIECES)
        self.constraints.answer(state, x, request)
        self.request = self._step()

    def tell(self, f: float, g: ArrayLike, payload: Any = None) -> None:
        """Answer a request for f and g. After an error nothing has changed."""
        room = self._g
        self._f[0] = f if isinstance(f, float) else real("f", f)
        if type(g) is np.ndarray and g.dtype is _FLOAT and g.shape == room.shape:
            room[...] = g
        else:
            room[...] = self._subgradient(g)
        is_wrong = self.kept is not None and self.kept.exceed(self.x, self._f[0], self.state)
        if self.request == _VALUE and payload is None and self.payloads.form is None:
            self.request = self._step()
        else:
            flat = None if payload is None else self._flattened(payload)
            lines = int(self.state["journal_count"])
            try:
                self.advance()
            finally:  # Ctrl-C during the step acts as it returns, and a checkpoint may follow
                if self.state["journal_count"] != lines:
                    self.payloads.follow(self.state, flat)
                    self.payloads.merge(self.state)
        if is_wrong:
            self._drop_kept_cuts()
        self._until_emptying -= 1
        if not self._until_emptying:
            self._until_emptying = _JOURNAL_PERIOD
            self.empty_journal()
        if self.request != _VALUE or self.keeps_feasible:
            self.serve()

    def _drop_kept_cuts(self) -> None:
        """All that the method has learned rests on them, so it starts anew at the best point."""
        state = self.state
        self.empty_journal()
        progress = {name: state[name].copy() for name in _PROGRESS}
        state.clear()
        self.constraints.write(state)
        self.apply(self.settings)
        for name, value in progress.items():
            state[name] = value
        self.x[:] = state["best_x"]
        self.kept, self.cuts_refuted, self.payloads.slots = None, True, {}
        self.begin()
        warn_of_wrong_cut()

    def _subgradient(self, g: ArrayLike) -> Array | float:
        if g is None and not np.isfinite(self._f[0]):
            return np.nan
        vector = reals("the subgradient", g)
        if vector.size != self._g.size:
            raise ValueError(
                f"the subgradient has shape {np.shape(g)}, but x0 has {self._g.size} elements"
            )
        return vector

    def serve(self) -> None:
        """Answer the requests that need no value of f, or may not have one."""
        while self.request and (not self.request & _VALUE or self._withholds()):
            self.advance()
            self.payloads.merge(self.state)

    def _withholds(self) -> bool:
        """If `keep_feasible` forbids a call of f at the trial point, tell the driver so."""
        if not self.keeps_feasible:
            return False
        is_forbidden = not self.constraints.domain.admits(self.x, self.state)
        self.state["withheld"] = is_forbidden
        if is_forbidden:
            self._f[0] = np.nan
        return is_forbidden

    def halt(self, status: Status) -> None:
        _driver.halt(self.state.memory, status)
        self.request = 0

    def empty_journal(self) -> None:
        count = self.state["journal_count"]
        self.journals.append(self.state["journal"][: int(count)].copy())
        count[...] = 0

    def journal(self) -> Array:
        """All lines so far, as in fortran/run/journal.f90."""
        latest = self.state["journal"][: int(self.state["journal_count"])]
        return np.concatenate([*self.journals, latest])

    def facts(self) -> dict[str, Any]:
        """What a kind of run holds outside its state, as entries of a checkpoint."""
        return {}

    def take_facts(self, facts: Archive) -> None:
        """Read those entries back. The state has been restored."""

    def _message(self, status: Status) -> str:
        if status == Status.BUDGET_SPENT and self.is_late:
            return OUT_OF_TIME
        has_cause = self.state["at_edge"] or self.state["is_uninformative"]
        if status == Status.STALLED and self.stage is LIMITED_MEMORY and not has_cause:
            return STALLED_WITH_FEW_CUTS
        if status != Status.NOT_FINITE:
            return message(self.state)
        functions = [self.pieces, *(c.function for c in self.constraints.nonlinear)]
        return message(self.state) + NAN_AT_KINK * any(f and f.nan_at_kink for f in functions)

    def result(self) -> Result:
        state, lines = self.state, self.journal().T.copy()
        status, evaluations = Status(int(state["status"])), int(state["evaluations"])
        x = state["best_x"].copy()
        if may_be_on_plateau(state) and not self.has_proved_gap:
            warn(ON_A_PLATEAU)
        history = Record(
            nfev=lines[0].astype(int),
            fun=lines[1],
            best=np.where(lines[3] == 0, lines[2], np.nan),
            stationarity=lines[4],
            x=lines[5 : 5 + x.size].T if x.size <= 2 else None,
        )
        result = Result(
            x=x,
            fun=float(state["best_f"]) if state["best_source"] else np.nan,
            success=status in (Status.SUCCESS, Status.TARGET_REACHED),
            status=status,
            message=self._message(status),
            method=self.stage.name,
            nit=int(state["iterations"]),
            nfev=evaluations,
            njev=history.fun.size if self.pieces is None else self.jacobians,
            maxcv=largest_violation(state, x),
            stationarity=float(state["stationarity"]),
            accuracy=accuracy(state),
            evidence=evidence(state),
            noise=noise(state),
            multipliers=multipliers(state, self.constraints),
            certificate=certificate(state),
            history=history,
            primal=self.payloads.mean(state),
        )
        if self.has_cuts:
            vars(result)["_facts"] = kept_record(self, result.certificate)
        if self.has_proved_gap:
            result.update(message=GAP_PROVED, accuracy=result.fun - self.bound.best)
        return result
