"""Pictures of a run."""

from typing import Any

import numpy as np

from .._core.checks import Function, extra, function
from .._problem.shapes import Shapes

_GRID = 120
_BEST, _TRIAL = "#1f5fa8", "#d1731f"


def _vector(result: Any) -> Any:
    return vars(result).get("_vector", result.x)


def _convergence(result: Any, ax: Any) -> None:
    history = result.history

    sign, side = (-1, "below") if "upper_bound" in result else (1, "above")

    def above_final(values: Any) -> Any:
        excess = sign * (values - result.fun)
        return np.where(excess > 0, excess, np.nan)

    ax.plot(history.nfev, above_final(history.fun), ".", color=_TRIAL, ms=4, label="trial point")
    ax.step(history.nfev, above_final(history.best), where="post", color=_BEST, label="best so far")
    name = "lower_bound" if sign > 0 else "upper_bound"
    if 0 < (gap := sign * (result.fun - result[name])) < np.inf:
        label = f"gap to the {name.replace('_', ' ')}, {result[name]:.8g}"
        ax.axhline(gap, color="0.3", ls="--", lw=1, label=label)
    if not np.isnan(above_final(history.fun)).all():
        ax.set_yscale("log")
    ax.set(xlabel="evaluations", ylabel=f"f {side} its final value")
    ax.grid(alpha=0.3)


def _path(result: Any, fun: Function, ax: Any) -> None:
    history = result.history
    moves = history.x[(history.fun == history.best) | (history.nfev == history.nfev[0])]
    middle = (moves.min(axis=0) + moves.max(axis=0)) / 2
    half = 0.7 * np.ptp(moves, axis=0)
    half = np.where(half > 0, half, half.max() or 1.0)
    first, second = np.linspace(middle - half, middle + half, _GRID).T

    shapes = Shapes.of(result.x)

    def height(x: Any) -> float:
        answer = fun(np.array(x) if shapes is None else shapes.shaped(np.array(x)))
        if "pieces" in result or "residuals" in result:
            pieces = np.asarray(answer[0] if isinstance(answer, tuple) else answer)
            if "residuals" in result:
                return float((vars(result)["_slopes"] * pieces).max(axis=0).sum())
            return float((abs(pieces) if result.absolute else pieces).max())
        return float(np.ravel(answer[0] if isinstance(answer, tuple | list) else answer)[0])

    with np.errstate(all="ignore"):
        heights = np.ma.masked_invalid([[height((u, v)) for u in first] for v in second])
    levels = np.unique(np.quantile(heights.compressed(), np.linspace(0.03, 1, 18) ** 2))
    ax.contour(first, second, heights, levels, colors="0.7", linewidths=0.7, linestyles="solid")
    ax.plot(*history.x.T, ".", color=_TRIAL, ms=5, label="trial point")
    ax.plot(*moves.T, "o-", color=_BEST, ms=3, label="best so far")
    ax.plot(*_vector(result), "*", color="black", ms=11, label="result")
    ax.set(xlim=first[[0, -1]], ylim=second[[0, -1]], xlabel="x[0]", ylabel="x[1]")


def plot(result: Any, fun: Function | None, ax: Any) -> Any:
    if "history" not in result or not result.history.fun.size:
        raise ValueError("there is nothing to draw: the run made no evaluation")
    if fun is not None:
        function("fun", fun)
        if _vector(result).size != 2:
            raise ValueError(f"a path needs two variables, but x has {_vector(result).size}")
    if ax is None:
        pyplot = extra("matplotlib.pyplot", "Result.plot", "plot")
        ax = pyplot.subplots(layout="constrained")[1]
    elif not hasattr(ax, "plot"):
        raise TypeError(f"ax must be a Matplotlib Axes, not {ax!r:.200}")
    if fun is None:
        _convergence(result, ax)
    else:
        _path(result, fun, ax)
    ax.set_title(f"{result.method}: f = {result.fun:.8g} ({result.status.name.lower()})")
    ax.legend()
    return ax
