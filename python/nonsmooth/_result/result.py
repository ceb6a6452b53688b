"""What a run returns."""

import sys
from functools import cache
from typing import Any

import numpy as np

from .._core.checks import Array, Function
from . import fit
from .plot import plot


class Record(dict[str, Any]):
    """A dict whose entries are also attributes."""

    __module__ = "nonsmooth._result"  # where pickles find it

    def __getattr__(self, name: str) -> Any:
        try:
            return self[name]
        except KeyError:
            raise AttributeError(name) from None

    def __setattr__(self, name: str, value: Any) -> None:
        self[name] = value

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self]


class Result(Record):
    """The outcome of a run, by attribute or by key.

    Attributes
    ----------
    x, fun : ndarray, float
        The best feasible point, in the form of `x0`, and the value there.
    success, status, message : bool, Status, str
        `success` means that the stationarity test passed, or that `gap` or `target` was reached.
    method : str
    nit, nfev, njev : int
        Iterations, calls of `fun` (those of finite differences included), and derivatives.
    maxcv : float
        The largest violation of a constraint at `x`.
    stationarity : float
        The method's estimate of the relative accuracy in f.
    accuracy : float
        After a success, how far `fun` may be above the minimum. Otherwise infinity.
    evidence : {"proof", "checks", "stationarity"} or None
        What stands behind a success: a certificate that alone bounds the gap of a convex f; a small
        aggregate and a search that found no flat valley; or a small aggregate alone.
    lower_bound : float
        What the run's cuts prove about the minimum if f is convex, or else minus infinity. It is
        worked out when it is first read. `maximize` has `upper_bound` in its place.
    noise : float
        The estimated error in the values of f near `x`, from rounding or from noise.
    multipliers
        `bounds` is an array and `constraints` a list of arrays. They are positive on an upper
        limit and negative on a lower one.
    certificate
        Points near `x`, with their `fun`, `subgradients` and `weights`.
    history
        Arrays with an entry for each trial point: `nfev`, `fun`, `best`, `stationarity`, and for
        one or two variables `x`.
    primal
        The weighted mean of the payloads, or None.
    structure : str
        With ``jac="numpy"`` only: the kinks that were found, and why the composite method did not
        end the run, if it did not.
    pieces, weights : ndarray
        From `minimax` only.
    cov, stderr, dof : ndarray
        From a fit that was given `cov`: the covariance of `x`, the roots of its diagonal, and their
        degrees of freedom. With several quantiles each has one more axis, in front.

    Examples
    --------
    >>> import nonsmooth
    >>> result = nonsmooth.minimize(lambda x: 1 + abs(x[0] - 2), [0.0])
    >>> result.success, round(result["fun"], 5)
    (True, 1.0)
    """

    __module__ = "nonsmooth"

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """Parts of SciPy insist on an OptimizeResult, but SciPy is not ours to import."""
        scipys = getattr(sys.modules.get("scipy.optimize"), "OptimizeResult", None)
        return _with_base(type(self), scipys) if scipys else type(self)

    @property
    def _name_of_bound(self) -> str:
        return "upper_bound" if vars(self).get("_is_maximum") else "lower_bound"

    def _bound_below(self) -> float:
        """`_bound` is the bound, or while a run may go on a function that gives it."""
        own = vars(self)
        if callable(own.get("_bound")):
            own["_bound"] = own["_bound"]()
        elif "_bound" not in own:
            from .bound import best_bound  # which needs this module

            own["_bound"] = best_bound(own["_facts"]) if "_facts" in own else -np.inf
        return float(own["_bound"])

    def __missing__(self, name: str) -> Any:
        if name == self._name_of_bound:
            return -self._bound_below() if name == "upper_bound" else self._bound_below()
        if name == "evidence":  # results of earlier releases have none
            return None
        raise KeyError(name)

    def __contains__(self, name: object) -> bool:
        return super().__contains__(name) or name == self._name_of_bound

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if name in self else default  # noqa: SIM401

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), self._name_of_bound]

    def __reduce__(self) -> tuple[Any, ...]:
        if callable(vars(self).get("_bound")):
            self._bound_below()
        return type(self), (), vars(self) or None, None, iter(self.items())

    def __repr__(self) -> str:
        if not {"x", "fun", "status", "message"} <= self.keys():
            return dict.__repr__(self)
        import textwrap

        lines = {
            "status": getattr(self.status, "name", self.status),
            "message": textwrap.fill(self.message, 78).replace("\n", "\n" + " " * 10),
            "fun": np.array2string(self.fun, 78, 10, threshold=10, prefix=" " * 10)
            if np.ndim(self.fun)
            else f"{self.fun:.10g}",
            "x": _printed(self.x, 10),
            **({"maxcv": f"{self.maxcv:.3g}"} if self.get("maxcv") else {}),
            **({"found": self.structure} if "structure" in self else {}),
            **{name: self[name] for name in ("method", "nit", "nfev") if name in self},
        }
        return "\n".join(f"{name:>8}: {text}" for name, text in lines.items())

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(repr(self))  # IPython would list the dict

    def conf_int(self, level: float = 0.95) -> Array:
        """For a fit with `cov`, a row with the two ends of each coefficient's confidence interval.

        Parameters
        ----------
        level : float
            The chance that an interval holds the true value: at least 0.5, and below 1.
        """
        return fit.conf_int(self, level)

    def summary(self, level: float = 0.95) -> str:
        """For a fit with `cov`, a table of the coefficients with their errors and intervals.

        Parameters
        ----------
        level : float
            As for `conf_int`.
        """
        return fit.summary(self, level)

    def plot(self, fun: Function | None = None, ax: Any = None) -> Any:
        """Draw the convergence, and return the Matplotlib Axes.

        For `quantile_regression`, draw each coefficient against the quantile, with its 95% band if
        it has errors. Then `ax` and the value are arrays, of Axes for the first coefficients.

        Parameters
        ----------
        fun : callable, optional
            The objective, of two variables. With it, the path is drawn over its contours instead.
        ax : Axes, optional
            Where to draw. By default, a new figure.
        """
        if "quantile" in self and "history" not in self:
            return fit.plot_coefficients(self, fun, ax)
        return plot(self, fun, ax)


def _printed(x: Any, indent: int) -> str:
    if not isinstance(x, dict):
        return np.array2string(np.asarray(x), 78, 6, threshold=10, prefix=" " * indent)
    lines = (f"{key}: {_printed(item, indent + len(str(key)) + 2)}" for key, item in x.items())
    return ("\n" + " " * indent).join(lines)


def vector_of(result: Any) -> Any:
    """x as the methods see it."""
    return vars(result).get("_vector", result.x)


@cache
def _with_base(ours: type, base: type) -> type:
    return type(ours.__name__, (ours, base), {"__module__": ours.__module__})
