"""What the benchmarks share: the clock, and the line on which a figure is printed."""

import time
from collections.abc import Callable

clock = time.process_time


def seconds_per_call(call: Callable[[], object], at_least: float = 0.02, rounds: int = 7) -> float:
    """The best of several rounds, each of which repeats the call for `at_least` seconds."""
    repeats, best = 1, float("inf")
    while rounds:
        begun = clock()
        for _ in range(repeats):
            call()
        spent = clock() - begun
        if spent < at_least:
            repeats *= 2
        else:
            best, rounds = min(best, spent / repeats), rounds - 1
    return best


class Timed:
    """A function that counts its calls and the time spent in them."""

    def __init__(self, function: Callable[..., object]) -> None:
        self.function, self.calls, self.seconds = function, 0, 0.0

    def __call__(self, *arguments: object) -> object:
        begun = time.perf_counter()
        value = self.function(*arguments)
        self.seconds += time.perf_counter() - begun
        self.calls += 1
        return value


def own_seconds(solve: Callable[[Timed], object], function: Callable[..., object]) -> float:
    """The time per evaluation that `solve(function)` spends outside the function."""
    timed = Timed(function)
    begun = time.perf_counter()
    solve(timed)
    return (time.perf_counter() - begun - timed.seconds) / timed.calls


def figure(label: str, value: float, goal: str = "") -> None:
    print(
        f"  {label:<76}{value:>10.{3 if abs(value) < 1000 else 7}g}   {goal}".rstrip(), flush=True
    )
