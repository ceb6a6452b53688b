"""An estimator for scikit-learn, which this module needs."""

from typing import Any, Self

import numpy as np

from ._core.checks import Array, extra, unknown
from ._core.methods import Real, Switch
from ._core.sparse import sound
from ._core.warn import warn
from ._problem.regression import sizes_for_each
from ._quantile_regression import quantile_regression

extra("sklearn.base", "nonsmooth.sklearn", "sklearn")

from scipy import sparse  # noqa: E402
from sklearn.base import BaseEstimator, RegressorMixin  # noqa: E402
from sklearn.exceptions import ConvergenceWarning  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

__all__ = ["QuantileRegressor"]

_SOLVERS = ("highs", "highs-ds", "highs-ipm", "interior-point", "revised simplex")
_SPARSE = ["csr", "csc", "coo"]


def _whole(name: str, value: Any) -> Any:
    """scikit-learn's validation drops a mask, and trusts the indices of a sparse matrix."""
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked elements; drop their rows")
    return sound(name, value)


def _with_intercept(X: Any) -> Any:
    if sparse.issparse(X):
        return sparse.hstack([sparse.csr_array(np.ones((X.shape[0], 1))), X], format="csr")
    A = np.ones((X.shape[0], X.shape[1] + 1))
    A[:, 1:] = X
    return A


class QuantileRegressor(RegressorMixin, BaseEstimator):  # type: ignore[misc]
    """A linear model of a quantile, as `sklearn.linear_model.QuantileRegressor`.

    It minimizes the weighted mean of the pinball loss plus ``alpha * sum(abs(coef_))``, by
    `nonsmooth.quantile_regression`.

    Parameters
    ----------
    quantile : float
        Strictly between 0 and 1.
    alpha : float
        The L1 penalty. The intercept has none.
    fit_intercept : bool
        Whether the model has one.
    solver : str
        Any of scikit-learn's names. They all mean the same exact method here.
    solver_options : dict, optional
        Only ``"maxiter"`` has an effect.

    Attributes
    ----------
    coef_, intercept_, n_iter_, n_features_in_, feature_names_in_
        As in scikit-learn.

    Examples
    --------
    >>> from nonsmooth.sklearn import QuantileRegressor
    >>> model = QuantileRegressor(alpha=0).fit([[0], [1], [2], [3], [4]], [1, 3, 50, 7, 9])
    >>> model.predict([[10]])
    array([21.])
    """

    def __init__(
        self,
        *,
        quantile: float = 0.5,
        alpha: float = 1.0,
        fit_intercept: bool = True,
        solver: str = "highs",
        solver_options: dict[str, Any] | None = None,
    ) -> None:
        self.quantile = quantile
        self.alpha = alpha
        self.fit_intercept = fit_intercept
        self.solver = solver
        self.solver_options = solver_options

    def _checked_parameters(self) -> tuple[float, float, int]:
        """As in scikit-learn, even a wrong type is a ValueError."""
        if self.solver not in _SOLVERS:
            raise ValueError(unknown("solver", self.solver, _SOLVERS))
        if not isinstance(self.solver_options, dict | None):
            raise ValueError(f"solver_options must be a dict or None, not {self.solver_options!r}")
        try:
            return (
                Real(0.0, 1.0).checked("quantile", self.quantile),
                Real(ends="[)").checked("alpha", self.alpha),
                Switch().checked("fit_intercept", self.fit_intercept),
            )
        except TypeError as error:
            raise ValueError(*error.args) from None

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model to the rows of `X`, dense or sparse, and the targets `y`."""
        quantile, alpha, first = self._checked_parameters()
        X, y = validate_data(
            self, _whole("X", X), _whole("y", y), accept_sparse=_SPARSE, y_numeric=True
        )
        given = 1.0 if sample_weight is None else sample_weight
        weights = sizes_for_each("sample_weight", given, X.shape[0], "rows in X")

        result = quantile_regression(
            _with_intercept(X) if first else X,
            y,
            quantile,
            weights=weights,
            l1=np.repeat([0.0, alpha * weights.sum()], [first, X.shape[1]]),
            maxiter=(self.solver_options or {}).get("maxiter"),
        )
        if not result.success:
            warn(f"QuantileRegressor did not succeed. {result.message}", ConvergenceWarning)
        self.coef_: Array = result.x[first:]
        self.intercept_: float = result.x[0] if first else 0.0
        self.n_iter_: int = result.nit
        return self

    def predict(self, X: Any) -> Array:
        """The fitted quantile for each row of `X`."""
        check_is_fitted(self)
        X = validate_data(self, _whole("X", X), accept_sparse=_SPARSE, reset=False)
        return np.asarray(X @ self.coef_ + self.intercept_)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags
