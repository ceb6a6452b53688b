"""A checkpoint holds no functions, so only their values can show that they are the same."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._core.checks import Array, reals
from .._core.warn import warn
from .._problem.objective import Objective
from .run import Run

_ROUNDING = 1e3 * float(np.finfo(float).eps)  # another machine may add in another order
_DEVIATIONS = 100  # of a noisy value; wide, since two calls give a poor estimate of one


def value_of(objective: Objective, run: Run, x: Array) -> Array:
    if objective.jac is not True:
        objective.forget()
        return objective.values(x)
    answer: Any = objective.fun(x.copy(), *objective.args)
    if not isinstance(answer, tuple | list) or len(answer) not in (2, 3):
        raise TypeError(f"with jac=True, fun must return (f, g), not {answer!r:.200}")
    if len(answer) == 3 and answer[2] is not None and run.payloads.form is not None:
        run.payloads.flattened(answer[2])  # brings back the keys that the file could not hold
    return reals("the value of fun", answer[0])


def _require_same(name: str, evaluate: Callable[[], Array], stored: Array, allowed: Any) -> None:
    found = evaluate()
    if np.all(abs(found - stored) <= allowed):
        return
    scatter = abs(evaluate() - found)
    if not np.all(abs(found - stored) <= allowed + _DEVIATIONS * scatter):
        raise ValueError(
            f"the checkpoint is of another problem: at its best point {name} was {stored.squeeze()}"
            f", but is now {found.squeeze()}. Name another file, or delete it. If the values vary"
            " from run to run, say by how much with the option noise."
        )


def require_same_problem(run: Run, value: Callable[[Array], Any], x0: Array) -> None:
    """It costs a call of each function, which is not counted and changes no iterate."""
    state = run.state
    x, f = state["best_x"].copy(), state["best_f"].reshape(1)
    if state["best_source"] and np.isfinite(f[0]):
        first = np.nan_to_num(abs(state["first_f"]), posinf=0)
        noise = max(float(state[name]) for name in ("stated_noise", "noise", "rounding"))
        allowed = state["tol"] * abs(f) + state["atol"] + _ROUNDING * first + _DEVIATIONS * noise
        _require_same("fun", lambda: np.asarray(value(x)), f, allowed)
        for c in run.constraints.nonlinear:

            def evaluate(function: Any = c.function) -> Array:
                learned = function.model
                function.forget()
                function.model = learned
                return np.asarray(function.values(x))

            stored = state["best_constraints"][c.rows]
            allowed = state["tol"] * abs(stored) + state["constraint_slack"][c.rows]
            if np.isfinite(stored).all():
                _require_same(c.name, evaluate, stored, allowed)
    if run.x0.size and not (np.array_equal(x0, run.x0) or np.array_equal(x0, x)):
        warn("x0 has no effect: the run goes on from its checkpoint, which had another start")
