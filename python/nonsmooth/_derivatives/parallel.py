"""Calls of a function at many points, on an executor."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from .._core.checks import Array, Function
from .._core.workers import worker_count
from .differences import OutOfBudget

_MOST_NUMBERS = 2**18  # in the points that wait, unless that would leave workers idle


class Pool:
    """`spend` counts a call, or raises `OutOfBudget`."""

    def __init__(self, executor: Any, fun: Function, args: Any, spend: Callable[[], None]) -> None:
        self._executor, self._fun, self._args, self._spend = executor, fun, args, spend
        self.workers = worker_count(executor)
        self._early: dict[bytes, Any] = {}

    def _submit(self, point: Array) -> Any:
        self._spend()
        return self._executor.submit(self._fun, point.copy(), *self._args)

    def begin(self, points: list[Array]) -> None:
        """Start on points that will probably be asked for."""
        self._early = {y.tobytes(): self._submit(y) for y in points}

    def answers(self, points: Iterable[Array]) -> Iterator[tuple[Any, Array]]:
        """Each with its point, in order. As in a serial run, those within the budget count."""
        waiting: deque[tuple[Any, Array]] = deque()

        def collected(leaving: int) -> Iterator[tuple[Any, Array]]:
            while len(waiting) > leaving:
                future, point = waiting.popleft()
                yield future.result(), point

        try:
            for point in points:
                future = self._early.pop(point.tobytes(), None)
                try:
                    waiting.append((self._submit(point) if future is None else future, point))
                except OutOfBudget:
                    yield from collected(0)
                    raise
                yield from collected(max(_MOST_NUMBERS // point.size, 2 * self.workers))
            yield from collected(0)
        finally:
            for future, _ in waiting:
                future.cancel()
