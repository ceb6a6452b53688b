"""The intervals, the table and the picture of a fit."""

from itertools import chain
from math import ceil, erfc, sqrt
from statistics import NormalDist
from typing import Any

import numpy as np

from .._core.checks import Array, Function, extra, real

_MOST_PANELS = 24
_COLOUR = "#1f5fa8"


# Wallace's transformation between Student's t and a normal z. At 95% it is right to 1% from 3
# degrees of freedom on, and those are estimates themselves.
def _t_from_z(z: float, dof: Array) -> Array:
    return np.sqrt(dof * np.expm1((z * (8 * dof + 3) / (8 * dof + 1)) ** 2 / dof))


def _z_from_t(t: Array, dof: Array) -> Array:
    return (8 * dof + 1) / (8 * dof + 3) * np.sqrt(dof * np.log1p(t**2 / dof))


class _Text(str):
    """A prompt or a notebook shows it as it would be printed."""

    __slots__ = ()
    __repr__ = str.__str__


def _aligned(columns: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in columns]
    return [
        "  ".join([first.ljust(widths[0]), *map(str.rjust, rest, widths[1:])])
        for first, *rest in zip(*columns, strict=True)
    ]


def _estimates(result: Any) -> Any:
    """A vector, also if x0 had another form."""
    return vars(result).get("_vector", _vector(result))


def _vector(result: Any) -> Any:
    """The coefficients, also where x0 was a matrix or a dict."""
    return vars(result).get("_vector", result.x)


def _names(result: Any) -> list[str]:
    return vars(result).get("_names_given") or [
        f"x[{j}]" for j in range(np.shape(_estimates(result))[-1])
    ]


def conf_int(result: Any, level: float) -> Array:
    level = real("level", level)
    if not 0.5 <= level < 1:
        hint = f" For alpha={level:g}, pass {1 - level:g}." if 0 < level < 0.5 else ""
        raise ValueError(f"level is {level:g}, but must be at least 0.5 and below 1.{hint}")
    if "stderr" not in result:
        raise ValueError(
            'the result has no standard errors; give a fit cov="sandwich" or "bootstrap"'
        )
    half = result.stderr * _t_from_z(NormalDist().inv_cdf((1 + level) / 2), result.dof)
    return np.stack([_estimates(result) - half, _estimates(result) + half], axis=-1)


def summary(result: Any, level: float) -> str:
    ends = conf_int(result, level)
    with np.errstate(all="ignore"):
        t = _estimates(result) / result.stderr
        p = np.vectorize(erfc)(_z_from_t(t, result.dof) / sqrt(2))
    columns = {
        "estimate": (_estimates(result), ".6g"),
        "std. error": (result.stderr, ".4g"),
        "t": (t, ".2f"),
        "dof": (result.dof, ".0f"),
        "P>|t|": (p, ".3f"),
        f"[{50 * (1 - level):g}%": (ends[..., 0], ".6g"),
        f"{50 * (1 + level):g}%]": (ends[..., 1], ".6g"),
    }
    blocks = []
    for k, quantile in enumerate(np.atleast_1d(result.quantile)):
        title = "least absolute" if quantile is None else f"quantile {quantile:g}"
        cells = [[title, *_names(result)]]
        for head, (values, form) in columns.items():
            cells.append([head, *(format(v, form) for v in np.atleast_2d(values)[k])])
        blocks.append(cells)
    lines = _aligned([list(chain(*parts)) for parts in zip(*blocks, strict=True)])
    size = len(lines) // len(blocks)
    tables = ["\n".join(lines[first : first + size]) for first in range(0, len(lines), size)]
    note = f"Standard errors: {vars(result)['_errors']}."
    return _Text("\n\n".join([*tables, note if result.success else f"{note} {result.message}"]))


def plot_coefficients(result: Any, fun: Function | None, ax: Any) -> Any:
    if fun is not None:
        raise ValueError("fun is for a run with a path, which quantile_regression has not")
    names = _names(result)
    axes = _panels(len(names)) if ax is None else np.ravel(ax)
    order = np.argsort(np.atleast_1d(result.quantile))
    quantiles, x = np.atleast_1d(result.quantile)[order], np.atleast_2d(_vector(result))[order]
    ends = conf_int(result, 0.95).reshape(*x.shape, 2)[order] if "stderr" in result else None
    for j, (name, panel) in enumerate(zip(names, axes, strict=False)):
        panel.plot(quantiles, x[:, j], "o-", color=_COLOUR, ms=3)
        if ends is not None and quantiles.size == 1:
            panel.vlines(quantiles, *ends[:, j].T, color=_COLOUR)
        elif ends is not None:
            panel.fill_between(quantiles, *ends[:, j].T, color=_COLOUR, alpha=0.2, lw=0)
        panel.set(title=name, xlabel="quantile", xlim=(0, 1))
        panel.grid(alpha=0.3)
    return axes


def name_coefficients(result: Any, labels: Any) -> None:
    if labels is not None:
        vars(result)["_names_given"] = list(map(str, labels))


def _panels(count: int) -> Any:
    if count > _MOST_PANELS:
        raise ValueError(
            f"{count:,} coefficients are too many for one figure; pass an ax for each of the first"
        )
    columns = min(count, 3 if count <= 9 else 4)
    rows = ceil(count / columns)
    pyplot = extra("matplotlib.pyplot", "Result.plot", "plot")
    figure = pyplot.figure(figsize=(3.2 * columns, 2.8 * rows), layout="constrained")
    return np.array([figure.add_subplot(rows, columns, j + 1) for j in range(count)])
