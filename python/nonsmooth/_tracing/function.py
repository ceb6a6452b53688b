"""A user's function, called on traced arrays, and held to what a plain call returns."""

from typing import Any, NamedTuple

import numpy as np

from .._core.checks import Array, Function, reals
from .array import ACTIVE, Traced, gathered, lift
from .errors import LeftTrace, Untraceable, explained, untraceable
from .stand_ins import StandIns
from .tape import Indices, Tape

# The ways to call it, from the plainest. A run keeps to the first that serves.
_WAYS = (None, StandIns(buffers=False), StandIns(buffers=True))
_AGREEMENT = 1e-7  # of a traced and a plain value, over the largest number on the tape or less

_DISAGREES = (
    "A plain call returns {plain}, but a traced call {traced}. So a value that depends on x is"
    " lost there, as when a function adds it to its plain argument in place, or catches an error."
)


class Trace(NamedTuple):
    """The values of a function, and their elements on the tape."""

    tape: Tape
    elements: Indices
    values: Array

    def jacobian(self) -> Array:
        if not np.isfinite(self.values).all():
            return np.full((self.values.size, self.tape.n), np.nan)
        return self.tape.jacobian(self.elements)


class TracedFunction:
    """Calling it gives the values and their Jacobian."""

    def __init__(self, fun: Function, args: tuple[Any, ...], name: str) -> None:
        self.fun, self.args, self.name = fun, args, name
        self.is_random = False  # two plain calls have disagreed
        self.overwrites = True  # large constants, until a call has shown otherwise
        self._way: int | None = None
        self._calls = 0
        self._kept: dict[Any, Any] = {}

    def __call__(self, x: Array) -> tuple[Array, Array]:
        trace = self.trace(x)
        return trace.values, trace.jacobian()

    def trace(self, x: Array, tape: Tape | None = None) -> Trace:
        """On a tape of its own, or after what another function has recorded at the same x."""
        self._calls += 1
        found: list[tuple[tuple[bool, bool], int, Trace]] = []
        failures: list[Untraceable] = []
        first = self._way or 0
        tape = tape or Tape(x)
        mark = tape.mark()
        for way in range(first, len(_WAYS)):
            tape.rewind(mark)
            try:
                trace = self._attempt(x, tape, way)
            except Untraceable as failure:
                failures.append(failure)
                continue
            flaws = tape.has_objects, tape.has_branches
            found.append((flaws, way, trace))
            if self._way is not None or not any(flaws) or (way and not tape.has_objects):
                break
        if not found:
            raise failures[min(1, len(failures) - 1)]
        _, self._way, trace = min(found, key=lambda each: each[:2])
        if self._way != way:
            tape.rewind(mark)
            trace = self._attempt(x, tape, self._way)
        return trace

    def _attempt(self, x: Array, tape: Tape, way: int) -> Trace:
        stand_ins = _WAYS[way]
        tape.begin(self.overwrites, self._kept)
        token, failure = ACTIVE.set(tape), None
        try:
            fun = stand_ins.of(self.fun) if stand_ins else self.fun
            elements = self._elements(fun(Traced(tape, tape.variables.copy()), *self.args))
        except Exception as error:
            failure = error
        finally:
            ACTIVE.reset(token)
        if failure:
            self._plain(x)  # an error that is the function's own is raised here
            raise explained(self.name, failure, self.fun) from failure
        self.overwrites = tape.has_overwritten()
        trace = Trace(tape, elements, tape.values[elements])
        is_due = self._calls.bit_count() == 1 and self._calls.bit_length() % 2
        if tape.is_doubtful or is_due:
            self._compare(x, trace)
        return trace

    def _elements(self, answer: Any) -> Indices:
        if isinstance(answer, list | tuple) and answer:
            answer = np.concatenate([lift(part).ravel() for part in answer])
        if answer is None or (array := lift(gathered(answer))).is_complex:
            raise LeftTrace("It must return real numbers.")
        return np.array(array.indices).ravel()

    def _plain(self, x: Array) -> Array:
        token = ACTIVE.set(None)
        try:
            answer = self.fun(x.copy(), *self.args)
            if isinstance(answer, list | tuple) and answer:
                answer = np.hstack([np.ravel(part) for part in answer])
            return reals(f"the value of {self.name}", np.ravel(answer))
        finally:
            ACTIVE.reset(token)

    def _compare(self, x: Array, trace: Trace) -> None:
        plain, traced, tape = self._plain(x), trace.values, trace.tape
        if plain.shape == traced.shape:
            is_open = np.isfinite(plain) | np.isfinite(traced)
            sizes = np.nan_to_num(abs(tape.values[: tape.size]), posinf=0.0)
            room = _AGREEMENT * (abs(plain) + _AGREEMENT * sizes.max())
            with np.errstate(invalid="ignore"):
                if (abs(plain - traced) < room)[is_open & (plain != traced)].all():
                    return
        self.is_random = self.is_random or not np.array_equal(plain, self._plain(x), equal_nan=True)
        if not self.is_random:
            shown = {"plain": plain.squeeze(), "traced": traced.squeeze()}
            raise untraceable(self.name, _DISAGREES.format(**shown), tape.doubtful_line, self.fun)
