"""Calls of a function at many points, on an executor."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from .._core.checks import Array, Function
from .differences import OutOfBudget

# The points in flight take at most this many numbers, unless that would leave workers idle.
_MOST_NUMBERS, _FEWEST_POINTS = 2**23, 64


def answers(
    executor: Any, fun: Function, args: Any, points: Iterable[Array], spend: Callable[[int], None]
) -> Iterator[tuple[Any, Array]]:
    """Each answer with its point, in order. As in a serial run, those within the budget count."""
    waiting: deque[tuple[Any, Array]] = deque()

    def collected(leaving: int) -> Iterator[tuple[Any, Array]]:
        while len(waiting) > leaving:
            future, point = waiting.popleft()
            yield future.result(), point

    try:
        for point in points:
            try:
                spend(1)
            except OutOfBudget:
                yield from collected(0)
                raise
            waiting.append((executor.submit(fun, point.copy(), *args), point))
            yield from collected(max(_MOST_NUMBERS // (2 * point.size), _FEWEST_POINTS))
        yield from collected(0)
    finally:
        for future, _ in waiting:
            future.cancel()
