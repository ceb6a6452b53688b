"""minimax: the 40 test problems, and a nonlinear Chebyshev fit beside SciPy's SLSQP."""

import time
import tracemalloc
from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.optimize
from families import Array
from scoring import SOLVED, WRONG, gap
from timing import Timed, figure

import nonsmooth
from nonsmooth import problems

N = 50


def _collection(label: str, spoil: Callable[[Array], Array], factor: float, has_jac: bool) -> None:
    """A success is false if it is wrong, and by far more than the accuracy that it states."""
    solved = within = false = evaluations = 0
    for p in map(problems.get, problems.slugs("minimax") + problems.slugs("constrained")):
        assert isinstance(p, problems.MinimaxProblem) and p.best is not None
        with np.errstate(all="ignore"):
            result = nonsmooth.minimax(
                partial(lambda f, x: spoil(factor * f(x)), p.pieces),
                p.x0,
                jac=partial(lambda f, x: factor * f(x), p.jac) if has_jac else None,
                absolute=p.absolute,
                bounds=p.bounds,
                constraints=p.constraints,
            )
        f = p.fun(result.x)[0]
        is_solved, is_within = gap(f, p.best) <= SOLVED, factor * (f - p.best) <= result.accuracy
        solved += result.success and is_solved
        within += result.success and is_within and not is_solved
        false += gap(f, p.best) > WRONG and factor * (f - p.best) > 10 * result.accuracy
        evaluations += result.nfev
    figure(f"{label}: solved of 40", solved)
    figure(f"{label}: others within the accuracy that they state", within)
    figure(f"{label}: false successes", false, "0")
    figure(f"{label}: evaluations", evaluations, "at most 1218" * has_jac)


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
        _collection(f"f times {factor:g}", np.asarray, factor, has_jac=True)
    _collection("no jac", np.asarray, 1, has_jac=False)
    _collection("no jac, values in float32", partial(np.asarray, dtype="f"), 1, has_jac=False)
    ours, large = (min(_ours(m) for _ in range(5)) for m in (2000, 20_000))
    theirs = min(_slsqp(2000) for _ in range(3))
    assert ours[1] <= theirs[1] * (1 + SOLVED)
    figure("2000 pieces, 50 variables: own time over SLSQP's", ours[0] / theirs[0], "at most 0.2")
    figure("20,000 pieces over 2000: own time", large[0] / ours[0], "about 10")
    figure("20,000 pieces over 2000: memory", _peak_memory(20_000) / _peak_memory(2000), "about 10")
