"""A user's function, called on traced arrays, and held to what a plain call returns."""

from typing import Any, NamedTuple

import numpy as np

from .._core.checks import Array, Function, reals
from .array import ACTIVE, Traced, gathered, lift
from .errors import LeftTrace, Untraceable, explained, untraceable
from .stand_ins import StandIns
from .tape import Indices, Tape


class _Way(NamedTuple):
    stand_ins: StandIns | None
    allows_objects: bool


# The ways to call a function, from the best. A run keeps to the first that serves.
_STAND_INS = (None, StandIns(buffers=False), StandIns(buffers=True))
_WAYS = [_Way(each, False) for each in _STAND_INS] + [_Way(each, True) for each in _STAND_INS[::-1]]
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
        self._way: _Way | None = None
        self._calls = self._size = 0
        self._writes = True  # it assigns to traced arrays, until a call has shown otherwise
        self._ramp: Indices | None = None
        self._kept: dict[Any, Any] = {}

    def __call__(self, x: Array) -> tuple[Array, Array]:
        trace = self.trace(x)
        return trace.values, trace.jacobian()

    def trace(self, x: Array, tape: Tape | None = None) -> Trace:
        """On a tape of its own, or after what another function has recorded at the same x."""
        self._calls += 1
        tape = tape or Tape(x, self._ramp)
        failures: dict[_Way, Exception] = {}
        is_first, with_branches = self._way is None, None
        for way in [self._way] * (not is_first) + [w for w in _WAYS if w is not self._way]:
            assert way is not None
            if with_branches and way.allows_objects:
                break
            mark = tape.mark()
            try:
                trace = self._attempt(x, tape, way)
            except Exception as error:
                if (
                    isinstance(error, np.linalg.LinAlgError) and not is_first
                ):  # f is undefined there
                    values = np.full(self._size, np.nan)
                    return Trace(tape, tape.store(values), values)
                if not failures:
                    self._plain(x)  # an error that is the function's own is raised here
                failures[way] = error
            else:
                if not (is_first and way is _WAYS[0] and tape.has_branches):
                    self._way = way
                    return trace
                with_branches = way  # they may be those of Python's max
            tape.rewind(mark)
        if with_branches:
            self._way = with_branches
            return self._attempt(x, tape, with_branches)
        lost = [error for error in failures.values() if isinstance(error, Untraceable)]
        failure = failures[_WAYS[-2]]
        raise lost[0] if lost else explained(self.name, failure, self.fun) from failure

    def _attempt(self, x: Array, tape: Tape, way: _Way) -> Trace:
        mark = tape.mark()
        tape.begin(self.overwrites, self._writes, self._kept)
        tape.allows_objects, tape.is_open = way.allows_objects, True
        token = ACTIVE.set(tape)
        try:
            fun = way.stand_ins.of(self.fun) if way.stand_ins else self.fun
            elements = self._elements(fun(Traced(tape, tape.range(1, 1 + x.size)), *self.args))
        except Exception:
            if tape.is_writable or not tape.was_written:
                raise
        finally:
            ACTIVE.reset(token)
            tape.is_open = False
        self._writes, self._ramp = tape.was_written, tape.ramp
        if tape.was_written and not tape.is_writable:
            tape.rewind(mark)
            return self._attempt(x, tape, way)
        self.overwrites, self._size = tape.has_overwritten(), elements.size
        trace = Trace(tape, elements, tape.values[elements])
        is_due = self._calls.bit_count() == 1 and self._calls.bit_length() % 2
        if tape.is_doubtful or is_due or way is not self._way:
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
            sizes = np.nan_to_num(abs(tape.values[: tape.size]), copy=False, posinf=0.0)
            room = _AGREEMENT * (abs(plain) + _AGREEMENT * sizes.max())
            with np.errstate(invalid="ignore"):
                if (abs(plain - traced) < room)[is_open & (plain != traced)].all():
                    return
        self.is_random = self.is_random or not np.array_equal(plain, self._plain(x), equal_nan=True)
        if not self.is_random:
            shown = {"plain": plain.squeeze(), "traced": traced.squeeze()}
            raise untraceable(self.name, _DISAGREES.format(**shown), tape.doubtful_line, self.fun)
