"""The arguments `cov`, `groups` and `rng`, and the errors that they add to a fit's result."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._core.checks import Array, unknown
from .._core.memory import TooLargeError, exceeded_limit
from .._core.warn import warn
from .._problem.regression import group_numbers
from .bootstrap import Refit, refitted, spread
from .design import Design
from .sandwich import half_width, sandwich

_KINDS = ("sandwich", "bootstrap")
_MATRICES = 10  # of n by n numbers, that an estimate holds at once
_FEWEST_BEYOND = 5  # rows expected on the thinner side of the fit, apart from those on it
_TIED = 1e-13, 1e-8  # a residual is 0 below these shares of its terms, and of the median one

NO_SUCCESS = "the fit did not succeed"


def _obstacle(design: Design, quantile: float, residuals: Array, terms: Array) -> str:
    """Why the data can give no errors, or nothing."""
    m, n, tail = design.m, design.n, min(quantile, 1 - quantile)
    if m * tail < n or (design.effective_rows - n) * tail < _FEWEST_BEYOND:
        rows = round(design.effective_rows)
        return (
            f"there are too few rows for the quantile: {rows}{' in effect' * (rows < m)}, where"
            f" {np.ceil(max(n / tail, n + _FEWEST_BEYOND / tail)):.0f} are needed"
        )
    if not design.has_full_rank:
        return "the columns are linearly dependent, so the coefficients are not determined"
    if design.units < 2:
        return "all rows are in one group"
    is_tied = abs(residuals) <= _TIED[0] * terms + _TIED[1] * np.median(abs(residuals))
    if np.count_nonzero(is_tied) - n > half_width(design, quantile) * (m - n):
        return (
            "so many residuals are tied at 0 that they have no density there (add uniform noise to"
            " data that are counts)"
        )
    return ""


def _explain(reasons: list[str], quantiles: Array) -> None:
    for reason in dict.fromkeys(filter(None, reasons)):
        which = [f"{q:g}" for q, given in zip(quantiles, reasons, strict=True) if given == reason]
        where = f" at quantile {', '.join(which)}" if len(reasons) > 1 else ""
        warn(f"The standard errors{where} are NaN, since {reason}.")


class Errors:
    """What the user has asked for. It is false if that is nothing."""

    def __init__(self, cov: Any, groups: Any, rng: Any) -> None:
        if cov is not None and not (isinstance(cov, str) and cov in _KINDS):
            raise ValueError(unknown("cov", cov, _KINDS))
        if cov is None and groups is not None:
            raise ValueError('groups affect only the errors, so pass cov="sandwich" or "bootstrap"')
        self._kind = cov
        self._groups = None if groups is None else group_numbers(groups)
        if cov == "bootstrap" or rng is not None:
            try:
                self._rng = np.random.default_rng(0 if rng is None else rng)
            except (TypeError, ValueError) as error:
                raise type(error)(f"rng must be a seed or a NumPy Generator, not {rng!r}") from None

    def __bool__(self) -> bool:
        return self._kind is not None

    def require_rows(self, m: int, owner: str) -> None:
        if self._groups is not None and self._groups.size != m:
            raise ValueError(f"groups has {self._groups.size} elements, but there are {m} {owner}")

    def require_room(self, n: int, quantiles: int = 1) -> None:
        needed = 8 * (_MATRICES + quantiles) * n**2
        if self and (limit := exceeded_limit(needed)):
            raise TooLargeError(
                f"For {n:,} coefficients, cov needs {needed / 1e9:,.1f} GB of memory, but there are"
                f" {limit / 1e9:,.1f} GB."
            )

    def add_to(
        self,
        result: Any,
        obstacles: list[str],
        linearized: Callable[[], tuple[Any, Array]],
        weights: Array,
        refit: Refit,
    ) -> None:
        """Give a result that has `x`, `quantile` and `multipliers` its errors.

        `obstacles` has, for each quantile, why the caller knows errors to be meaningless, or "".
        `linearized` returns the Jacobian, and a row of residuals for each quantile.
        """
        x = np.atleast_2d(result.x)
        quantiles = np.atleast_1d(0.5 if result.quantile is None else result.quantile)
        forces = np.hstack([result.multipliers.bounds, *result.multipliers.constraints])
        reasons = [
            reason or "a bound or a constraint is active" * bool(force.any())
            for reason, force in zip(obstacles, np.atleast_2d(forces), strict=True)
        ]
        cov, dof = np.full((*x.shape, x.shape[1]), np.nan), np.full(x.shape, np.nan)
        if not all(reasons):
            matrix, residuals = linearized()
            design = Design(matrix, weights, self._groups)
            residuals, terms = (a[:, design.kept] for a in (residuals, abs(x) @ abs(matrix).T))
            for k, quantile in enumerate(quantiles):
                reasons[k] = reasons[k] or _obstacle(design, quantile, residuals[k], terms[k])
        usable = [k for k, reason in enumerate(reasons) if not reason]
        resamples = self._kind == "bootstrap" and usable
        samples = refitted(design, refit, self._rng) if resamples else None
        for k in usable:
            if not resamples:
                cov[k], dof[k] = sandwich(design, residuals[k], quantiles[k])
            elif samples is not None:
                cov[k], dof[k] = spread(design, samples[:, k])
            else:
                reasons[k] = "several fits of the bootstrap failed, or ran out of their budget"
        _explain(reasons, quantiles)
        each = slice(None) if np.ndim(result.x) == 2 else 0
        stderr = np.sqrt(cov.diagonal(axis1=1, axis2=2))
        result.update(cov=cov[each], stderr=stderr[each], dof=dof[each])
        vars(result)["_errors"] = self._kind
        if self._groups is not None:
            vars(result)["_errors"] += f", in {np.unique(self._groups[weights > 0]).size:,} groups"
