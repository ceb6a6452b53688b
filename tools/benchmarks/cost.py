"""What one run of `minimize` costs, in evaluations, CPU time and memory."""

import resource
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any, NamedTuple

import numpy as np
from timing import clock

import nonsmooth


class Cost(NamedTuple):
    status: str
    fun: float
    evaluations: int
    own_seconds: float
    objective_seconds: float
    megabytes: float  #: the process's peak

    def __str__(self) -> str:
        return (
            f"{self.status:<13}{self.fun:<20.12g}{self.evaluations:>7,} evaluations"
            f"{self.own_seconds:8.2f} s own{self.objective_seconds:7.2f} s in f"
            f"{self.megabytes:6.0f} MB"
        )


def cost_of(make: Callable[..., Any], *arguments: Any, **options: Any) -> Cost:
    """For the problem make(*arguments), which has `fun`, `x0` and `bounds`."""
    problem, inside = make(*arguments), 0.0

    def fun(x: Any) -> Any:
        nonlocal inside
        inside -= clock()
        answer = problem.fun(x)
        inside += clock()
        return answer

    bounds = None if problem.bounds is None else np.transpose(problem.bounds)
    begun = clock()
    result = nonsmooth.minimize(fun, problem.x0, jac=True, bounds=bounds, **options)
    own = clock() - begun - inside
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000
    return Cost(result.status.name, result.fun, result.nfev, own, inside, megabytes)


def in_a_new_process(make: Callable[..., Any], *arguments: Any, **options: Any) -> Cost:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(cost_of, make, *arguments, **options).result()
