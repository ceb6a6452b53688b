"""minimax: the 40 test problems, and a nonlinear Chebyshev fit beside SciPy's SLSQP."""

import time
import tracemalloc
from functools import partial

import numpy as np
import scipy.optimize
from families import Array
from scoring import SOLVED, WRONG, gap
from timing import Timed, figure

import nonsmooth
from nonsmooth import problems

N = 50


def _collection(factor: float) -> None:
    gaps, said, evaluations = [], [], 0
    for p in map(problems.get, problems.slugs("minimax") + problems.slugs("constrained")):
        assert isinstance(p, problems.MinimaxProblem) and p.best is not None
        result = nonsmooth.minimax(
            partial(lambda f, x: factor * f(x), p.pieces),
            p.x0,
            jac=partial(lambda f, x: factor * f(x), p.jac),
            absolute=p.absolute,
            bounds=p.bounds,
            constraints=p.constraints,
        )
        gaps.append(gap(result.fun / factor, p.best))
        said.append(result.success)
        evaluations += result.nfev
    reached = np.array(gaps)
    figure(f"f times {factor:g}: solved of 40", sum(reached <= SOLVED), "at least 38")
    figure(f"f times {factor:g}: false successes", sum(reached[said] > WRONG), "0")
    figure(f"f times {factor:g}: evaluations", evaluations, "at most 2000")


def _fit(m: int) -> tuple[Timed, Timed]:
    """The residuals of a saturating model, and their Jacobian."""
    rng = np.random.default_rng(0)
    table = rng.normal(size=(m, N)) / N**0.5
    response = np.tanh(table @ rng.normal(size=N)) + rng.uniform(-0.1, 0.1, m)

    def jacobian(x: Array) -> Array:
        return np.asarray(table / np.cosh(table @ x)[:, None] ** 2)

    return Timed(lambda x: np.tanh(table @ x) - response), Timed(jacobian)


def _ours(m: int) -> tuple[float, float]:
    """The own time and the minimum."""
    fun, jac = _fit(m)
    begun = time.perf_counter()
    result = nonsmooth.minimax(fun, np.zeros(N), jac=jac, absolute=True)
    return time.perf_counter() - begun - fun.seconds - jac.seconds, result.fun


def _slsqp(m: int) -> tuple[float, float]:
    """On the epigraph form, in which the last variable bounds the residuals."""
    fun, jac = _fit(m)
    last, ones = np.eye(N + 1)[N], np.ones((m, 1))
    room = Timed(lambda z: np.r_[z[N] - (r := np.asarray(fun(z[:N]))), z[N] + r])
    slopes = Timed(lambda z: np.block([[-(a := np.asarray(jac(z[:N]))), ones], [a, ones]]))
    start = last * abs(np.asarray(fun(np.zeros(N)))).max()
    constraint = {"type": "ineq", "fun": room, "jac": slopes}
    begun = time.perf_counter()
    result = scipy.optimize.minimize(
        lambda z: (z[N], last), start, jac=True, method="SLSQP", constraints=constraint, tol=1e-8
    )
    return time.perf_counter() - begun - room.seconds - slopes.seconds, result.fun


def _peak_memory(m: int) -> int:
    tracemalloc.start()
    _ours(m)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def main() -> None:
    for factor in (1, 1e-8, 1e8):
        _collection(factor)
    ours, large = (min(_ours(m) for _ in range(5)) for m in (2000, 20_000))
    theirs = min(_slsqp(2000) for _ in range(3))
    assert ours[1] <= theirs[1] * (1 + SOLVED)
    figure("2000 pieces, 50 variables: own time over SLSQP's", ours[0] / theirs[0], "at most 0.2")
    figure("20,000 pieces over 2000: own time", large[0] / ours[0], "about 10")
    figure("20,000 pieces over 2000: memory", _peak_memory(20_000) / _peak_memory(2000), "about 10")
