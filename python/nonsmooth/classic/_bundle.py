"""The easy drivers of the proximal bundle method and the bundle-Newton method."""

from typing import Any

from numpy.typing import ArrayLike

from . import _checks
from ._call import Call, Edition, Result, Routine, SolverId, bundle_dimension
from ._checks import Funder

_IPAR = ("mes", "mtesx", "mtesf", "mit", "mfv", "iprnt")  # after MET or MOS
_RPAR = ("tolx", "tolf", "tolb", "tolg", "told", "tols", "tolp", "eta", "xmax")
_GUIDE_IPAR = ("mit", "mfv", "", "mtesx", "mtesf")
_GUIDE_RPAR = ("xmax", "tolx", "tolf", "tolb", "tolg", "eta")
_CHOICES = {"met": range(4), "mos": range(3), "mes": range(5)} | dict.fromkeys(
    ("mtesx", "mtesf", "mit", "mfv"), _checks.at_least(0)
)


class BundleDrivers:
    """The U, S and L drivers of PBUN or PVAR in one edition."""

    def __init__(self, routine: Routine) -> None:
        self._routine = routine

    def unconstrained(
        self,
        funder: Funder,
        x: ArrayLike,
        ipar: ArrayLike | None = None,
        rpar: ArrayLike | None = None,
        na: int = 0,
        **named: Any,
    ) -> Result:
        """Minimize without constraints, by PBUN's proximal bundle or PVAR's variable metric.

        Parameters
        ----------
        funder : callable
            ``funder(x)`` returns f and a subgradient.
        x : array_like
            The start. It is not changed.
        ipar, rpar : array_like, optional
            For PBUN, (met, mes, mtesx, mtesf, mit, mfv, iprnt) and (tolx, tolf, tolb, tolg, told,
            tols, tolp, eta, xmax). For PVAR, (mex, mos, mtesx, mtesf, mit, mfv, iprnt) and (tolx,
            tolf, tolb, tolg, eta, eps, xmax). A zero takes the default.
        na : int
            The cuts in the bundle; 0 means n + 3.
        **named
            Any entry of `ipar` or `rpar` by its name, such as ``mit=50``.

        Examples
        --------
        >>> from nonsmooth import classic, problems
        >>> p = problems.get("cb2")
        >>> round(classic.pbunu(p.fun, p.x0).f, 4), round(classic.pvaru(p.fun, p.x0).f, 4)
        (1.9522, 1.9522)
        """
        return Call(self._routine, x, (), ipar, rpar, named, bundle_dimension(na)).solve(funder)

    def with_bounds(
        self,
        funder: Funder,
        x: ArrayLike,
        ix: ArrayLike,
        xl: ArrayLike,
        xu: ArrayLike,
        ipar: ArrayLike | None = None,
        rpar: ArrayLike | None = None,
        na: int = 0,
        **named: Any,
    ) -> Result:
        """Minimize within bounds. The other arguments are those of the U driver.

        Parameters
        ----------
        ix : array_like of int
            For each variable: 0 for no bound, 1 for `xl`, 2 for `xu`, 3 for both, 5 if it is fixed.
        xl, xu : array_like
            The lower and upper bounds.

        Examples
        --------
        >>> from nonsmooth import classic, problems
        >>> p = problems.get("cb2")
        >>> box = [3, 3], [0, 0], [1, 1]
        >>> [round(solve(p.fun, p.x0, *box).f, 4) for solve in (classic.pbuns, classic.pvars)]
        [2.0, 2.0]
        """
        call = Call(self._routine, x, (ix, xl, xu), ipar, rpar, named, bundle_dimension(na))
        return call.solve(funder)

    def with_constraints(
        self,
        funder: Funder,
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
        na: int = 0,
        **named: Any,
    ) -> Result:
        """Minimize under linear constraints. The other arguments are those of the S driver.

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
        >>> p = problems.get("cb2")
        >>> free, row = ([0, 0], [0, 0], [0, 0]), ([2], [0], [1], [[1, 1]])  # x + y <= 1
        >>> [round(go(p.fun, p.x0, *free, *row).f, 4) for go in (classic.pbunl, classic.pvarl)]
        [4.5, 4.5]
        """
        region = ix, xl, xu, ic, cl, cu, cg
        return Call(self._routine, x, region, ipar, rpar, named, bundle_dimension(na)).solve(funder)


