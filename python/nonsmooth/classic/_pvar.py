"""The variable metric bundle methods."""

from typing import Any

from numpy.typing import ArrayLike

from . import _checks
from ._bundle import BundleDrivers
from ._call import Edition, Result, Routine, SolverId
from ._checks import Funder

_IPAR = ("mex", "mos", "mtesx", "mtesf", "mit", "mfv", "iprnt")
_RPAR = ("tolx", "tolf", "tolb", "tolg", "eta", "eps", "xmax")
_CHOICES = {"mex": range(2), "mos": range(3)} | dict.fromkeys(_IPAR[2:6], _checks.at_least(0))

PVAR = BundleDrivers(Routine(SolverId.PVAR, Edition.TOMS811, _IPAR, _RPAR, _CHOICES))
_VMC = BundleDrivers(
    Routine(
        SolverId.VMC,
        Edition.TOMS811,
        ("", "", "", *_IPAR[3:]),
        ("", "tolf", "tolb", "tolg", "", "", "xmax"),
        _CHOICES,
    )
)


def vmc(funder: Funder, x: ArrayLike, na: int = 0, **named: Any) -> Result:
    """The convex variable metric method, as run for the table of the 1998 report.

    Parameters
    ----------
    funder, x, na
        As for `pvaru`.
    **named
        With their defaults: `xmax` (1000), `tolf` (1e-7), `tolg` (5e-7), `mtesf` (2), `tolb`, `mit`
        (1000), `mfv` (2000) and `iprnt`.

    Examples
    --------
    >>> from nonsmooth import classic, problems
    >>> p = problems.get("cb2")
    >>> round(classic.vmc(p.fun, p.x0).f, 4)
    1.9522
    """
    return _VMC.unconstrained(funder, x, None, None, na, **named)
