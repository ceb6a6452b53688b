"""What a test problem consists of."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Generic, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[np.float64]
_Value = TypeVar("_Value")


@dataclass(frozen=True, eq=False)
class Bounds:
    """``lb <= x <= ub``; a missing bound is infinite."""

    lb: Array
    ub: Array


@dataclass(frozen=True, eq=False)
class LinearConstraint:
    """``lb <= A @ x <= ub``; a missing side is infinite."""

    A: Array
    lb: Array
    ub: Array


@dataclass(frozen=True, eq=False)
class NonlinearConstraint:
    """``lb <= fun(x) <= ub``, where ``jac(x)`` has a row for each component of ``fun``."""

    fun: Callable[[ArrayLike], Array]
    jac: Callable[[ArrayLike], Array]
    lb: Array
    ub: Array


@dataclass(frozen=True, eq=False, kw_only=True)
class Problem:
    """A test problem, in the forms that `nonsmooth.minimize` takes.

    Attributes
    ----------
    slug, name : str
        The key for `get`, and the name in the literature.
    x0 : ndarray
        The customary start.
    fun : callable
        ``fun(x)`` returns the value and one subgradient.
    hess : callable or None
        ``hess(x)`` returns the square Hessian of the smooth piece that ``fun`` selected.
    best : float or None
        The best known value, if there is one. It may be a local minimum.
    convex : bool
        Whether the objective and the feasible set are convex.
    xmax : float
        The bound on the step length that the test set proposes for the classic solvers.
    bounds : Bounds or None
    constraints : list of LinearConstraint and NonlinearConstraint
    multipliers : ndarray or None
        The Lagrange multipliers of the nonlinear constraints at the minimizer.

    Examples
    --------
    >>> from nonsmooth import minimize, problems
    >>> p = problems.get("shor")
    >>> round(minimize(p.fun, p.x0, jac=True).fun, 4), round(p.best, 4)
    (22.6002, 22.6002)
    """

    slug: str
    name: str
    x0: Array = field(repr=False)
    fun: Callable[[ArrayLike], tuple[float, Array]] = field(repr=False)
    hess: Callable[[ArrayLike], Array] | None = field(default=None, repr=False)
    best: float | None
    convex: bool = False
    xmax: float = field(default=1000.0, repr=False)
    bounds: Bounds | None = field(default=None, repr=False)
    constraints: list[LinearConstraint | NonlinearConstraint] = field(
        default_factory=list, repr=False
    )
    multipliers: Array | None = field(default=None, repr=False)

    @property
    def n(self) -> int:
        """The number of variables."""
        return self.x0.size


@dataclass(frozen=True, eq=False, kw_only=True)
class MinimaxProblem(Problem):
    """A problem whose objective is the largest of smooth pieces, as `nonsmooth.minimax` takes it.

    Attributes
    ----------
    pieces, jac : callable
        The vector of all pieces at ``x``, and its Jacobian.
    absolute : bool
        Whether the objective is the largest absolute value of a piece.

    Examples
    --------
    >>> from nonsmooth import minimax, problems
    >>> p = problems.get("mm-cb2")
    >>> round(minimax(p.pieces, p.x0, jac=p.jac, absolute=p.absolute).fun, 4)
    1.9522
    """

    pieces: Callable[[ArrayLike], Array] = field(repr=False)
    jac: Callable[[ArrayLike], Array] = field(repr=False)
    absolute: bool = False


@dataclass(frozen=True)
class Checked(Generic[_Value]):
    """A function of `n` variables that checks its argument.

    Solvers try points at which a formula overflows or is undefined. They get infinity or NaN there,
    and no warning.
    """

    function: Callable[[Array], _Value]
    n: int

    def __call__(self, x: ArrayLike) -> _Value:
        point = np.asarray(x, dtype=np.float64)
        if point.shape != (self.n,):
            raise ValueError(f"x has shape {point.shape}, but the problem has {self.n} variables")
        with np.errstate(all="ignore"):
            return self.function(point)


def vector(values: ArrayLike) -> Array:
    """A new array of floats."""
    return np.array(values, dtype=np.float64)


def sign(values: ArrayLike) -> Array:
    """The derivative of the absolute value, which the test sets take as +1 at zero."""
    return np.where(np.less(values, 0.0), -1.0, 1.0)