def pbun(edition: Edition) -> BundleDrivers:
    return BundleDrivers(Routine(SolverId.PBUN, edition, ("met", *_IPAR), _RPAR, _CHOICES))


class Pnew:
    """PNEWU, PNEWS and PNEWL in one edition."""

    def __init__(self, edition: Edition) -> None:
        is_guide = edition is Edition.GUIDE
        ipar, rpar = (_GUIDE_IPAR, _GUIDE_RPAR) if is_guide else (("mos", *_IPAR), _RPAR)
        self._routine = Routine(SolverId.PNEW, edition, ipar, rpar, _CHOICES)

    def _solve(self, funder: Funder, hes: Funder | None, na: int, *arguments: Any) -> Result:
        x, region, ipar, rpar, named = arguments
        if hes is not None:
            _checks.function("hes", hes)
        ihes = int(hes is not None)
        call = Call(self._routine, x, region, ipar, rpar, named, bundle_dimension(na), ihes)
        return call.solve(funder, hes)

    def pnewu(
        self,
        funder: Funder,
        x: ArrayLike,
        ipar: ArrayLike | None = None,
        rpar: ArrayLike | None = None,
        na: int = 0,
        hes: Funder | None = None,
        **named: Any,
    ) -> Result:
        """Minimize without constraints, by the bundle-Newton method.

        Parameters
        ----------
        funder : callable
            ``funder(x)`` returns f and a subgradient.
        x : array_like
            The start. It is not changed.
        ipar, rpar : array_like, optional
            (mos, mes, mtesx, mtesf, mit, mfv, iprnt) and (tolx, tolf, tolb, tolg, told, tols, tolp,
            eta, xmax). In the guide's edition, (mit, mfv, unused, mtesx, mtesf) and (xmax, tolx,
            tolf, tolb, tolg, eta), and `iprnt` is a keyword only. A zero takes the default.
        na : int
            The cuts in the bundle; 0 means n + 3.
        hes : callable, optional
            ``hes(x)`` returns the Hessian, packed or square. By default, differences.
        **named
            Any entry of `ipar` or `rpar` by its name, such as ``mit=50``.

        Examples
        --------
        >>> from nonsmooth import classic, problems
        >>> p = problems.get("cb2")
        >>> round(classic.pnewu(p.fun, p.x0, hes=p.hess).f, 4)
        1.9522
        """
        return self._solve(funder, hes, na, x, (), ipar, rpar, named)

    def pnews(
        self,
        funder: Funder,
        x: ArrayLike,
        ix: ArrayLike,
        xl: ArrayLike,
        xu: ArrayLike,
        ipar: ArrayLike | None = None,
        rpar: ArrayLike | None = None,
        na: int = 0,
        hes: Funder | None = None,
        **named: Any,
    ) -> Result:
        """`pnewu` within bounds.

        Parameters
        ----------
        ix : array_like of int
            For each variable: 0 for no bound, 1 for `xl`, 2 for `xu`, 3 for both, 5 if it is fixed.
        xl, xu : array_like
            The lower and upper bounds.

        Examples
        --------
        >>> from nonsmooth import classic, problems
        >>> p = problems.get("cb2")
        >>> box = [3, 3], [0, 0], [1, 1]
        >>> round(classic.pnews(p.fun, p.x0, *box, hes=p.hess).f, 4)
        2.0
        """
        return self._solve(funder, hes, na, x, (ix, xl, xu), ipar, rpar, named)

    def pnewl(
        self,
        funder: Funder,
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
        na: int = 0,
        hes: Funder | None = None,
        **named: Any,
    ) -> Result:
        """`pnews` under linear constraints.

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
        >>> p = problems.get("cb2")
        >>> free, row = ([0, 0], [0, 0], [0, 0]), ([2], [0], [1], [[1, 1]])  # x + y <= 1
        >>> round(classic.pnewl(p.fun, p.x0, *free, *row, hes=p.hess).f, 4)
        4.5
        """
        return self._solve(funder, hes, na, x, (ix, xl, xu, ic, cl, cu, cg), ipar, rpar, named)
