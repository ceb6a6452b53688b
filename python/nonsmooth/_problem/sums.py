"""The objectives that `sum_of` makes."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from .._core.checks import Array, Function, reals
from .._core.warn import warn
from .._core.workers import Workers
from .terms import Terms, in_order, values_of

# Whether the terms that are missing from an evaluation are worth asking for again.
Need = Callable[[Terms], bool]

_MOST_ATTEMPTS = 8  # at one point; a part that has not answered by then is undefined there


class Sum(ABC):
    @abstractmethod
    def evaluate(self, x: Array, args: Any, need: Need | None = None) -> Terms | float:
        """The value alone, if the terms have no subgradients."""

    @abstractmethod
    def wrapped(self, wrap: Callable[[Function], Function]) -> "Sum":
        """The sum with `wrap(f)` for each function f of the user's."""

    def for_one_run(self) -> "Sum":
        """The same sum, for a time in which its data do not change."""
        return self

    def __call__(self, x: Any, *args: Any) -> Any:
        answer = self.for_one_run().evaluate(reals("x", x), args)
        return answer.summed() if isinstance(answer, Terms) else answer

    def terms(self, x: Array, args: Any, need: Need | None = None) -> Terms:
        answer = self.evaluate(x, args, need)
        if not isinstance(answer, Terms):
            if np.isfinite(answer):
                raise TypeError("with jac=True, the terms of a sum must return their subgradients")
            return Terms.of_arrays([answer], None, None, x.size)
        return answer


class SumOfParts(Sum):
    def __init__(self, workers: Workers, is_current: bool = False) -> None:
        """With `is_current`, the workers' copies of the parts are known to be up to date."""
        self._workers, self._is_current = workers, is_current

    def wrapped(self, wrap: Callable[[Function], Function]) -> "SumOfParts":
        parts, executor = list(map(wrap, self._workers.parts)), self._workers._executor
        return SumOfParts(Workers(parts, executor), is_current=True)

    def for_one_run(self) -> "SumOfParts":
        if self._is_current:
            return self
        self._workers.renew()
        return SumOfParts(self._workers, is_current=True)

    def evaluate(self, x: Array, args: Any, need: Need | None = None) -> Terms | float:
        answers = self._workers(range(len(self._workers.parts)), x, args)
        for attempt in range(1, _MOST_ATTEMPTS + 1):
            found = self._read(answers, x)
            missing = [k for k, answer in enumerate(answers) if answer is None]
            if not missing or (need and isinstance(found, Terms) and not need(found)):
                break
            if attempt == _MOST_ATTEMPTS:
                warn(
                    f"parts[{missing[0]}] returned None {attempt} times at the same point, so the"
                    " sum counts as undefined there"
                )
                break
            for k, answer in zip(missing, self._workers(missing, x, args), strict=True):
                answers[k] = answer
        return found

    @staticmethod
    def _read(given: list[Any], x: Array) -> Terms | float:
        answers = [
            a if isinstance(a, tuple | list) else (np.nan,) if a is None else (a,) for a in given
        ]
        lengths = np.array([len(answer) for answer in answers])
        wrong = (lengths < 1) | (lengths > 3)
        if not wrong.any() and (lengths == 1).any():
            values, cuts = values_of([answer[0] for answer in answers], "the value of parts[{}]")
            if (lengths == 1).all() and (not cuts or np.isfinite(values).any()):
                return in_order(values)
            wrong = (lengths == 1) & np.isfinite(values)
        if wrong.any():
            k = int(wrong.argmax())
            raise TypeError(
                f"parts[{k}] returned {lengths[k]} items; either all parts return f, or all"
                " return (f, g) or (f, g, payload)"
            )
        terms = Terms.of_parts(answers, x.size)
        terms.missing = [k for k, answer in enumerate(given) if answer is None]
        return terms


class SumOfArrays(Sum):
    def __init__(self, fun: Function) -> None:
        self._fun = fun

    def wrapped(self, wrap: Callable[[Function], Function]) -> "SumOfArrays":
        return SumOfArrays(wrap(self._fun))

    def evaluate(self, x: Array, args: Any, need: Need | None = None) -> Terms | float:
        answer = self._fun(x.copy(), *args)
        if not isinstance(answer, tuple | list) or (answer and all(map(np.isscalar, answer))):
            return float(reals("values", answer).sum())
        if len(answer) not in (2, 3):
            raise TypeError(
                "the function of a sum must return (values, subgradients) or (values, subgradients,"
                f" payloads), not {len(answer)} items"
            )
        return Terms.of_arrays(answer[0], answer[1], answer[2] if answer[2:] else None, x.size)
