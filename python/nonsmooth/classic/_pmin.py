"""PMINU, PMINS and PMINL."""

from collections.abc import Callable, Mapping
from typing import Any

from numpy.typing import ArrayLike

from nonsmooth._core.state import Need

from . import _checks
from ._call import Call, Edition, Result, Routine, SolverId
from ._checks import Array

Piece = Callable[[int, Array], Any]

_RPAR = ("tolx", "tolf", "tolb", "tolg", "told", "tols", "xmax")
_IPAR = {
    Edition.REPORT: ("met", "mes", "mit", "mfv", "iprnt"),
    Edition.TOMS811: ("met", "mec", "mer", "mes", "mit", "mfv", "iprnt"),
}
_CHOICES = {
    "met": range(4),
    "mec": range(3),
    "mer": range(2),
    "mes": range(5),
    "mit": _checks.at_least(0),
    "mfv": _checks.at_least(0),
}


def evaluate_pieces(fun: Piece, x: Array, values: Array) -> None:
    """Call FUN for each function in turn."""
    for ka in range(1, values.size + 1):
        values[ka - 1] = _checks.real("the value from fun", fun(ka, x.copy()))


def _evaluate_gradients(der: Piece, x: Array, gradients: Array) -> None:
    for ka, gradient in enumerate(gradients, 1):
        gradient[:] = _checks.reals("the gradient from der", der(ka, x.copy()), x.size)


class Pmin:
    """The easy drivers of one edition."""

    def __init__(self, edition: Edition) -> None:
        self._routine = Routine(SolverId.PMIN, edition, _IPAR[edition], _RPAR, _CHOICES)

    def pminu(
        self,
        fun: Piece,
        der: Piece,
        na: int,
        x: ArrayLike,
        ipar: ArrayLike | None = None,
        rpar: ArrayLike | None = None,
        iext: int = -1,
        **named: Any,
    ) -> Result:
        """Minimize the largest of `na` smooth functions, by the recursive QP method.

        Parameters
        ----------
        fun, der : callable
            ``fun(ka, x)`` is the value of function `ka`, counted from 1, and ``der(ka, x)`` its
            gradient. At each point they are called for ``ka = 1, ..., na`` in that order.
        na : int
            The number of functions.
        x : array_like
            The start. It is not changed.
        ipar, rpar : array_like, optional
            The edition's parameters; 0 takes the default. Any entry can be given by its name
            instead, such as ``mec=2`` or ``xmax=0.1``.
        iext : int
            Negative for the largest ``f``, 0 for the largest ``abs(f)``, positive for the largest
            ``-f``.

        Examples
        --------
        >>> from nonsmooth import classic, problems
        >>> p = problems.get("mm-cb2")
        >>> fun, der = (lambda ka, x: p.pieces(x)[ka - 1]), (lambda ka, x: p.jac(x)[ka - 1])
        >>> round(classic.pminu(fun, der, 3, p.x0).f, 4)
        1.9522
        """
        return self._solve(fun, der, na, x, (), ipar, rpar, iext, named)

    def pmins(
        self,
        fun: Piece,
        der: Piece,
        na: int,
        x: ArrayLike,
        ix: ArrayLike,
        xl: ArrayLike,
        xu: ArrayLike,
        ipar: ArrayLike | None = None,
        rpar: ArrayLike | None = None,
        iext: int = -1,
        **named: Any,
    ) -> Result:
        """`pminu` within bounds.

        Parameters
        ----------
        ix : array_like of int
            For each variable: 0 for no bound, 1 for `xl`, 2 for `xu`, 3 for both, 5 if it is fixed.
        xl, xu : array_like
            The lower and upper bounds.

        Examples
        --------
        >>> from nonsmooth import classic, problems
        >>> p = problems.get("mm-cb2")
        >>> fun, der = (lambda ka, x: p.pieces(x)[ka - 1]), (lambda ka, x: p.jac(x)[ka - 1])
        >>> round(classic.pmins(fun, der, 3, p.x0, [3, 3], [0, 0], [1, 1]).f, 4)
        2.0
        """
        return self._solve(fun, der, na, x, (ix, xl, xu), ipar, rpar, iext, named)

    def pminl(
        self,
        fun: Piece,
        der: Piece,
        na: int,
        x: ArrayLike,
        ix: ArrayLike,
        xl: ArrayLike,
        xu: ArrayLike,
        ic: ArrayLike,
        cl: ArrayLike,
        cu: ArrayLike,
        cg: ArrayLike,
        ipar: ArrayLike | None = None,
        rpar: ArrayLike | None = None,
        iext: int = -1,
        **named: Any,
    ) -> Result:
        """`pmins` under linear constraints.

        Parameters
        ----------
        ic : array_like of int
            A type for each constraint, as in `ix`; 5 means equal to `cl`.
        cl, cu : array_like
            The lower and upper limits on ``cg @ x``.
        cg : array_like
            A normal in each row.

        Examples
        --------
        >>> from nonsmooth import classic, problems
        >>> p = problems.get("mm-cb2")
        >>> fun, der = (lambda ka, x: p.pieces(x)[ka - 1]), (lambda ka, x: p.jac(x)[ka - 1])
        >>> free, row = ([0, 0], [0, 0], [0, 0]), ([2], [0], [1], [[1, 1]])  # x + y <= 1
        >>> round(classic.pminl(fun, der, 3, p.x0, *free, *row).f, 4)
        4.5
        """
        return self._solve(fun, der, na, x, (ix, xl, xu, ic, cl, cu, cg), ipar, rpar, iext, named)

    def _solve(
        self,
        fun: Piece,
        der: Piece,
        na: int,
        x: ArrayLike,
        region: tuple[ArrayLike, ...],
        ipar: ArrayLike | None,
        rpar: ArrayLike | None,
        iext: int,
        named: Mapping[str, Any],
    ) -> Result:
        _checks.function("fun", fun)
        _checks.function("der", der)
        count = _checks.integer("na", na, _checks.at_least(1))
        call = Call(
            self._routine, x, region, ipar, rpar, named, count, _checks.integer("iext", iext)
        )
        point, values, gradients = (call.state[name] for name in ("x", "pieces", "jacobian"))
        for request in call.requests():
            if request & Need.PIECES:
                evaluate_pieces(fun, point, values)
            if request & Need.JACOBIAN:
                _evaluate_gradients(der, point, gradients)
        return call.result()
