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
        """Minimize from `x`; `funder(x)` returns (f, g).

        For PBUN, `ipar` is (met, mes, mtesx, mtesf, mit, mfv, iprnt) and `rpar` is (tolx, tolf,
        tolb, tolg, told, tols, tolp, eta, xmax). For PVAR they are (mex, mos, mtesx, mtesf, mit,
        mfv, iprnt) and (tolx, tolf, tolb, tolg, eta, eps, xmax). A zero takes the default, and a
        keyword overrides an entry. The bundle holds `na` cuts; 0 means n + 3.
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
        """With bounds. `ix` is 0 for none, 1 for `xl`, 2 for `xu`, 3 for both, 5 fixed."""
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
        """Also with limits `cl`, `cu` on `cg @ x`. `ic` is like `ix`; 5 means equal to `cl`."""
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
        """Minimize by the bundle-Newton method from `x`; `funder(x)` returns (f, g).

        `hes(x)` returns the Hessian, packed or square; without it, differences are used. `ipar` is
        (mos, mes, mtesx, mtesf, mit, mfv, iprnt) and `rpar` is (tolx, tolf, tolb, tolg, told, tols,
        tolp, eta, xmax); in the guide's edition they are (mit, mfv, unused, mtesx, mtesf) and
        (xmax, tolx, tolf, tolb, tolg, eta), and `iprnt` is a keyword only. A zero takes the
        default, and a keyword overrides an entry. The bundle holds `na` cuts; 0 means n + 3.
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
        """`pnewu` with bounds. `ix` is 0 for none, 1 for `xl`, 2 for `xu`, 3 for both, 5 fixed."""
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
        """`pnews` with limits `cl`, `cu` on `cg @ x`. `ic` is like `ix`; 5 means equal to `cl`."""
        return self._solve(funder, hes, na, x, (ix, xl, xu, ic, cl, cu, cg), ipar, rpar, named)
