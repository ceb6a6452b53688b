"""A traced problem's way through the methods.

The composite method begins. The default method goes on from its best point, with the trace's
subgradients, where the model cannot hold the problem. Where the model is only costly, the default
method gets about the time that the conic solves would take, and they follow if that is too little.
"""

from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from importlib.util import find_spec
from typing import Any

from .._core.checks import Array, Function, real
from .._core.interior_point import solver_library
from .._core.memory import TooLargeError
from .._core.methods import COMPOSITE, SHARED_OPTIONS, Method
from .._core.status import Status
from .._problem.constraints import Constraints
from .._problem.objective import Objective
from .._result.result import Result
from .._run.choice import new_run
from .._run.loop import Loop
from .._run.run import Run
from .._run.same_problem import value_of
from .._run.steps import solve
from .._run.watch import Watch
from .._tracing.errors import Untraceable
from .._tracing.function import TracedFunction

_CARRIED = ("iterations", "evaluations", "first_f", "first_slope", "first_rounding", "reach")


def _obstacle(region: Constraints, options: Mapping[str, Any]) -> str:
    """Why the composite method cannot be tried, or nothing."""
    given = {name for name, value in options.items() if value is not None}
    if given - SHARED_OPTIONS.keys():
        return f"it has no option {min(given - SHARED_OPTIONS.keys())!r}"
    if "gap" in given:
        return "gap asks for a bound from the default method's cuts"
    if options.get("noise"):
        return "the values are noisy"
    if region.domain:
        return "it cannot keep to keep_feasible"
    if any(
        c.function.jac is True or c.function.library not in (None, "numpy")
        for c in region.nonlinear
    ):
        return "a constraint cannot be traced"
    if not (find_spec("clarabel") and find_spec("scipy")):
        return "the extra `sparse` is not installed"
    return ""


class _Course:
    def __init__(
        self, objective: Objective, region: Constraints, loop: Loop, is_named: bool
    ) -> None:
        self._objective, self._region, self._loop = objective, region, loop
        self._minds_cost, self._has_restarted = not is_named, False
        self._found = self.reason = ""
        self._trial_calls = 0  # that the default method gets, before the composite one goes on

    def new_run(self, method: str | Method | None, x: Array, *_: Any) -> Run:
        if method in (COMPOSITE, COMPOSITE.name):
            from .evaluation import CompositeRun

            return CompositeRun(x, COMPOSITE, None, self._region, self._loop.options)
        return new_run(x, method, self._region, self._loop.options, None)

    def _composite_steps(self, run: Any, watch: Watch) -> None:
        from .cost import TooCostly
        from .evaluation import Ended, Evaluator
        from .graph import CannotHold
        from .method import Composite

        if not run.request:
            return
        functions = [
            each.traced or TracedFunction(each.fun, each.args, f"{each.prefix}fun")
            for each in (self._objective, *(c.function for c in self._region.nonlinear))
        ]
        evaluator = Evaluator(run, watch, functions)
        method = Composite(evaluator, self._minds_cost)
        self.reason, self._trial_calls = "", 0
        try:
            start = evaluator.evaluate(
                (run.state["best_x"] if run.state["best_source"] else run.x).copy()
            )
            if any(function.is_random for function in functions):
                raise CannotHold("the values are random")
            method.iterate(start)
        except Ended:
            pass
        except Untraceable:
            self._objective.values(run.x.copy())  # it raises if the fault is the objective's
            self.reason = "a constraint cannot be traced"
        except CannotHold as error:
            self.reason = str(error)
            if isinstance(error, TooCostly):
                self._trial_calls, self._minds_cost = error.calls, False
        self._found = method.found or self._found
        run.halt(Status.STALLED)

    def _oracle(self, x: Array) -> tuple[float, Array]:
        assert self._objective.traced is not None
        values, jacobian = self._objective.traced(x)
        return real("the value of fun", values), jacobian[0]

    def _default_steps(self, run: Run, watch: Watch) -> None:
        limit = run.state["max_evaluations"]
        whole = int(limit)
        if self._trial_calls:
            limit[...] = min(whole, int(run.state["evaluations"]) + self._trial_calls)
        solve(run, self._oracle, watch)
        limit[...] = whole

    def _next_method(self, run: Run) -> Method | str | None:
        """ "auto" for the default method, and None at the end."""
        state = run.state
        has_room = state["evaluations"] < state["max_evaluations"] and not run.is_late
        if not (has_room and state["iterations"] < state["max_iterations"]):
            return None
        if run.method is COMPOSITE:
            return (
                "auto"
                if self.reason and state["status"] in (Status.STALLED, Status.NOT_FINITE)
                else None
            )
        if self._trial_calls and state["status"] == Status.STALLED and not self._has_restarted:
            self._has_restarted = True  # a fresh start is far cheaper than the conic solves
            return "auto"
        has_failed = state["status"] in (Status.STALLED, Status.BUDGET_SPENT)
        return COMPOSITE if self._trial_calls and has_failed else None

    def result(self, run: Run) -> Result:
        while True:
            steps = self._composite_steps if run.method is COMPOSITE else self._default_steps
            result, last = self._loop.result_of(run, self._objective, steps), run
            if (method := self._next_method(last)) is not None:
                with suppress(TooLargeError):
                    run = self.new_run(method, result.x)
            if run is last:
                break
            run.x0, run.journals = last.x0, [last.journal()]
            for name in _CARRIED:
                run.state[name] = last.state[name]
            run.begin()
        if run.method is not COMPOSITE and self.reason:
            self._found += f"{'; ' * bool(self._found)}not composite, since {self.reason}"
        if self._found:
            result["structure"] = self._found
        return result


def solve_traced(
    objective: Objective, start: Array, region: Constraints, loop: Loop, is_named: bool
) -> Result:
    course = _Course(objective, region, loop, is_named)
    course.reason = _obstacle(region, loop.options)
    if is_named:
        solver_library("clarabel", f"method {COMPOSITE.name!r}")
        if course.reason:
            raise ValueError(f"method {COMPOSITE.name!r} cannot be used, since {course.reason}")
    value: Function = partial(value_of, objective)
    run = loop.resumed(start, region, value, rebuild=course.new_run)
    return course.result(
        run or loop.begun(course.new_run(None if course.reason else COMPOSITE, start))
    )
