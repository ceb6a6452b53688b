"""The objectives that `sum_of` makes."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from .._core.checks import Array, Function, reals
from .terms import Terms, in_order, values_of
from .workers import Workers


class Sum(ABC):
    @abstractmethod
    def evaluate(self, x: Array, args: Any) -> Terms | float:
        """The value alone, if the terms have no subgradients."""

    def __call__(self, x: Any, *args: Any) -> Any:
        answer = self.evaluate(reals("x", x), args)
        return answer.summed() if isinstance(answer, Terms) else answer

    def terms(self, x: Array, args: Any) -> Terms:
        answer = self.evaluate(x, args)
        if not isinstance(answer, Terms):
            if np.isfinite(answer):
                raise TypeError("with jac=True, the terms of a sum must return their subgradients")
            return Terms.of_arrays([answer], None, None, x.size)
        return answer


class SumOfParts(Sum):
    def __init__(self, parts: list[Function], executor: Any) -> None:
        self._workers = Workers(parts, executor)

    def evaluate(self, x: Array, args: Any) -> Terms | float:
        answers = [a if isinstance(a, tuple | list) else (a,) for a in self._workers(x, args)]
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
        return Terms.of_parts(answers, x.size)


class SumOfArrays(Sum):
    def __init__(self, fun: Function) -> None:
        self._fun = fun

    def evaluate(self, x: Array, args: Any) -> Terms | float:
        answer = self._fun(x.copy(), *args)
        if not isinstance(answer, tuple | list):
            return float(reals("values", answer).sum())
        if len(answer) not in (2, 3):
            raise TypeError(
                "the function of a sum must return (values, subgradients) or (values, subgradients,"
                f" payloads), not {len(answer)} items"
            )
        return Terms.of_arrays(answer[0], answer[1], answer[2] if answer[2:] else None, x.size)
