"""The user's functions, with their answers checked and their derivatives supplied."""

from collections.abc import Callable, Iterable
from time import monotonic
from typing import TYPE_CHECKING, Any

import numpy as np

from .._core.checks import Array, Function, function, matrix, optional_executor, reals, unknown
from .._core.state import State
from .._derivatives import autodiff
from .._derivatives.basis import Aim
from .._derivatives.differences import Differences, OutOfBudget
from .._derivatives.parallel import Pool
from .._tracing.errors import Untraceable

if TYPE_CHECKING:
    from .._tracing.function import TracedFunction

_TRACED = "numpy"
_DIFFERENCES = ("2-point", "3-point", "cs")  # SciPy's names; all get the same differences


def as_tuple(args: Any) -> tuple[Any, ...]:
    return args if isinstance(args, tuple) else (args,)


class VectorFunction:
    """Values and their Jacobian, from `jac` in any of its forms. The last answer is remembered."""

    relative_step: Array | None = None
    traced: "TracedFunction | None" = None
    deadline = np.inf  # a time of `time.monotonic`, after which no differences are worth a call
    target = -np.inf  # a value that ends the run, and so needs no derivative
    allows: Callable[[Array], bool] | None = None  # the points at which it may be called

    def __init__(
        self, fun: Function, jac: Any, args: Any, prefix: str = "", executor: Any = None
    ) -> None:
        function(f"{prefix}fun", fun)
        if isinstance(jac, np.bool_):
            jac = bool(jac)
        names = (_TRACED, *autodiff.LIBRARIES, *_DIFFERENCES)
        if isinstance(jac, str) and jac not in names:
            raise ValueError(unknown(f"{prefix}jac", jac, names))
        if not (callable(jac) or isinstance(jac, str | bool | None)):
            raise TypeError(f"{prefix}jac must be callable, True, None or a name, not {jac!r}")
        optional_executor(executor)
        self.fun, self.jac, self.args, self.prefix = fun, jac, as_tuple(args), prefix
        self._pool = None if executor is None else Pool(executor, fun, self.args, self._spend)
        self.library = jac if isinstance(jac, str) and jac not in _DIFFERENCES else None
        self.by_differences = not (callable(jac) or jac is True or self.library)
        self._automatic: autodiff.Automatic | None = None
        if self.library:
            self.try_library(self.library)
        self.region = Differences(self._evaluate_all, -np.inf, np.inf)
        self.size: int | None = None
        self.calls, self.most_calls = 0, np.inf
        self.nan_at_kink = False
        self._last: tuple[Array, Array, Any] | None = None
        self._state: State | None = None  # of the last differences
        self._planned: Aim | None = None
        self._centre = np.zeros(0)  # the run's point, beside which autodiff may choose others

    def try_library(self, library: str) -> None:
        """In place of differences, use that library if the function is written for it."""
        name = f"{self.prefix}fun"
        if library == _TRACED:
            from .._tracing.function import TracedFunction

            self.traced = TracedFunction(self.fun, self.args, name)
        else:
            self._automatic = autodiff.Automatic(library, name, on_trial=not self.library)
        self.by_differences = False

    def use_relative_step(self, given: Any, n: int) -> None:
        """SciPy's `finite_diff_rel_step`."""
        if given is None:
            return
        steps = reals(f"{self.prefix}finite_diff_rel_step", given)
        if steps.size not in (1, n) or not (np.isfinite(steps) & (steps != 0)).all():
            raise ValueError(
                f"{self.prefix}finite_diff_rel_step is {given}, but must be one finite number"
                f" other than 0, or {n} of them"
            )
        self.relative_step = steps

    def forget(self) -> None:
        self._last = None

    def _spend(self) -> None:
        if self.calls >= self.most_calls or (self.calls and monotonic() > self.deadline):
            raise OutOfBudget
        self.calls += 1

    def _checked(self, answer: Any, x: Array) -> Array:
        if self.size is None and np.ma.is_masked(answer) and answer.count():
            raise ValueError(
                f"{self.prefix}fun returned masked values at the start. To leave them out, return"
                " their `.compressed()`; at later points a mask counts as NaN."
            )
        values = reals(f"the value of {self.prefix}fun", answer, self.size)
        self.size = values.size
        return values

    def _as_jacobian(self, derivative: Any, n: int) -> Any:
        return matrix(f"the value of {self.prefix}jac", derivative, (self.size or 0, n))

    def _evaluate_all(self, points: Iterable[Array]) -> list[Array]:
        with np.errstate(**self.region.callers_rules):
            if self._pool is None or not self.by_differences:
                return [self._call(y)[0] for y in points]
            return [self._checked(*answer) for answer in self._pool.answers(points)]

    def _with_args(self, x: Any) -> Any:
        return self.fun(x, *self.args)

    def _differentiated(self, x: Array) -> tuple[Array, Array]:
        assert self._automatic is not None
        if self.allows and self.size and not (self.allows(x) or np.array_equal(x, self._centre)):
            return np.full(self.size, np.nan), np.full((self.size, x.size), np.nan)
        self._spend()
        answer, derivative = self._automatic.differentiate(self._with_args, x.copy())
        return self._checked(answer, x), self._as_jacobian(derivative, x.size)

    def _call(self, x: Array) -> tuple[Array, Any]:
        if self.traced is not None:
            self._spend()
            try:
                values, jacobian = self.traced(x)
                return self._checked(values, x), jacobian
            except Untraceable:
                if self.library:
                    raise
                self.traced, self.by_differences = None, True
        if (automatic := self._automatic) is None:
            return self._call_plainly(x)
        self._centre = x
        try:
            values, jacobian = automatic.at(self._differentiated, x, self.region)
        except Exception as error:
            if not automatic.on_trial:
                raise
            try:
                answer = self._call_plainly(x)
            except Exception:
                if automatic.has_worked:  # so it takes only the library's arrays
                    raise error from None
                raise
            self._automatic, self.by_differences = None, True
            return answer
        self.nan_at_kink = bool(np.isfinite(values).all()) and not np.isfinite(jacobian).all()
        return values, jacobian

    def _call_plainly(self, x: Array) -> tuple[Array, Any]:
        self._spend()
        answer, derivative = self.fun(x.copy(), *self.args), None
        if self.jac is True:
            if isinstance(answer, float) and not np.isfinite(answer) and self.size:
                answer = np.full(self.size, answer), np.full((self.size, x.size), np.nan)
            if not isinstance(answer, tuple | list) or len(answer) != 2:
                raise TypeError(f"with jac=True, {self.prefix}fun must return (values, jacobian)")
            answer, derivative = answer
        return self._checked(answer, x), derivative

    def values(self, x: Array) -> Array:
        if self._last is None or not np.array_equal(self._last[0], x):
            values, derivative = self._call_with_differences(x) or self._call(x)
            self._last = x.copy(), values, derivative
        return self._last[1]

    def _call_with_differences(self, x: Array) -> tuple[Array, None] | None:
        """If there are workers for all, the differences that x should need start with it."""
        self._planned, pool, state = None, self._pool, self._state
        if pool is None or state is None or pool.workers <= x.size:
            return None
        if (
            self.allows
            or self.relative_step is not None
            or self.calls + 3 * x.size + 3 > self.most_calls
        ):
            return None
        with self.region.quietly():
            self._planned, points = self._plan(x, state)
        pool.begin([x, *points])
        return self._evaluate_all([x])[0], None

    def _plan(self, x: Array, state: State) -> tuple[Aim | None, list[Array]]:
        """The aim and the points of the differences, before the values at x are known."""
        return None, []

    def jacobian(self, x: Array, state: State) -> Any:
        """Differences take their steps from what the run has seen."""
        if callable(self.jac):
            return self._as_jacobian(self.jac(x.copy(), *self.args), x.size)
        values = self.values(x)
        if not self.by_differences:
            assert self._last is not None
            return self._as_jacobian(self._last[2], x.size)
        if not np.isfinite(values).all():
            return np.full((values.size, x.size), np.nan)
        self._state = state
        with self.region.quietly():
            return self._differences(x, values, state)

    def _differences(self, x: Array, values: Array, state: State) -> Array:
        raise NotImplementedError
